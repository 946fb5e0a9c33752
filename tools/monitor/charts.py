"""The page's charts of one slot: the heat map with its paths, and the combiner's beams."""

import math
from typing import Any

import numpy as np
from bokeh.models import ColumnDataSource, CustomJSTickFormatter, LinearColorMapper, Range1d
from bokeh.models.annotations.legends import ColorBar
from bokeh.models.widgets.markups import Div
from bokeh.palettes import Cividis256
from bokeh.plotting import figure

from nfrx.tools.monitor.panels import STYLE
from nfrx.tools.monitor.pictures import DEPTH_DB, SpectrumMaps

BAR_DEVIATIONS, BEAMS_DRAWN = 2, 16
INK, GREY = "#1d2733", "#5d6b7a"

# The upright axis of a heat map: its label, a path's key for it and its deviation, a scale.
_UPRIGHT = {
    "range": ("range (m)", "range_m", "range_std_m", 1.0),
    "elevation": ("elevation (°)", "elevation_deg", "elevation_std_deg", 1.0),
    "delay": ("delay (ns)", "delay_s", "delay_std_s", 1e9),
}
_ACROSS = "angle from the axis (°)", "azimuth (°)"  # on a line, and off one
_AS_RANGE = "return `${is_range.visible ? +(10 ** tick).toPrecision(2) : +tick.toPrecision(4)}`"


def chart(height: int, **options: Any) -> figure:
    """A figure in the page's manner."""
    plot = figure(
        height=height,
        sizing_mode="stretch_width",
        min_border_left=68,
        outline_line_color="#d5dbe1",
        **options,
    )
    plot.toolbar.logo, plot.toolbar.autohide = None, True
    plot.grid.grid_line_color = "#edf0f3"
    for axis in plot.axis:
        axis.update(axis_label_text_font_style="normal", axis_label_text_color=GREY)
        axis.update(major_label_text_color=GREY, major_tick_line_color="#b8c1ca")
        axis.update(axis_line_color=None, minor_tick_line_color=None)
    return plot


class HeatMap:
    """The frame follows the region, not the paths, so that it stands still."""

    def __init__(self) -> None:
        self.across, self._upright = Range1d(start=0, end=180), Range1d(start=0, end=1)
        self.figure = plot = chart(
            330, name="map", x_range=self.across, y_range=self._upright, tools="pan,box_zoom,reset"
        )
        plot.grid.visible = False
        self._image = ColumnDataSource(
            {key: [] for key in ("image", "x", "y", "dw", "dh")}, name="heat"
        )
        self._bars = ColumnDataSource({"xs": [], "ys": []})
        self._marks = ColumnDataSource(
            {key: [] for key in ("x", "y", "colour", "marker", "size", "edge")}, name="paths"
        )
        colours = LinearColorMapper(palette=Cividis256, low=-DEPTH_DB, high=0)
        plot.image(source=self._image).glyph.color_mapper = colours
        self._lines: Any = plot.multi_line("xs", "ys", source=self._bars, line_width=1.5, alpha=0.8)
        plot.scatter(
            "x",
            "y",
            marker="marker",
            size="size",
            fill_color="colour",
            line_color="edge",
            line_width=2,
            source=self._marks,
        )
        self._scale = ColorBar(
            color_mapper=colours, width=8, padding=4, major_label_text_color=GREY
        )
        plot.add_layout(self._scale, "right")
        self._is_range = plot.line([0], [0], alpha=0)  # shown only while the upright axis is log r
        plot.yaxis.formatter = CustomJSTickFormatter(
            code=_AS_RANGE, args={"is_range": self._is_range}
        )
        self._frame: object = None

    def draw(self, maps: SpectrumMaps | None, glimpse: dict[str, Any], colours: list[str]) -> None:
        # The samples are those of the first user alone.
        reports = [
            x for x in glimpse["reports"] if x.get("user") == glimpse["reports"][0].get("user")
        ]
        truth = glimpse["reports"][0].get("true_paths") or []
        paths = [path for report in reports for path in report["paths"]]
        in_space = not maps.array.is_line if maps else any("azimuth_deg" in path for path in paths)
        kind = "elevation" if (maps.has_height if maps else in_space) else "range"
        weak = [path for report in reports for path in report.get("weak_paths", ())]
        if delays_s := [path["delay_s"] for path in paths + weak if "delay_s" in path]:
            kind = "delay"
        across = (
            (-180.0 * in_space, 180.0)
            if maps is None
            else tuple(np.degrees(maps.bounds[0]).tolist())
        )
        if maps is not None and "arrays" in glimpse:
            level_db, rows = maps.picture(glimpse["arrays"], delays_s)
            rows = rows if rows[0] < rows[1] else (rows[0] - 0.1, rows[1] + 0.1)
            _fill(
                self._image,
                [(level_db, across[0], rows[0], across[1] - across[0], rows[1] - rows[0])],
            )
        else:
            heights = [h for path in paths + truth if math.isfinite(h := _height(kind, path))] or [
                0
            ]
            margin = max(0.2 * (max(heights) - min(heights)), 0.3)
            rows = min(heights) - margin, max(heights) + margin
            _fill(self._image, [])
        self._scale.visible = has_map = bool(self._image.data["image"])
        self.figure.background_fill_color = Cividis256[0] if has_map else "white"
        ink = self._lines.glyph.line_color = "white" if has_map else INK
        self._set_frame(kind, in_space, across, rows)

        def place(path: dict[str, Any]) -> tuple[float, float]:
            angle = path.get("azimuth_deg", path["angle_deg"])
            return across[0] + (angle - across[0] + 1e-6) % 360, min(
                max(_height(kind, path), rows[0]), rows[1]
            )

        marks: list[Any] = [
            (*place(path), ink, "x", 15, ink) for path in truth if _UPRIGHT[kind][1] in path
        ]
        for report, colour in zip(reports, colours, strict=False):
            marks += [
                (*place(path), None, "circle", 7, ink) for path in report.get("weak_paths", ())
            ]
            marks += [(*place(path), colour, "circle", 10, ink) for path in report["paths"]]
        _fill(self._marks, marks)
        _fill(
            self._bars,
            [bar for path in reports[0]["paths"] for bar in _bars(kind, path, *place(path), rows)],
        )

    def _set_frame(self, kind: str, in_space: bool, across: Any, rows: tuple[float, float]) -> None:
        if (kind, across, rows) != self._frame:
            self._frame, self._is_range.visible = (kind, across, rows), kind == "range"
            margin = 0.02 * (rows[1] - rows[0])
            upright = rows[0] - margin, rows[1] + margin
            for axis, (start, end) in ((self.across, across), (self._upright, upright)):
                axis.update(start=start, end=end, reset_start=start, reset_end=end)
            self.figure.xaxis.axis_label = _ACROSS[in_space]
            self.figure.yaxis.axis_label = _UPRIGHT[kind][0]


class Beams:
    """Each chain's pattern, and the best of them, through the strongest path."""

    def __init__(self, across: Range1d) -> None:
        self.figure = plot = chart(
            190,
            x_range=across,
            y_range=Range1d(start=-15, end=20),
            y_axis_label="gain (dB)",
            tools="",
        )
        plot.min_border_right, plot.toolbar_location = 78, None
        self._each = ColumnDataSource({"xs": [], "ys": []})
        self._best = ColumnDataSource({"x": [], "y": []}, name="beams")
        self._paths = ColumnDataSource({"x": []})
        plot.multi_line("xs", "ys", source=self._each, color="#9db4c8", alpha=0.55)
        plot.line("x", "y", source=self._best, color=INK, line_width=1.3)
        plot.vspan("x", source=self._paths, color="#d1495b", line_dash="dashed")

    def draw(self, maps: SpectrumMaps | None, glimpse: dict[str, Any]) -> None:
        if maps is None or "arrays" not in glimpse:
            return
        paths = glimpse["reports"][0]["paths"]
        strongest: Any = max(paths, key=lambda path: path["power"], default={"range_m": None})
        elevation = math.radians(
            strongest.get("elevation_deg", math.degrees(maps.bounds[1].mean()))
        )
        gain_db = maps.beams_db(
            glimpse["arrays"], elevation, 1 / (strongest["range_m"] or math.inf)
        ).astype(np.float32)
        angles = np.degrees(maps.azimuths).astype(np.float32)
        _fill(self._each, [(angles, row) for row in gain_db[:BEAMS_DRAWN]])
        self._best.data = {"x": angles, "y": gain_db.max(axis=0)}
        start = math.degrees(maps.bounds[0, 0])
        _fill(
            self._paths,
            [
                (start + (path.get("azimuth_deg", path["angle_deg"]) - start) % 360,)
                for path in paths
            ],
        )
        self.figure.xaxis.axis_label = _ACROSS[not maps.array.is_line]
        self.figure.y_range.update(end=10 * math.log10(maps.array.elements) + 2)


def _height(kind: str, path: dict[str, Any]) -> float:
    _, key, _, scale = _UPRIGHT[kind]
    return float(math.log10(path[key] or math.inf) if kind == "range" else scale * path.get(key, 0))


def _bars(
    kind: str, path: dict[str, Any], x: float, y: float, rows: tuple[float, float]
) -> list[Any]:
    """A bar along each axis. One that the data do not bound runs to the far edge."""
    _, _, key, scale = _UPRIGHT[kind]
    wide = BAR_DEVIATIONS * (path.get("azimuth_std_deg", path.get("angle_std_deg")) or 0)
    tall = BAR_DEVIATIONS * (path.get(key) or 0) * scale
    if kind == "range":  # a deviation in metres is stretched to cover the far side
        tall = math.log10(1 + tall / (path["range_m"] or 1))
    high = rows[1] if path.get(key, 0) is None else y + tall
    return [([x - wide, x + wide], [y, y]), ([x, x], [y - tall, high])]


def _fill(source: ColumnDataSource, rows: list[Any]) -> None:
    source.data = {name: [row[i] for row in rows] for i, name in enumerate(source.data)}


def panel(html: str) -> Div:
    return Div(
        text=html, disable_math=True, sizing_mode="stretch_width", stylesheets=[STYLE], margin=0
    )
