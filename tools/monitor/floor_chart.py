"""The page's floor plan."""

from typing import Any

import numpy as np
from bokeh.layouts import column
from bokeh.models import ColumnDataSource

from nfrx.tools.monitor import panels
from nfrx.tools.monitor.charts import INK, chart, panel
from nfrx.tools.monitor.floor import INSIDE, Walk, elements_m
from nfrx.tools.monitor.tracks import DOUBT_COLOUR, TRUTH_COLOUR

_KEY = (
    f"■ is the array, and a colour a user, with its {INSIDE:.0%} ellipse; grey is the truth, and × "
    "out of sight"
)


class FloorChart:
    """It is hidden while no position is known."""

    def __init__(self) -> None:
        plot = chart(
            380,
            x_axis_label="x (m)",
            y_axis_label="y (m)",
            match_aspect=True,
            tools="pan,box_zoom,reset",
        )
        self._array = ColumnDataSource({"x": [0], "y": [0]})  # Bokeh's axes need one point
        self._hidden = ColumnDataSource({"x": [], "y": []})
        names = "xs", "ys", "true_xs", "true_ys", "ellipse_xs", "ellipse_ys", "x", "y", "colour"
        self._walks = walks = ColumnDataSource({name: [] for name in names}, name="floor")
        plot.multi_line(
            "true_xs", "true_ys", source=walks, color=TRUTH_COLOUR, line_width=7, line_cap="round"
        )
        plot.patches("ellipse_xs", "ellipse_ys", source=walks, color="colour", alpha=0.3)
        plot.multi_line("xs", "ys", source=walks, color="colour", line_width=1.3)
        plot.scatter("x", "y", source=self._hidden, marker="x", size=7, color=DOUBT_COLOUR)
        plot.scatter("x", "y", source=walks, size=7, color="colour", line_color="white")
        plot.scatter("x", "y", source=self._array, marker="square", size=5, color=INK)
        heading = panel(panels.heading("Floor plan", _KEY))
        self.layout = column(heading, plot, sizing_mode="stretch_width", visible=False)

    def draw(self, walks: list[Walk], colours: list[str], scene: dict[str, Any]) -> None:
        self.layout.visible = bool(walks)
        if not walks:
            return
        self._array.data = dict(zip("xy", elements_m(scene), strict=True))
        self._hidden.data = dict(zip("xy", np.hstack([x.hidden_m for x in walks]), strict=True))
        data: dict[str, Any] = {"colour": [colours[walk.line] for walk in walks]}
        for axis, name in enumerate("xy"):
            data[name] = [walk.track_m[axis, -1] for walk in walks]
            data[f"{name}s"] = [walk.track_m[axis] for walk in walks]
            data[f"true_{name}s"] = [walk.true_m[axis] for walk in walks]
            data[f"ellipse_{name}s"] = [walk.ellipse_m[axis] for walk in walks]
        self._walks.data = data
