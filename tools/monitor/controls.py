"""The page's controls, which change a run while it goes on."""

from functools import partial
from html import escape
from typing import Any

from bokeh.layouts import column, row
from bokeh.models.widgets.inputs import Select, TextInput

from nfrx.tools.monitor.charts import panel
from nfrx.tools.monitor.tally import Update
from nfrx.tools.monitor.trace import Desk

_WIDTH = 132


class Controls:
    """A field for each setting that may change. After a refusal, it shows the run's value again."""

    def __init__(self, desk: Desk | None) -> None:
        self._desk = desk
        self._fields: dict[str, Select | TextInput] = {}
        self._values: dict[str, str] = {}
        self._asked: dict[int, str] = {}  # the setting behind each answer that this tab waits for
        self._refusals: dict[str, str] = {}  # each stays until its own setting is given again
        self._refusal = panel("")
        self.layout = column(self._refusal, sizing_mode="stretch_width", visible=False)

    def draw(self, update: Update) -> None:
        if self._desk is None:
            return
        knobs, answers = update.scene.get("knobs", []), self._desk.answers
        if knobs and not self._fields:
            self._fields = {knob["name"]: self._field(knob) for knob in knobs}
            wrapped = {"flex-wrap": "wrap"}
            fields = row(*self._fields.values(), sizing_mode="stretch_width", styles=wrapped)
            self.layout.children, self.layout.visible = [fields, self._refusal], True
        answered = [place for place in self._asked if place < len(answers)]
        news = {self._asked.pop(place): answers[place] for place in answered}
        self._refusals |= news
        refusals = filter(None, self._refusals.values())
        self._refusal.text = "".join(
            f'<p class="refusal">Refused: {escape(x)}</p>' for x in refusals
        )
        for knob in knobs:
            name, value = knob["name"], knob["value"]
            self._fields[name].disabled = update.over
            if news.get(name) or value != self._values.get(name):
                self._values[name] = value  # first, or showing it would ask for it
                self._fields[name].value = value

    def _field(self, knob: dict[str, Any]) -> Select | TextInput:
        options = {"title": knob["title"], "width": _WIDTH, "margin": (4, 10, 4, 0)}
        field: Select | TextInput = (
            Select(options=knob["choices"], **options)
            if knob["choices"]
            else TextInput(placeholder="unset", max_length=200, **options)
        )
        field.on_change("value", partial(self._typed, knob["name"]))
        return field

    def _typed(self, name: str, attr: str, old: str, new: str) -> None:
        if self._desk and new != self._values[name]:
            # A pair of bounds may be typed without its brackets.
            is_bare = "," in new and not new.lstrip().startswith("[")
            value = f"[{new}]" if is_bare else new.strip()
            self._asked[self._desk.ask(f"{name}={value}")] = name
