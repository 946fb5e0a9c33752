"""The monitor's page. Users' text appears only as escaped HTML, never in a Bokeh label."""

import math
from html import escape
from itertools import cycle, islice

import numpy as np
from bokeh.document import Document
from bokeh.events import Event, RangesUpdate
from bokeh.layouts import column, row
from bokeh.models import ColumnDataSource, NumeralTickFormatter
from bokeh.models.widgets.markups import Div
from bokeh.palettes import Category10_10
from bokeh.plotting import figure

from nfrx.tools.monitor import wording
from nfrx.tools.monitor.path_map import PathMap
from nfrx.tools.monitor.tally import Update
from nfrx.tools.monitor.trace import Board

DRAW_EVERY_MS = 200
_STYLE = """
.bk-clearfix { width: 100%; font-size: 14px; }
h1 { font-size: 20px; margin: 0 0 4px; } h2 { font-size: 13px; margin: 8px 0; }
p { margin: 4px 0; } .quiet { color: #666; } .warning { color: #a15c00; }
table { width: 100%; } td { padding: 3px 8px 3px 0; white-space: nowrap; }
.key { display: inline-block; margin-right: 20px; }
.number { text-align: right; } .bar { height: 14px; background: #9db4c8; min-width: 1px; }
.bottleneck .bar { background: #d1495b; } .bottleneck { font-weight: bold; }
"""


class Page:
    """One browser tab. Only data ever changes, so zoom survives."""

    def __init__(self, board: Board) -> None:
        self._board = board
        self._drawn: Update | None = None
        self._zoom = -math.inf, math.inf
        self._lines: list[ColumnDataSource] = []
        self._status, self._blocks = _panel("<h1>nfrx</h1><p>Waiting for a run…</p>"), _panel("")
        self._map = PathMap()
        self._plot = figure(
            name="trace",
            x_axis_label="slot",
            y_axis_label="NMSE (dB)",
            height=300,
            sizing_mode="stretch_width",
            tools="pan,box_zoom,xwheel_zoom,reset,save",
            active_scroll="xwheel_zoom",
        )
        self._plot.toolbar.logo = None
        self._plot.xaxis.formatter = NumeralTickFormatter(format="0,0")
        self._plot.on_event(RangesUpdate, self._zoomed)
        self._add_line()

    def show_in(self, document: Document) -> None:
        below = row(self._map.figure, self._blocks, sizing_mode="stretch_width", spacing=24)
        document.title = "nfrx monitor"
        document.add_root(
            column(self._status, self._plot, below, sizing_mode="stretch_width", margin=16)
        )
        document.add_periodic_callback(self._draw, DRAW_EVERY_MS)

    def _draw(self) -> None:
        update = self._board.update
        if update is None or update is self._drawn:
            return
        self._drawn = update
        colours = list(islice(cycle(Category10_10), len(update.latest)))
        self._status.text, self._blocks.text = _status(update, colours), _blocks(update)
        while len(self._lines) < len(update.latest):
            self._add_line()
        for line, source in enumerate(self._lines):
            traces = self._board.traces
            slots, level_db = traces[line].view(*self._zoom) if line < len(traces) else ([], [])
            source.data = {"slot": np.asarray(slots, float), "level_db": level_db}
        if update.latest:
            self._plot.yaxis.axis_label = f"{wording.measure(update.summary['reference'])[0]} (dB)"
            self._map.draw(update, colours)

    def _add_line(self) -> None:
        index = len(self._lines)
        self._lines.append(ColumnDataSource({"slot": [], "level_db": []}, name=f"line-{index}"))
        colour = Category10_10[index % 10]
        self._plot.line("slot", "level_db", source=self._lines[-1], color=colour, alpha=0.8)

    def _zoomed(self, event: Event) -> None:
        if isinstance(event, RangesUpdate) and event.x0 is not None and event.x1 is not None:
            self._zoom, self._drawn = (event.x0, event.x1), None


def _panel(html: str) -> Div:
    return Div(text=html, disable_math=True, sizing_mode="stretch_width", stylesheets=[_STYLE])


def _status(update: Update, colours: list[str]) -> str:
    summary = update.summary
    name, meaning = wording.measure(summary["reference"])
    legend = " ".join(
        f'<span class="key"><span style="color: {colour}">■</span> <b>{escape(estimator)}</b> '
        f"mean {name} {wording.mean_db(means):.2f} dB</span>"
        for colour, (estimator, means) in zip(colours, summary["estimators"].items(), strict=True)
    )
    return (
        f"<h1>nfrx {escape(update.scene['title'])}{' (finished)' if update.over else ''}</h1>"
        f"<p>{escape(wording.flow(summary))} "
        f'<span class="warning">{escape(wording.problems(summary))}</span></p>'
        f'<p>{legend}</p><p class="quiet">{meaning if legend else "No report yet"}.</p>'
    )


def _blocks(update: Update) -> str:
    times_us = wording.block_times_us(update.summary)
    if not times_us:
        return ""
    slowest = max(times_us, key=times_us.__getitem__)
    rows = "".join(
        f'<tr class="{"bottleneck" if name == slowest else ""}"><td>{escape(name)}</td>'
        f'<td class="number">{time_us:,.0f} µs</td><td style="width: 60%">'
        f'<div class="bar" style="width: {time_us / times_us[slowest]:.0%}"></div></td>'
        f"<td>{'bottleneck' if name == slowest else ''}</td></tr>"
        for name, time_us in times_us.items()
    )
    return f"<h2>Time for one slot</h2><table>{rows}</table>"
