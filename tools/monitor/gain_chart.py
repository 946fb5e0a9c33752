"""The page's chart of the elements' gains, as they are learnt."""

from typing import Any

import numpy as np
from bokeh.layouts import column
from bokeh.models import BasicTicker, ColumnDataSource

from nfrx.stream.sockets.wire import unpack_array
from nfrx.tools.monitor import panels, wording
from nfrx.tools.monitor.charts import chart, panel

SOUND, FAULTY = "#1f77b4", "#d1495b"
FLOOR_DB = -20  # a dead element is drawn here
# Bokeh's axes need one point.
_NO_GAINS: dict[str, Any] = {"element": [0], "gain_db": [0], "phase_deg": [0], "colour": [SOUND]}


class GainChart:
    """It is hidden while no gains are learnt."""

    def __init__(self) -> None:
        self._source = ColumnDataSource(dict(_NO_GAINS), name="gains")
        level = chart(110, y_axis_label="gain (dB)", tools="")
        phase = chart(140, y_axis_label="phase (°)", x_axis_label="element", tools="")
        phase.x_range, level.xaxis.visible = level.x_range, False
        for plot, key, least_span in ((level, "gain_db", 4), (phase, "phase_deg", 20)):
            plot.vbar("element", 0.7, key, color="colour", source=self._source)
            plot.y_range.update(min_interval=least_span)
            plot.yaxis.ticker, plot.toolbar_location = BasicTicker(desired_num_ticks=3), None
        self._words = panel("")
        heading = panel(panels.heading("The gains that are learnt", "red is a faulty element"))
        self.layout = column(
            heading, self._words, level, phase, sizing_mode="stretch_width", visible=False
        )

    def draw(self, glimpse: dict[str, Any], summary: wording.Summary) -> None:
        packed = glimpse.get("arrays", {}).get("gains")
        self.layout.visible = packed is not None
        if packed is None:
            return
        gains = unpack_array(packed)
        gains, elements = gains / (np.median(np.abs(gains)) or 1), np.arange(len(gains))
        level_db = 20 * np.log10(np.maximum(np.abs(gains), 10 ** (FLOOR_DB / 20)))
        is_faulty = np.isin(elements, summary.get("faulty_elements", []))
        self._source.data = {
            "element": elements,
            "gain_db": level_db,
            "phase_deg": np.angle(gains, deg=True) * (level_db > FLOOR_DB + 1e-3),
            "colour": np.where(is_faulty, FAULTY, SOUND).tolist(),
        }
        self._words.text = panels.quiet(wording.hardware(summary) or ["they are as calibrated"])
