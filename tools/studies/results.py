"""A sweep's folder: the finished points, and a tidy table for each study."""

import csv
import hashlib
import inspect
import io
import json
import os
import secrets
from collections.abc import Mapping
from contextlib import suppress
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np

import nfrx.blocks
from nfrx.stream.flowgraph import Flowgraph
from nfrx.tools.studies.study import Point, Study

Row = dict[str, Any]

COLUMNS = [
    *("method", "variant", "parameter", "value", "input", "trials", "nmse_db", "nmse_db_stderr"),
    *("published_nmse_db", "nmse_full_db", "angle_rmse_deg", "range_rmse_m", "angle_median_deg"),
    *("range_median_m", "crb_angle_deg", "crb_range_m", "failure_rate", "runtime_s"),
    *("count_right_rate", "within_2_std_rate", "found_rate", "found_after_slots"),
    *("iterations", "converged_rate", "nmse_median_db", "within_1_deg_rate"),
    *("range_median_percent", "within_half_deg_rate", "nmse_of_mean_db", "bound_nmse_db"),
]


def point_key(point: Point, *details: object) -> str:
    """What a point's figures depend on: its settings, its files, and the code that it runs."""
    scenario, method = point.scenario, point.method
    files = [scenario.channels] if scenario.channels else []
    if scenario.measurement:
        graph = Flowgraph.load("capture", scenario.measurement.settings).check()
        files += [
            *map(str, graph.files),
            scenario.measurement.truth,
            *map(str, scenario.measurement.settings.values()),
        ]
    stamps = [
        (stat.st_size, stat.st_mtime_ns) for stat in map(os.stat, filter(os.path.isfile, files))
    ]
    receiver = vars(method) | {"name": "" if isinstance(method.estimator, str) else method.name}
    content = _own_code(), vars(scenario), stamps, receiver, details
    return hashlib.sha256(_spelled(content).encode()).hexdigest()[:24]


def _spelled(value: object) -> str:
    """A value in full, with arrays by their contents and code by its module's source."""
    if isinstance(value, np.ndarray):
        return f"{value.shape} {hashlib.sha256(value.tobytes()).hexdigest()}"
    if isinstance(value, partial):
        return _spelled((value.func, value.args, value.keywords))
    if isinstance(value, Mapping):
        return _spelled(sorted(value.items()))
    if isinstance(value, list | tuple):
        return f"({', '.join(map(_spelled, value))})"
    if not callable(value):
        return repr(value)
    code: Any = value if inspect.isclass(value) or inspect.isroutine(value) else type(value)
    held = [
        cell.cell_contents
        for cell in getattr(code, "__closure__", None) or ()
        if not callable(cell.cell_contents)
    ]
    state = held, getattr(code, "__defaults__", None), {} if code is value else vars(value)
    text = f"{code.__qualname__} {_spelled(state)}"
    for holder in (inspect.getmodule(code), code):
        with suppress(OSError, TypeError):
            return text + inspect.getsource(holder)  # type: ignore[arg-type]
    return text + secrets.token_hex()  # code with no source cannot be known again


@cache
def _own_code() -> str:
    folders = [*nfrx.__path__, *nfrx.blocks.__path__, os.path.dirname(__file__)]
    sources = sorted(
        {path.read_bytes() for folder in folders for path in Path(folder).rglob("*.py")}
    )
    return hashlib.sha256(b"".join(sources)).hexdigest()


class Checkpoint:
    """Finished points, one to a line, appended as they come."""

    def __init__(self, folder: Path | None, reuse: bool) -> None:
        self._path = None if folder is None else folder / "points.jsonl"
        self.figures: dict[str, Row] = {}
        if reuse and self._path is not None and self._path.exists():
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
