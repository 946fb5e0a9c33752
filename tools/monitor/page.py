"""The monitor's page: the run's trace and tracks, its controls, and one slot explained."""

import math
from itertools import cycle, islice
from typing import Any

import numpy as np
from bokeh.document import Document
from bokeh.events import Event, RangesUpdate, Tap
from bokeh.layouts import column, row
from bokeh.models import ColumnDataSource
from bokeh.models.annotations.geometry import Span
from bokeh.models.widgets.buttons import Button
from bokeh.palettes import Category10_10

from nfrx.tools.monitor import panels, wording
from nfrx.tools.monitor.charts import BAR_DEVIATIONS, INK, Beams, HeatMap, panel
from nfrx.tools.monitor.controls import Controls
from nfrx.tools.monitor.gain_chart import GainChart
from nfrx.tools.monitor.pictures import SpectrumMaps
from nfrx.tools.monitor.tally import Update
from nfrx.tools.monitor.trace import Board, Desk
from nfrx.tools.monitor.track_charts import TrackCharts, over_slots

DRAW_EVERY_MS, TICKS_A_SLOT = 250, 4  # a slot's charts change more slowly than the trace
_NO_LINE: dict[str, Any] = {"slot": [0.0], "level_db": [0.0]}  # Bokeh's axes need one point
_COLOURS = "a colour is a path's id, grey is the truth, and orange a doubt; click a slot to see it"
_MARKS = f"● paths, ±{BAR_DEVIATIONS}σ bars, ○ weak paths and × the truth"


class Page:
    """One browser tab. Only data ever changes, so zoom survives."""

    def __init__(self, board: Board, desk: Desk | None) -> None:
        self._live = self._board = board
        self._drawn: Update | None = None
        self._explained: object = None
        self._tracked: object = None
        self._maps: tuple[object, SpectrumMaps | None] = None, None
        self._picked: int | None = None
        self._zoom, self._ticks = (-math.inf, math.inf), 0
        self._lines: list[ColumnDataSource] = []
        self._status = panel("<h1><b>nfrx</b></h1><p>Waiting for a run…</p>")
        self._paths, self._chains, self._blocks = panel(""), panel(""), panel("")
        self._map, self._gains = HeatMap(), GainChart()
        self._beams = Beams(self._map.across)
        self._beams_panel = column(
            panel(panels.heading("The combiner's beams", "each chain, and the best")),
            self._beams.figure,
            sizing_mode="stretch_width",
        )
        self._button = Button(label="Pause", width=84)
        self._button.on_click(self._toggle)
        self._plot = over_slots(190, name="trace", x_axis_label="slot", y_axis_label="NMSE (dB)")
        self._tracks, self._controls = TrackCharts(self._plot), Controls(desk)
        self._warnings, self._map_heading = panel(""), panel("")
        for plot in (self._plot, *self._tracks.figures):
            plot.on_event(RangesUpdate, self._zoomed)
            plot.on_event(Tap, self._tapped)
        self._cursor = Span(
            dimension="height", line_color=INK, line_dash="dashed", visible=False, location=0
        )
        self._plot.add_layout(self._cursor)
        self._add_line()

    def show_in(self, document: Document) -> None:
        def side(*parts: Any) -> Any:
            return column(
                *parts, sizing_mode="stretch_width", styles={"flex": "1 1 480px", "min-width": "0"}
            )

        above_trace = row(
            panel(panels.heading("Slot by slot", _COLOURS)),
            self._button,
            sizing_mode="stretch_width",
        )
        left = side(self._map_heading, self._map.figure, self._beams_panel, self._gains.layout)
        below = row(
            left,
            side(self._paths, self._chains, self._blocks),
            sizing_mode="stretch_width",
            styles={"flex-wrap": "wrap", "gap": "0 28px"},
        )
        styles = {
            "max-width": "1500px",
            "margin": "0 auto",
            "padding": "14px 16px",
            "box-sizing": "border-box",
        }
        document.title = "nfrx monitor"
        document.add_root(
            column(
                self._status,
                self._warnings,
                self._controls.layout,
                above_trace,
                self._plot,
                self._tracks.layout,
                below,
                sizing_mode="stretch_width",
                styles=styles,
            )
        )
        document.add_periodic_callback(self._draw, DRAW_EVERY_MS)

    def _draw(self) -> None:
        update, self._ticks = self._board.update, self._ticks + 1
        if update is None:
            return
        colours = list(islice(cycle(Category10_10), len(update.latest)))
        if update is not self._drawn:
            self._drawn = update
            self._status.text = panels.status(update, colours, self._board is not self._live)
            self._blocks.text = panels.blocks(update)
            self._warnings.text = panels.warnings(update.summary)
            self._draw_traces(update)
        self._controls.draw(self._live.update or update)
        if update.latest and (self._explained is None or not self._ticks % TICKS_A_SLOT):
            if self._tracked != (update.slot, self._zoom):
                self._tracked = update.slot, self._zoom
                self._tracks.draw(self._board.tracks, self._zoom)
            self._explain(update, colours)

    def _draw_traces(self, update: Update) -> None:
        while len(self._lines) < len(update.latest):
            self._add_line()
        traces = self._board.traces()
        for line, source in enumerate(self._lines):
            slots, level_db = traces[line].view(*self._zoom) if line < len(traces) else ([], [])
            points: dict[str, Any] = {"slot": np.asarray(slots, float), "level_db": level_db}
            source.data = points if len(points["slot"]) or line else dict(_NO_LINE)
        if update.latest:
            self._tracks.reach(update.latest[0]["slot"], update.over)
            self._plot.yaxis.axis_label = f"{wording.measure(update.summary).name} (dB)"

    def _explain(self, update: Update, colours: list[str]) -> None:
        """The picked slot, or else the newest that there is a glimpse of."""
        glimpses = self._board.glimpses
        newest = {"slot": update.latest[0]["slot"], "reports": update.latest}
        glimpse = glimpses.get(
            max(glimpses, default=-1) if self._picked is None else self._picked, newest
        )
        if (update.began, glimpse["slot"], "arrays" in glimpse) == self._explained:
            return
        self._explained = update.began, glimpse["slot"], "arrays" in glimpse
        if self._maps[0] != (view := (update.began, update.scene.get("bounds"))):
            self._maps = view, SpectrumMaps(update.scene) if "array" in update.scene else None
        self._map_heading.text = (
            panels.heading("What the chains see", f"in dB, with {_MARKS}")
            if "arrays" in glimpse
            else panels.heading("The paths of that slot", f"{_MARKS}; no samples were kept")
        )
        self._paths.text, self._chains.text = panels.paths(glimpse, colours), panels.chains(glimpse)
        self._map.draw(self._maps[1], glimpse, colours)
        self._beams.draw(self._maps[1], glimpse)
        self._gains.draw(glimpse, update.summary)
        self._beams_panel.visible = "arrays" in glimpse
        self._cursor.update(location=glimpse["slot"], visible=self._board is not self._live)

    def _toggle(self) -> None:
        self._pause(self._board is self._live, None)

    def _tapped(self, event: Event) -> None:
        if isinstance(event, Tap) and (x := event.x) is not None and self._board.glimpses:
            self._pause(True, min(self._board.glimpses, key=lambda slot: abs(slot - x)))

    def _pause(self, paused: bool, picked: int | None) -> None:
        """The run goes on. The page keeps what it has, so that any of those slots can be picked."""
        self._board, self._picked = self._board.frozen() if paused else self._live, picked
        self._button.update(
            label="Resume" if paused else "Pause", button_type="primary" if paused else "default"
        )
        self._drawn = self._explained = None
        self._draw()

    def _add_line(self) -> None:
        index = len(self._lines)
        self._lines.append(ColumnDataSource(dict(_NO_LINE), name=f"line-{index}"))
        colour = Category10_10[index % 10]
        line = self._plot.line("slot", "level_db", source=self._lines[-1], color=colour, alpha=0.85)
        levels: Any = self._plot.y_range  # it fits the lines alone, and not the marks
        levels.renderers = [*levels.renderers, line] if index else [line]

    def _zoomed(self, event: Event) -> None:
        if isinstance(event, RangesUpdate) and event.x0 is not None and event.x1 is not None:
            update = self._board.update  # a view of everything must take in the slots to come
            is_whole = update and update.latest and event.x1 >= update.latest[0]["slot"]
            self._zoom, self._drawn = (event.x0, math.inf if is_whole else event.x1), None
