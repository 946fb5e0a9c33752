"""Reports gathered into updates, which are all that a viewer ever sees."""

import math
import time
from collections import Counter, deque
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from nfrx.envelope import Message
from nfrx.numeric import Integer, Real
from nfrx.tools.monitor.floor import as_rows, place_row
from nfrx.tools.monitor.tracks import evenly, track_points
from nfrx.tools.monitor.wording import whose

_LATENCY_BINS_AN_OCTAVE = 32
SERIES = "level_db", "holdout_db", "expected_db"
RECENT_S, RECENT_REPORTS = 3.0, 4096
DOUBTS_SENT = 16  # slots in doubt whose reports go with one update


@dataclass(frozen=True, eq=False, kw_only=True)
class Update(Message):
    """The slots since the last update, and the state of the run. `slot` counts the updates."""

    shapes: ClassVar = {
        "slots": "n",
        "line": "n",
        "level_db": "n",
        "holdout_db": "n",
        "expected_db": "n",
        "tracks": "pk",
        "doubted": "d",
        "places": "rc",
    }
    slots: Integer
    line: Integer  # an index into `latest`
    level_db: Real  # the NMSE, or the residual where there is no reference
    latest: list[dict[str, Any]]  # each estimator's newest report
    summary: dict[str, Any]
    scene: dict[str, Any]  # what is being run, as far as it is known
    began: float  # tells one run from the next
    over: bool
    holdout_db: Real | None = None  # NaN where it was not tried
    expected_db: Real | None = None  # NaN where the method cannot tell
    recent: dict[str, float | None] | None = None  # slots_per_s and latency_s, of the last seconds
    glimpses: list[dict[str, Any]] | None = (
        None  # slots with their reports, and what the chains saw
    )

    tracks: Real | None = None  # of the first estimator, as `track_points` gives them
    doubted: Integer | None = None  # slots in which it had a doubt
    changes: list[dict[str, Any]] | None = None  # each with its "slot" and "settings"

    places: Real | None = None  # of every user, as `place_row` gives them

    def points(self, line: int, series: str) -> tuple[Integer, Real]:
        """One estimator's slots that have a value in one of the SERIES, and those values."""
        values = getattr(self, series)
        values = np.full(len(self.slots), np.nan) if values is None else values
        chosen = (self.line == line) & ~np.isnan(values)
        return self.slots[chosen], values[chosen]


@dataclass
class _Line:
    index: int
    latest: dict[str, Any]
    count: int = 0
    measured: int = 0
    nmse_sum_db: float = 0.0
    expected: int = 0
    expected_sum_db: float = 0.0
    residual_sum_db: float = 0.0
    holdout_sum: float = 0.0  # each try stands for the slots since the last, as tries thin out
    tried_at: int = 0
    rates: Real = field(
        default_factory=lambda: np.zeros(3)
    )  # their count, their sum, and the ideal's

    def means(self) -> dict[str, float | None]:
        nmse_db = self.nmse_sum_db / self.measured if self.measured else None
        count, rate, ideal = self.rates.tolist()
        rates = (
            {"rate_bps_hz_mean": rate / count, "ideal_rate_bps_hz_mean": ideal / count}
            if count
            else {}
        )
        return rates | {
            "nmse_db_mean": nmse_db,
            "expected_nmse_db_mean": self.expected_sum_db / self.expected
            if self.expected
            else None,
            "residual_db_mean": self.residual_sum_db / self.count if self.count else None,
            "holdout_db": 10 * math.log10(self.holdout_sum / self.tried_at)
            if self.tried_at
            else None,
        }


@dataclass
class Tally:
    """Running totals in constant memory."""

    scene: dict[str, Any]
    track_slots: int = 0  # the most in an update whose paths are sent
    _tracked: list[dict[str, Any]] = field(default_factory=list)
    _doubted: list[int] = field(default_factory=list)
    _places: list[list[float]] = field(default_factory=list)
    _lines: dict[str, _Line] = field(default_factory=dict)
    _points: list[tuple[int, int, float, float, float]] = field(default_factory=list)
    _latencies: Counter[int] = field(default_factory=Counter)
    _fresh: Counter[int] = field(default_factory=Counter)  # latencies since the last update
    _past: deque[tuple[float, int, Counter[int]]] = field(default_factory=deque)
    _reports: deque[dict[str, Any]] = field(default_factory=lambda: deque(maxlen=RECENT_REPORTS))
    _began: float = field(default_factory=time.time)
    _updates: int = 0

    def add(self, report: dict[str, Any]) -> None:
        name, nmse_db = whose(report), report["nmse_db"]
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
        if (expected_db := report.get("expected_nmse_db")) is None:
            expected_db = math.nan
        else:
            line.expected += 1
            line.expected_sum_db += expected_db
        level_db = report["residual_db"] if nmse_db is None else nmse_db
        if (holdout_db := report.get("holdout_db")) is None:
            holdout_db = math.nan
        else:
            line.holdout_sum += 10 ** (min(max(holdout_db, -300), 300) / 10) * (
                line.count - line.tried_at
            )
            line.tried_at = line.count
        self._points.append((report["slot"], line.index, level_db, holdout_db, expected_db))
        self._reports.append(report)
        if self.track_slots and not line.index:
            self._tracked.append(report)
        if self.track_slots and report.get("doubts") and (report.get("user") or not line.index):
            self._doubted.append(report["slot"])
        if self.track_slots and report.get("position"):
            self._places.append(place_row(line.index, report))
        if report.get("rate_bps_hz") is not None:
            line.rates += [1, report["rate_bps_hz"], report.get("ideal_rate_bps_hz") or 0]
        octaves = math.log2(max(report["latency_s"], 1e-6))
        self._fresh[round(octaves * _LATENCY_BINS_AN_OCTAVE)] += 1

    def _summary(self, run: dict[str, Any]) -> dict[str, Any]:
        """A run's summary, with the means of its first estimator and of each."""
        first = next(iter(self._lines.values()), None)
        return {
            **run,
            **(first or _Line(0, {})).means(),
            "reference": first.latest["reference"] if first else None,
            "latency_s_median": _quantile_s(self._latencies, 0.5),
            "latency_s_p99": _quantile_s(self._latencies, 0.99),
            "estimators": {name: line.means() for name, line in self._lines.items()},
        }

    def update(
        self, run: dict[str, Any], over: bool = False, shown: Iterable[dict[str, Any]] = ()
    ) -> Update:
        """All that is new since the last call. What was `shown` of a slot gets its reports."""
        slots, lines, levels, holdouts, expected = (
            zip(*self._points, strict=True) if self._points else [()] * 5
        )
        self._points, self._updates = [], self._updates + 1
        recent = self._recent(run["slots"])
        tracked, self._tracked = self._tracked, []
        doubted, self._doubted = np.unique(np.array(self._doubted, np.int64)), []
        places, self._places = as_rows(self._places), []
        of_doubts = [{"slot": int(slot)} for slot in doubted[evenly(doubted, DOUBTS_SENT)]]
        glimpses: dict[int, dict[str, Any]] = {
            seen["slot"]: seen | {"reports": []} for seen in [*of_doubts, *shown]
        }
        for report in self._reports if glimpses else ():
            if report["slot"] in glimpses:
                glimpses[report["slot"]]["reports"].append(report)
        drawn = tracked[:: -(-len(tracked) // self.track_slots)] if tracked else []
        return Update(
            tracks=track_points(drawn),
            doubted=doubted,
            places=places,
            changes=[
                {"slot": r["slot"], "settings": r["changed"]} for r in tracked if r.get("changed")
            ],
            slot=self._updates,
            slots=np.array(slots, np.int64),
            line=np.array(lines, np.int64),
            level_db=np.array(levels, np.float32),
            latest=[line.latest | {"estimator": name} for name, line in self._lines.items()],
            summary=self._summary(run),
            scene=self.scene,
            began=self._began,
            over=over,
            holdout_db=np.array(holdouts, np.float32),
            expected_db=np.array(expected, np.float32),
            recent=None if over else recent,
            glimpses=[glimpse for glimpse in glimpses.values() if glimpse["reports"]] or None,
        )

    def _recent(self, slots: int) -> dict[str, float | None]:
        now, past = time.monotonic(), self._past
        self._latencies += self._fresh
        past.append((now, slots, self._fresh))
        self._fresh = Counter()
        while past[0][0] < now - RECENT_S or (len(past) > 1 and not past[1][1]):
            past.popleft()
        rate = (slots - past[0][1]) / (now - past[0][0]) if len(past) > 2 else None
        latencies = sum((counts for _, _, counts in past), Counter[int]())
        return {"slots_per_s": rate, "latency_s": _quantile_s(latencies, 0.5)}


def _quantile_s(latencies: Counter[int], share: float) -> float | None:
    """To about 1%."""
    wanted = share * latencies.total()
    for step, count in sorted(latencies.items()):
        if (wanted := wanted - count) <= 0:
            return float(2 ** (step / _LATENCY_BINS_AN_OCTAVE))
    return None
