"""The page's map: the array from above, with estimated and true paths."""

import math
from typing import Any

import numpy as np
from bokeh.models import ColumnDataSource, DataRange1d
from bokeh.plotting import figure

from nfrx.tools.monitor.tally import Update

BAR_DEVIATIONS = 2


class PathMap:
    """The frame follows the region, not the paths, so that it stands still."""

    def __init__(self) -> None:
        self.figure = figure(
            title=f"Paths: ● estimated, with ±{BAR_DEVIATIONS}σ   × true   ▲ further out",
            x_axis_label="along the array (m)",
            y_axis_label="out from the array (m)",
            height=400,
            min_border_left=56,
            sizing_mode="stretch_width",
            match_aspect=True,
            tools="pan,wheel_zoom,reset",
        )
        self.figure.toolbar.logo = None
        self._frame = ColumnDataSource({"xs": [], "ys": [], "colour": [], "width": []})
        self._bars = ColumnDataSource({"xs": [], "ys": [], "colour": []})
        self._marks = ColumnDataSource(
            {"x": [], "y": [], "colour": [], "marker": [], "size": []}, name="paths"
        )
        frame = self.figure.multi_line(
            "xs", "ys", color="colour", line_width="width", source=self._frame
        )
        self.figure.multi_line(
            "xs", "ys", color="colour", line_width=2, alpha=0.5, source=self._bars
        )
        self.figure.scatter(
            "x",
            "y",
            marker="marker",
            size="size",
            color="colour",
            line_width=1.5,
            source=self._marks,
        )
        self.figure.x_range = DataRange1d(renderers=[frame])
        self.figure.y_range = DataRange1d(renderers=[frame])
        self._edge_m = 0.0

    def draw(self, update: Update, colours: list[str]) -> None:
        self._draw_frame(update)
        marks, bars = [], []
        for report, colour in zip(update.latest, colours, strict=True):
            for path in report["paths"]:
                inside = (path["range_m"] or math.inf) <= self._edge_m
                marks.append((*self._place(path), colour, "circle" if inside else "triangle", 8))
                bars += [(*bar, colour) for bar in self._error_bars(path)]
        for path in update.latest[0].get("true_paths") or []:
            marks.append((*self._place(path), "black", "x", 14))
        _fill(self._marks, marks)
        _fill(self._bars, bars)

    def _draw_frame(self, update: Update) -> None:
        scene = update.scene
        edge_m = scene.get("range_m") or self._edge_m
        if not edge_m:  # a file does not say what was searched
            report = update.latest[0]
            paths = report["paths"] + (report.get("true_paths") or [])
            edge_m = 1.2 * max((path["range_m"] or 0 for path in paths), default=0) or 1.0
        if edge_m != self._edge_m:
            self._edge_m = edge_m
            low_deg, high_deg = scene.get("angle_deg", (0, 180))
            x, y = _polar(np.linspace(low_deg, high_deg, 64), edge_m)
            half_m = scene.get("aperture_m", 0) / 2
            outline = [0, *x, 0], [0, *y, 0], "#bbbbbb", 1
            _fill(self._frame, [outline, ([-half_m, half_m], [0, 0], "black", 7)])

    def _place(self, path: dict[str, Any]) -> tuple[Any, Any]:
        return _polar(path["angle_deg"], min(path["range_m"] or math.inf, self._edge_m))

    def _error_bars(self, path: dict[str, Any]) -> list[tuple[Any, Any]]:
        """An arc in angle and a line in range, where their deviations are known."""
        range_m, bars = min(path["range_m"] or math.inf, self._edge_m), []
        if (std_deg := path.get("angle_std_deg")) is not None:
            arc = path["angle_deg"] + BAR_DEVIATIONS * std_deg * np.linspace(-1, 1, 9)
            bars.append(_polar(arc.clip(0, 180), range_m))
        if (std_m := path.get("range_std_m")) is not None and path["range_m"] is not None:
            line = path["range_m"] + BAR_DEVIATIONS * std_m * np.array([-1, 1])
            bars.append(_polar(path["angle_deg"], line.clip(0, self._edge_m)))
        return bars


def _polar(angle_deg: Any, range_m: Any) -> tuple[Any, Any]:
    theta = np.radians(angle_deg)
    return (range_m * np.cos(theta)).tolist(), (range_m * np.sin(theta)).tolist()


def _fill(source: ColumnDataSource, rows: list[Any]) -> None:
    source.data = {name: [row[i] for row in rows] for i, name in enumerate(source.data)}
