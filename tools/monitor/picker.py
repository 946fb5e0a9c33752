"""The page's controls that choose a slot: pausing, stepping through doubts, and typing a number."""

from collections.abc import Callable
from functools import partial

from bokeh.layouts import row
from bokeh.models.widgets.buttons import Button
from bokeh.models.widgets.inputs import TextInput

from nfrx.envelope import END
from nfrx.tools.monitor.trace import Board

NEAR_SHARE = 0.01  # of the axis; on a wide page, a click this near a mark is 12 pixels from it


class Picker:
    """While it is paused, `board` is a copy that the run leaves alone. The run goes on."""

    def __init__(self, live: Board, on_change: Callable[[], None]) -> None:
        self._live, self._on_change = live, on_change
        self.board, self.remark = live, ""
        self.slot: int | None = None
        self._pause = Button(label="Pause", width=84)
        self._pause.on_click(lambda: self._show(None, not self.is_paused))
        steps = {-1: Button(label="Previous doubt"), 1: Button(label="Next doubt")}
        for direction, button in steps.items():
            button.on_click(partial(self._step, direction))
        self._field = TextInput(placeholder="go to slot", width=96, max_length=18)
        self._field.on_change("value", self._typed)
        self.layout = row(*steps.values(), self._field, self._pause, styles={"flex-wrap": "wrap"})

    @property
    def is_paused(self) -> bool:
        return self.board is not self._live

    def click(self, slot: float, span: float) -> None:
        """At this place on an axis that spans so many slots. A doubt that is near wins."""
        doubts = self.board.neighbours(round(slot), in_doubt=True)
        nearest = min(doubts, key=lambda doubt: abs(doubt - slot), default=END)
        self._open(nearest if abs(nearest - slot) <= max(NEAR_SHARE * span, 0.5) else round(slot))

    def _step(self, direction: int) -> None:
        here = (-1 if direction > 0 else END) if self.slot is None else self.slot
        doubts = self.board.neighbours(here + (direction > 0), in_doubt=True)
        if beyond := [slot for slot in doubts if (slot - here) * direction > 0]:
            self._open(beyond[0])
        else:
            self._show(
                self.slot,
                self.is_paused,
                f"no {'later' if direction > 0 else 'earlier'} slot was in doubt",
            )

    def _typed(self, attr: str, old: str, new: str) -> None:
        if (digits := new.replace(",", "").strip()).isdecimal():
            self._open(int(digits[:18]))
        elif digits:
            self._show(self.slot, self.is_paused, "a slot is a whole number, from 0 up")
        self._field.value = ""

    def _open(self, wanted: int) -> None:
        kept = self.board.neighbours(wanted, in_doubt=False)
        nearest = min(kept, key=lambda slot: abs(slot - wanted), default=None)
        remark = f"slot {wanted:,} was not kept" + ", so this is the nearest that was" * bool(kept)
        self._show(nearest, True, remark * (nearest != wanted))

    def _show(self, slot: int | None, is_paused: bool, remark: str = "") -> None:
        if is_paused != self.is_paused:
            self.board = self._live.frozen() if is_paused else self._live
        self.slot, self.remark = slot, remark
        self._pause.label = "Resume" if is_paused else "Pause"
        self._pause.button_type = "primary" if is_paused else "default"
        self._on_change()
