"""Reports as a table for a spreadsheet, for --csv."""

import csv
import io
from typing import Any

from nfrx.fit import PATH_KEYS
from nfrx.text import spreadsheet_cell
from nfrx.tools.cli.outputs import Output
from nfrx.tools.monitor import wording

_OF_PATH = "id", *PATH_KEYS[:7], "doppler_hz", *PATH_KEYS[7:-1]
_OF_SLOT = "nmse_db", "holdout_db", "residual_db", "noise_power", "looks"
# Released columns keep their places, so these come after them.
_ADDED = "expected_nmse_db", "rate_bps_hz", "ideal_rate_bps_hz"
_HEADINGS: tuple[str, ...] = "slot", "estimator", *_OF_PATH, *_OF_SLOT, "doubts", "changed", *_ADDED
_HEADINGS += "user", "x_m", "y_m", "z_m", "in_sight"


class PathTable(Output):
    """A row for each path of each report. One that has no path has a row with none."""

    def encoded(self, records: list[dict[str, Any]]) -> bytes:
        text = io.StringIO()
        writer = csv.writer(text, lineterminator="\n")
        if not self.is_open:
            writer.writerow(_HEADINGS)
        for report in records:
            words = " ".join(report.get("doubts", ())), wording.change(report.get("changed") or {})
            before = report["slot"], spreadsheet_cell(report["estimator"])
            after = *map(report.get, _OF_SLOT), *map(spreadsheet_cell, words)
            after += *map(report.get, _ADDED), *_of_its_user(report)
            paths = report["paths"] or [{}]
            writer.writerows((*before, *map(path.get, _OF_PATH), *after) for path in paths)
        return text.getvalue().encode()


def _of_its_user(report: dict[str, Any]) -> tuple[Any, ...]:
    position = report.get("position") or {}
    place_m = [*position.get("place_m", ()), None, None, None][:3]
    return spreadsheet_cell(report.get("user") or ""), *place_m, position.get("in_sight")
