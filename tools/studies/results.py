"""A sweep's folder: the finished points, and a tidy table for each study."""

import csv
import hashlib
import inspect
import io
import json
from contextlib import suppress
from dataclasses import astuple, replace
from importlib.metadata import version
from pathlib import Path
from typing import Any

from nfrx.tools.studies.study import Point, Study

Row = dict[str, Any]

COLUMNS = [
    *("method", "variant", "parameter", "value", "input", "trials", "nmse_db", "nmse_db_stderr"),
    *("published_nmse_db", "nmse_full_db", "angle_rmse_deg", "range_rmse_m", "angle_median_deg"),
    *("range_median_m", "crb_angle_deg", "crb_range_m", "failure_rate", "runtime_s"),
    *("count_right_rate", "within_2_std_rate", "found_rate", "found_after_slots"),
    *("iterations", "converged_rate", "nmse_median_db", "within_1_deg_rate"),
    "range_median_percent",
]


def point_key(point: Point, *details: object) -> str:
    """What a point's figures depend on, the source of a user's own estimator included."""
    method = point.method
    if callable(method.estimator):
        text = f"{method.name} {getattr(method.estimator, '__qualname__', '')}"
        with suppress(OSError, TypeError):
            text += inspect.getsource(method.estimator)
    else:
        text = str(method.estimator)
    receiver = replace(method, name="", estimator="clkl")
    content = version("nfrx"), astuple(point.scenario), text, receiver, details
    return hashlib.sha256(repr(content).encode()).hexdigest()[:24]


class Checkpoint:
    """Finished points, one to a line, appended as they come."""

    def __init__(self, folder: Path | None) -> None:
        self._path = None if folder is None else folder / "points.jsonl"
        self.figures: dict[str, Row] = {}
        if self._path is not None and self._path.exists():
            for line in self._path.read_bytes().splitlines():
                with suppress(ValueError, KeyError, TypeError):  # a line that a kill cut short
                    entry = json.loads(line)
                    self.figures[entry["key"]] = dict(entry["figures"])

    def add(self, key: str, figures: Row) -> None:
        self.figures[key] = figures
        if self._path is not None:
            with self._path.open("a") as file:
                file.write(f"\n{json.dumps({'key': key, 'figures': figures})}")


def line_name(row: Row) -> str:
    """The name of the line that a row belongs to, as the published figures are keyed."""
    return f"{row['method']}, {row['variant']}" if row["variant"] else str(row["method"])


def make_row(study: Study, point: Point, trials: int, figures: Row) -> Row:
    row = {
        "method": point.method.name,
        "variant": point.variant,
        "parameter": study.parameter,
        "value": point.value,
        "trials": trials,
    }
    if published := study.published.get("nmse_db", {}).get(line_name(row)):
        row["published_nmse_db"] = dict(zip(study.values, published, strict=False)).get(point.value)
    return row | figures


def table(rows: list[Row]) -> str:
    """CSV, with the columns that some row has."""
    columns = [name for name in COLUMNS if name == "nmse_db" or any(name in row for row in rows)]
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerows([columns, *([_cell(row.get(name)) for name in columns] for row in rows)])
    return text.getvalue()


def _cell(value: Any) -> Any:
    if isinstance(value, str) and value.startswith(("=", "+", "-", "@", "\t", "\r")):
        return f"'{value}"  # or a spreadsheet would run it
    return f"{value:.6g}" if isinstance(value, float) else value
