"""The floor plan: where each user has been, seen from above, in bounded memory."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from scipy.special import chdtri

from nfrx.numeric import Real
from nfrx.tools.monitor.tracks import evenly

MAX_ROWS, POINTS_DRAWN = 2**16, 400
INSIDE = 0.95  # of the fixes should lie in their ellipse
_COLUMNS = 10  # slot and line; x and y; their variances and covariance; in sight; the true x and y


def place_row(line: int, report: dict[str, Any]) -> list[float]:
    """Of a report that has a position. The truth is NaN where it is not known."""
    position = report["position"]
    (xx, xy, *_), (_, yy, *_), *_ = position["covariance_m2"]
    fix = [*position["place_m"][:2], xx, xy, yy, position["in_sight"]]
    return [report["slot"], line, *fix, *_true_place_m(report.get("true_paths") or [])]


def _true_place_m(paths: list[dict[str, Any]]) -> tuple[float, float]:
    """That of the nearest true path, which is the direct one."""
    placed = [path for path in paths if path["range_m"] is not None]
    if not placed:
        return math.nan, math.nan
    direct = min(placed, key=lambda path: path["range_m"])
    azimuth = math.radians(direct.get("azimuth_deg", direct["angle_deg"]))
    flat_m = direct["range_m"] * math.cos(math.radians(direct.get("elevation_deg", 0)))
    return flat_m * math.cos(azimuth), flat_m * math.sin(azimuth)


def as_rows(rows: list[list[float]]) -> Real:
    return np.array(rows, np.float64).reshape(-1, _COLUMNS)


class Walk(NamedTuple):
    """One user's, as arrays of x and y (2×n)."""

    line: int
    track_m: Real
    hidden_m: Real  # where it was out of sight
    true_m: Real
    ellipse_m: Real  # about its last place


@dataclass
class Floor:
    """Once it is full, it keeps every other slot."""

    rows: Real = field(default_factory=lambda: as_rows([]))

    def extend(self, rows: Real) -> None:
        self.rows = np.vstack([self.rows, rows])
        if len(self.rows) > MAX_ROWS:
            slots = np.unique(self.rows[:, 0])
            self.rows = self.rows[np.isin(self.rows[:, 0], slots[::2])]

    def walks(self, until_slot: float = math.inf) -> Iterator[Walk]:
        for line in np.unique(self.rows[:, 1]):
            own = self.rows[(self.rows[:, 1] == line) & (self.rows[:, 0] <= until_slot)]
            if len(own):
                _, _, x, y, xx, xy, yy, in_sight, *true = own[
                    [*evenly(own[:, 0], POINTS_DRAWN), -1]
                ].T
                track = np.array([x, y])
                ellipse = track[:, -1:] + _ellipse(np.array([[xx[-1], xy[-1]], [xy[-1], yy[-1]]]))
                yield Walk(int(line), track, track[:, in_sight == 0], np.array(true), ellipse)


def _ellipse(covariance: Real) -> Real:
    variances, axes = np.linalg.eigh(covariance)
    turn = np.linspace(0, math.tau, 49)
    return np.asarray(
        axes * np.sqrt(chdtri(2, 1 - INSIDE) * variances.clip(0)) @ [np.cos(turn), np.sin(turn)]
    )


def elements_m(scene: dict[str, Any]) -> Real:
    """The x and y of the array's elements; of its centre alone, for a saved run."""
    points = np.array(scene.get("array", {}).get("positions_m", [0.0]), float)
    points = np.column_stack([points, 0 * points]) if points.ndim == 1 else points[:, :2]
    return np.asarray((points - points.mean(axis=0)).T)
