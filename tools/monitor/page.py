"""The monitor's page: the run's trace and tracks, its controls, and one slot explained."""

import math
import time
from html import escape
from itertools import cycle, islice
from typing import Any

import numpy as np
from bokeh.document import Document
from bokeh.events import Event, RangesUpdate, Tap
from bokeh.layouts import column, row
from bokeh.models import ColumnDataSource
from bokeh.models.annotations.geometry import Span
from bokeh.palettes import Category10_10

from nfrx.tools.monitor import panels, wording
from nfrx.tools.monitor.charts import BAR_DEVIATIONS, INK, Beams, HeatMap, panel
from nfrx.tools.monitor.controls import Controls
from nfrx.tools.monitor.floor_chart import FloorChart
from nfrx.tools.monitor.gain_chart import GainChart
from nfrx.tools.monitor.pacing import Pacer
from nfrx.tools.monitor.picker import Picker
from nfrx.tools.monitor.pictures import SpectrumMaps
from nfrx.tools.monitor.tally import Update
from nfrx.tools.monitor.trace import Board, Desk
from nfrx.tools.monitor.track_charts import TrackCharts, over_slots

DRAW_EVERY_MS, EXPLAIN_EVERY_S = 250, 1.0  # a slot's charts change more slowly than the trace
_NO_LINE: dict[str, Any] = {"slot": [0.0], "level_db": [0.0]}  # Bokeh's axes need one point
LATELY_SLOTS = 32  # whose mean is the headline; it is then good to about 0.3 dB
_TRACE = "a tick at the top is a doubt; click a slot to see it, and zoom with Ctrl and the wheel"
_TRACKS = "a colour is a path's id, a size its power, and grey the truth"
_BEAMS = "pale is each chain, dark the best of them, and dashed a path"
_MARKS = f"● paths, ±{BAR_DEVIATIONS}σ bars, ○ weak paths and × the truth"


class Page:
    """One browser tab. Only data ever changes, so zoom survives."""

    def __init__(self, board: Board, desk: Desk | None) -> None:
        self._live, self._picker, self._pacer = board, Picker(board, self._redraw), Pacer()
        self._state = ""
        self._drawn: Update | None = None
        self._explained: object = None
        self._tracked: object = None
        self._maps: tuple[object, SpectrumMaps | None] = None, None
        self._zoom, self._explain_at = (-math.inf, math.inf), 0.0
        self._lines: list[ColumnDataSource] = []
        self._status = panel("<h1><b>nfrx</b></h1><p>Waiting for a run…</p>")
        self._paths, self._chains, self._blocks = panel(""), panel(""), panel("")
        self._map, self._gains, self._floor = HeatMap(), GainChart(), FloorChart()
        self._beams = Beams(self._map.across)
        self._beams_panel = column(
            panel(panels.heading("The combiner's beams", _BEAMS)),
            self._beams.figure,
            sizing_mode="stretch_width",
        )
        self._plot = over_slots(190, name="trace", x_axis_label="slot", y_axis_label="NMSE (dB)")
        self._tracks, self._controls = TrackCharts(self._plot), Controls(desk)
        self._warnings, self._map_heading = panel(""), panel("")
        self._trace_heading, self._tracks_heading, self._changes = panel(""), panel(""), panel("")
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

        self._trace_heading.styles = {"flex": "1 1 380px"}
        above_trace = row(
            self._trace_heading,
            self._picker.layout,
            sizing_mode="stretch_width",
            styles={"flex-wrap": "wrap"},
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
                self._floor.layout,
                above_trace,
                self._plot,
                self._changes,
                self._tracks_heading,
                self._tracks.layout,
                below,
                *self._pacer.models,
                sizing_mode="stretch_width",
                styles=styles,
            )
        )
        self._pacer.start_in(document)
        document.add_periodic_callback(self._tick, DRAW_EVERY_MS)

    @property
    def _board(self) -> Board:
        return self._picker.board

    def _tick(self) -> None:
        if not self._pacer.is_waiting:
            self._draw()
            self._pacer.mark()

    def _redraw(self) -> None:
        self._drawn = self._explained = None
        self._draw()

    def _state_of(self, update: Update) -> str:
        silent_s = time.monotonic() - self._live.heard_at
        if self._picker.is_paused:
            return "paused"
        if update.over:
            return str(update.summary.get("ending", "finished"))
        return (
            f"silent for {silent_s:.0f} s; has the run died?"
            if silent_s > wording.SILENCE_S
            else "running"
        )

    def _draw(self) -> None:
        if (update := self._board.update) is None:
            return
        colours, state = (
            list(islice(cycle(Category10_10), len(update.latest))),
            self._state_of(update),
        )
        if update is not self._drawn or state != self._state:
            lately = [trace.level_db[-LATELY_SLOTS:] for trace in self._board.traces()]
            lately_db = [float(levels.mean()) if len(levels) else math.nan for levels in lately]
            self._status.text, self._state = panels.status(update, colours, state, lately_db), state
        if update is not self._drawn:
            self._drawn = update
            self._blocks.text = panels.blocks(update)
            self._warnings.text = panels.warnings(update.summary)
            self._changes.text = panels.changes(self._board.tracks.changes)
            self._draw_traces(update)
        self._controls.draw(self._live.update or update)
        if update.latest and (self._explained is None or time.monotonic() > self._explain_at):
            self._explain_at = time.monotonic() + EXPLAIN_EVERY_S
            if self._tracked != (view := (update.slot, self._zoom, self._picker.slot)):
                self._tracked = view
                self._tracks.draw(self._board.tracks, self._zoom)
                until_slot = math.inf if self._picker.slot is None else self._picker.slot
                self._floor.draw(list(self._board.floor.walks(until_slot)), colours, update.scene)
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
            key = "the colours are as above; " * (len(update.latest) > 1)
            self._trace_heading.text = panels.heading("Slot by slot", key + _TRACE)
            whose = escape(update.latest[0]["estimator"])
            self._tracks_heading.text = panels.heading(f"The paths of {whose}", _TRACKS)

    def _explain(self, update: Update, colours: list[str]) -> None:
        glimpse = self._board.glimpse(self._picker.slot)
        if (update.began, glimpse["slot"], "arrays" in glimpse) == self._explained:
            return
        self._explained = update.began, glimpse["slot"], "arrays" in glimpse
        if self._maps[0] != (view := (update.began, update.scene.get("bounds"))):
            self._maps = view, SpectrumMaps(update.scene) if "array" in update.scene else None
        user = glimpse["reports"][0].get("user")
        self._map_heading.text = (
            panels.heading(
                "What the chains see" + f" of user {escape(user or '')}" * bool(user),
                f"in dB, with {_MARKS}",
            )
            if "arrays" in glimpse
            else panels.heading("The paths of that slot", f"{_MARKS}; no samples were kept")
        )
        self._paths.text = panels.paths(glimpse, colours, self._picker.remark)
        self._chains.text = panels.chains(glimpse)
        self._map.draw(self._maps[1], glimpse, colours)
        self._beams.draw(self._maps[1], glimpse)
        self._gains.draw(glimpse, update.summary)
        self._beams_panel.visible = "arrays" in glimpse
        self._cursor.update(location=glimpse["slot"], visible=self._picker.is_paused)

    def _tapped(self, event: Event) -> None:
        update = self._board.update
        if isinstance(event, Tap) and event.x is not None and update and update.latest:
            first, last = max(self._zoom[0], 0), min(self._zoom[1], update.latest[0]["slot"])
            self._picker.click(max(event.x, 0), last - first)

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
