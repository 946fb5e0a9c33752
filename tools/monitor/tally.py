"""Reports gathered into updates, which are all that a viewer ever sees."""

import math
import time
from collections import Counter
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from nfrx.numeric import Integer, Real
from nfrx.stream.envelope import Message

_LATENCY_BINS_AN_OCTAVE = 32


@dataclass(frozen=True, eq=False, kw_only=True)
class Update(Message):
    """The slots since the last update, and the state of the run. `slot` counts the updates."""

    shapes: ClassVar = {"slots": "n", "line": "n", "level_db": "n"}
    slots: Integer
    line: Integer  # an index into `latest`
    level_db: Real  # the NMSE, or the residual where there is no reference
    latest: list[dict[str, Any]]  # each estimator's newest report
    summary: dict[str, Any]
    scene: dict[str, Any]  # title, total_slots, aperture_m, range_m and angle_deg, where known
    began: float  # tells one run from the next
    over: bool


@dataclass
class _Line:
    index: int
    latest: dict[str, Any]
    count: int = 0
    measured: int = 0
    nmse_sum_db: float = 0.0
    residual_sum_db: float = 0.0

    def means(self) -> dict[str, float | None]:
        nmse_db = self.nmse_sum_db / self.measured if self.measured else None
        return {"nmse_db_mean": nmse_db, "residual_db_mean": self.residual_sum_db / self.count}


@dataclass
class Tally:
    """Running totals in constant memory."""

    scene: dict[str, Any]
    _lines: dict[str, _Line] = field(default_factory=dict)
    _points: list[tuple[int, int, float]] = field(default_factory=list)
    _latencies: Counter[int] = field(default_factory=Counter)
    _began: float = field(default_factory=time.time)
    _updates: int = 0

    def add(self, report: dict[str, Any]) -> None:
        name, nmse_db = report["estimator"], report["nmse_db"]
        while name in self._lines and self._lines[name].latest["slot"] == report["slot"]:
            name += "′"  # a second meter with the same label
        line = self._lines.get(name) or self._lines.setdefault(
            name, _Line(len(self._lines), report)
        )
        line.latest = report
        line.count += 1
        line.residual_sum_db += report["residual_db"]
        if nmse_db is not None:
            line.measured += 1
            line.nmse_sum_db += nmse_db
        level_db = report["residual_db"] if nmse_db is None else nmse_db
        self._points.append((report["slot"], line.index, level_db))
        octaves = math.log2(max(report["latency_s"], 1e-6))
        self._latencies[round(octaves * _LATENCY_BINS_AN_OCTAVE)] += 1

    def summary(self, run: dict[str, Any]) -> dict[str, Any]:
        """A run's summary, with the means of its first estimator and of each."""
        first = next(iter(self._lines.values()), None)
        return {
            **run,
            **(first.means() if first else {"nmse_db_mean": None, "residual_db_mean": None}),
            "reference": first.latest["reference"] if first else None,
            "latency_s_median": self._latency_s(0.5),
            "latency_s_p99": self._latency_s(0.99),
            "estimators": {name: line.means() for name, line in self._lines.items()},
        }

    def update(self, run: dict[str, Any], over: bool = False) -> Update:
        """All that is new since the last call."""
        slots, lines, levels = zip(*self._points, strict=True) if self._points else ((), (), ())
        self._points, self._updates = [], self._updates + 1
        return Update(
            slot=self._updates,
            slots=np.array(slots, np.int64),
            line=np.array(lines, np.int64),
            level_db=np.array(levels, np.float32),
            latest=[line.latest | {"estimator": name} for name, line in self._lines.items()],
            summary=self.summary(run),
            scene=self.scene,
            began=self._began,
            over=over,
        )

    def _latency_s(self, share: float) -> float | None:
        """A quantile, to about 1%."""
        wanted = share * self._latencies.total()
        for step, count in sorted(self._latencies.items()):
            if (wanted := wanted - count) <= 0:
                return float(2 ** (step / _LATENCY_BINS_AN_OCTAVE))
        return None
