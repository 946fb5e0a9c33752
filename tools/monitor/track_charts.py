"""The page's charts of the paths over time, and the marks on its trace."""

from typing import Any

from bokeh.layouts import column
from bokeh.models import BasicTicker, ColumnDataSource, FixedTicker, NumeralTickFormatter, Range1d
from bokeh.models.tools import WheelZoomTool
from bokeh.plotting import figure

from nfrx.numeric import Real
from nfrx.tools.monitor.charts import INK, chart
from nfrx.tools.monitor.tracks import (
    DOUBT_COLOUR,
    ID,
    QUANTITIES,
    SLOT,
    TRUE,
    TRUTH_COLOUR,
    WEIGHT,
    Quantity,
    Tracks,
    colours_of,
    evenly,
    limits,
    round_ranges,
)

POINTS_DRAWN, DOUBTS_DRAWN = 2000, 400
HEIGHT, LABEL_HEIGHT = 135, 22
GROWTH = 1.25  # the slots' axis grows in such steps, since each step draws every chart again


def over_slots(height: int, **options: Any) -> figure:
    zoom = WheelZoomTool(dimensions="width", modifiers={"ctrl": True})  # the wheel alone scrolls
    plot = chart(height, tools=["xpan", zoom, "reset", "save"], active_scroll=zoom, **options)
    plot.xaxis.ticker = BasicTicker(min_interval=1)
    plot.xaxis.formatter = NumeralTickFormatter(format="0,0")
    return plot


class TrackCharts:
    """One chart for each quantity that the paths have. They share the trace's slots."""

    def __init__(self, trace: figure) -> None:
        self._doubted = ColumnDataSource({"slot": []}, name="doubted")
        self._changes = ColumnDataSource({"slot": []}, name="changes")
        self._charts = [_Chart(trace.x_range, group[0].is_logarithmic) for group in QUANTITIES]
        self.figures = [each.figure for each in self._charts]
        self.layout = column(*self.figures, sizing_mode="stretch_width")
        self._end, self._reach = ColumnDataSource({"slot": []}), 0.0
        trace.extra_y_ranges = {"edge": Range1d(start=0, end=1)}
        on_edge: dict[str, Any] = {"y_range_name": "edge"}
        trace.segment(
            "slot",
            0.93,
            "slot",
            1,
            source=self._doubted,
            color=DOUBT_COLOUR,
            line_width=2,
            **on_edge,
        )
        trace.scatter("slot", 0, source=self._end, alpha=0, **on_edge)
        for plot in (trace, *self.figures):
            plot.vspan("slot", source=self._changes, color=INK, line_dash="dotted")

    def reach(self, slot: int, is_over: bool) -> None:
        """Make room on the axis for this slot, and for more unless the run is over."""
        if not slot < self._reach < GROWTH**2 * max(slot, 10) or is_over:
            self._reach = slot if is_over else GROWTH * max(slot, 10)
            self._end.data = {"slot": [self._reach]}

    def draw(self, tracks: Tracks, zoom: tuple[float, float]) -> None:
        points = tracks.view(*zoom, POINTS_DRAWN)
        for each, quantity in zip(self._charts, tracks.quantities(), strict=True):
            each.draw(quantity, points)
        self._doubted.data = {"slot": tracks.doubted[evenly(tracks.doubted, DOUBTS_DRAWN)] * 1.0}
        self._changes.data = {"slot": [change["slot"] for change in tracks.changes]}
        shown = [plot for plot in self.figures if plot.visible]
        for plot in shown:
            plot.xaxis.axis_label = "slot" if plot is shown[-1] else None
            plot.height = HEIGHT + LABEL_HEIGHT * (plot is shown[-1])


class _Chart:
    def __init__(self, slots: Any, is_logarithmic: bool) -> None:
        self._limits, scale = Range1d(start=1, end=2), "log" if is_logarithmic else "linear"
        self.figure = plot = over_slots(
            HEIGHT, x_range=slots, y_range=self._limits, y_axis_type=scale, visible=False
        )
        plot.toolbar_location, plot.min_border_right = None, 30
        self._ticks: Any = FixedTicker(ticks=[])
        if is_logarithmic:
            plot.yaxis.ticker = self._ticks
            plot.yaxis.formatter = NumeralTickFormatter(format="0,0.[000]")
        self._true = ColumnDataSource({"slot": [], "y": []})
        self._fitted = ColumnDataSource(
            {"slot": [], "y": [], "colour": [], "size": []}, tags=["tracks"]
        )
        plot.scatter("slot", "y", source=self._true, size=7, color=TRUTH_COLOUR, line_color=None)
        plot.scatter("slot", "y", source=self._fitted, size="size", color="colour", line_color=None)

    def draw(self, quantity: Quantity | None, points: Real) -> None:
        self.figure.visible = quantity is not None
        if quantity is None:
            return
        true, fitted = points[points[:, ID] == TRUE], points[points[:, ID] != TRUE]
        self._true.data = {"slot": true[:, SLOT], "y": quantity.scale * true[:, quantity.column]}
        self._fitted.data = {
            "slot": fitted[:, SLOT],
            "y": quantity.scale * fitted[:, quantity.column],
            "colour": colours_of(fitted),
            "size": 2 + 3 * fitted[:, WEIGHT],
        }
        low, high = limits(quantity, points)
        self._limits.update(start=low, end=high, reset_start=low, reset_end=high)
        if quantity.is_logarithmic and (ticks := round_ranges(low, high)) != self._ticks.ticks:
            self._ticks.ticks = ticks
        self.figure.yaxis.axis_label = quantity.label.replace("cycles/slot", "/slot")
