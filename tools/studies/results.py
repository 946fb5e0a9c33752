"""A sweep's folder: the finished points, and a tidy table for each study."""

import csv
import hashlib
import io
import json
from contextlib import suppress
from pathlib import Path
from typing import Any

from nfrx.text import spreadsheet_cell
from nfrx.tools.studies.scores import Scores, summarised
from nfrx.tools.studies.study import Point, Study

Row = dict[str, Any]

COLUMNS = [
    *("method", "variant", "parameter", "value", "input", "looks", "trials"),
    *("nmse_db", "nmse_db_stderr", "published_nmse_db", "nmse_full_db"),
    *("angle_rmse_deg", "range_rmse_m", "angle_median_deg", "range_median_m"),
    *("crb_angle_deg", "crb_range_m", "failure_rate", "runtime_s"),
    *("count_right_rate", "within_2_std_rate", "found_rate", "found_after_slots"),
    *("iterations", "converged_rate", "nmse_median_db", "within_1_deg_rate"),
    *("range_median_percent", "within_half_deg_rate", "nmse_of_mean_db", "bound_nmse_db"),
    *("beam_loss_db", "rate_bps_hz"),
]


class Checkpoint:
    """A log, with a line for each stretch of a point's trials, and for each table written."""

    def __init__(self, folder: Path | None, reuse: bool) -> None:
        self._path = None if folder is None else folder / "points.jsonl"
        self.scores: dict[str, Scores] = {}
        self._tables: dict[str, dict[str, Any]] = {}  # the log's entry for each, by its digest
        if reuse and self._path is not None and self._path.exists():
            for line in self._path.read_bytes().splitlines():
                with suppress(ValueError, KeyError, TypeError):  # a line that a kill cut short
                    self._take(json.loads(line))

    def trials(self, key: str) -> int:
        return len(self.scores[key]["trials"]) if key in self.scores else 0

    def add(self, key: str, first: int, scores: Scores) -> None:
        self._log({"key": key, "first": first, "scores": scores})

    def add_table(self, text: bytes, trials: dict[str, int], seed: int) -> None:
        if (digest := hashlib.sha256(text).hexdigest()) not in self._tables:
            self._log({"table": digest, "trials": trials, "seed": seed})

    def is_part_of(self, text: bytes, trials: dict[str, int]) -> bool:
        """Whether a table was written here, and holds nothing that these trials do not."""
        entry = self._tables.get(hashlib.sha256(text).hexdigest())
        return entry is not None and all(trials.get(k, 0) >= n for k, n in entry["trials"].items())

    def is_outdated_by(self, text: bytes, study: Study, trials: int, seed: int) -> bool:
        """Whether a table was written here, and this study computes each of its rows anew."""
        entry = self._tables.get(hashlib.sha256(text).hexdigest())
        if entry is None or entry.get("seed", seed) != seed:
            return False
        coming = table([_heading(study, point, trials) for point in study.points()])
        return _points_in(text.decode()) <= _points_in(coming) and (
            max(entry["trials"].values()) <= trials
        )

    def _log(self, entry: dict[str, Any]) -> None:
        self._take(entry)
        if self._path is not None:
            with self._path.open("a") as file:
                file.write(f"\n{json.dumps(entry, separators=(',', ':'))}")

    def _take(self, entry: dict[str, Any]) -> None:
        if "table" in entry:
            self._tables[entry["table"]] = entry | {"trials": dict(entry["trials"])}
        elif entry["first"] <= self.trials(key := entry["key"]):
            earlier = self.scores[key]["trials"][: entry["first"]] if entry["first"] else []
            self.scores[key] = entry["scores"] | {"trials": earlier + entry["scores"]["trials"]}


def line_name(row: Row) -> str:
    """The name of the line that a row belongs to, as the published figures are keyed."""
    return f"{row['method']}, {row['variant']}" if row["variant"] else str(row["method"])


def _heading(study: Study, point: Point, trials: int) -> Row:
    return {
        "method": point.method.name,
        "variant": point.variant,
        "parameter": study.parameter,
        "value": point.value,
        "trials": trials,
    }


def _points_in(text: str) -> set[tuple[str, ...]]:
    keys = "method", "variant", "parameter", "value"
    return {tuple(row[key] for key in keys) for row in csv.DictReader(io.StringIO(text))}


def make_row(study: Study, point: Point, trials: int, scores: Scores) -> Row:
    row = _heading(study, point, trials)
    if published := study.published.get("nmse_db", {}).get(line_name(row)):
        row["published_nmse_db"] = dict(zip(study.values, published, strict=False)).get(point.value)
    is_benchmark = bool(point.scenario.benchmark_range_m) or "nmse_of_mean_db" in study.panels
    row |= summarised(scores, trials, is_benchmark)
    return row | {"has_fewer_looks": row["looks"] < point.scenario.looks}


def table(rows: list[Row]) -> str:
    """CSV, with the columns that some row has."""
    columns = [name for name in COLUMNS if name == "nmse_db" or any(name in row for row in rows)]
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerows([columns, *([_cell(row.get(name)) for name in columns] for row in rows)])
    return text.getvalue()


def _cell(value: Any) -> Any:
    value = getattr(value, "__name__", value)
    if isinstance(value, str):
        return spreadsheet_cell(value)
    return f"{value:.6g}" if isinstance(value, float) else value
