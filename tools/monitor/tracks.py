"""The paths of a run over time, in bounded memory, and what there is to draw of them."""

import math
from dataclasses import dataclass, field
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np

from nfrx.numeric import Integer, Real

KEYS = (
    "angle_deg",
    "azimuth_deg",
    "elevation_deg",
    "range_m",
    "delay_s",
    "doppler_per_slot",
    "doppler_hz",
)
SLOT, ID, WEIGHT = 0, 1, 2  # the first columns of a table of points; the KEYS follow
NO_ID, TRUE = -1, -2  # in the place of an id
PATHS_DRAWN, TRUE_PATHS_DRAWN = 8, 6  # the strongest of a slot
MAX_POINTS, MAX_MARKS = 2**17, 2**12
# Tableau's, without the orange and the grey of the marks.
COLOURS = "#1f77b4", "#2ca02c", "#d62728", "#9467bd", "#17becf", "#e377c2", "#8c564b", "#bcbd22"
DOUBT_COLOUR, TRUTH_COLOUR = "#f2a33c", "#ccd2d8"


class Quantity(NamedTuple):
    label: str
    column: int
    scale: float
    least_span: float  # of its axis, so that a still path looks still
    is_logarithmic: bool = False


def _quantity(key: str, label: str, scale: float, least_span: float) -> Quantity:
    return Quantity(label, 3 + KEYS.index(key), scale, least_span, key == "range_m")


# Of each group, the first that the paths have is drawn.
QUANTITIES = [
    [_quantity("azimuth_deg", "azimuth (°)", 1, 4), _quantity("angle_deg", "angle (°)", 1, 4)],
    [_quantity("elevation_deg", "elevation (°)", 1, 4)],
    [_quantity("range_m", "range (m)", 1, 0.5)],
    [_quantity("delay_s", "delay (ns)", 1e9, 10)],
    [
        _quantity("doppler_hz", "Doppler (Hz)", 1, 2),
        _quantity("doppler_per_slot", "Doppler (cycles/slot)", 1, 0.02),
    ],
]


def track_points(reports: list[dict[str, Any]]) -> Real:
    """A row for each strong path of these reports, and each true one. What is unknown is NaN.

    So is a range that the data do not bound. The weight is the power, over the strongest's.
    """
    rows = []
    for report in reports:
        for key, most in (("paths", PATHS_DRAWN), ("true_paths", TRUE_PATHS_DRAWN)):
            paths = sorted(report.get(key) or (), key=itemgetter("power"), reverse=True)[:most]
            for path in paths:
                name = TRUE if key == "true_paths" else path.get("id", NO_ID)
                weight = path["power"] / (paths[0]["power"] or 1)
                shown = path | {"range_m": None} if path.get("range_std_m", 0) is None else path
                rows.append([report["slot"], name, weight, *map(shown.get, KEYS)])
    return np.array(rows, np.float64).reshape(-1, 3 + len(KEYS))


def colours_of(points: Real) -> list[str]:
    return [COLOURS[int(name) % len(COLOURS)] for name in np.nan_to_num(points[:, ID]).clip(0)]


@dataclass
class Tracks:
    """Once it is full, it keeps every other slot."""

    points: Real = field(default_factory=lambda: track_points([]))
    doubted: Integer = field(default_factory=lambda: np.empty(0, np.int64))
    changes: tuple[dict[str, Any], ...] = ()  # each with its "slot" and "settings"

    def extend(self, points: Real, doubted: Integer, changes: list[dict[str, Any]]) -> None:
        self.points = np.vstack([self.points, points])
        self.doubted = np.append(self.doubted, doubted)
        self.changes = (*self.changes, *changes)[-MAX_MARKS:]
        if len(self.points) > MAX_POINTS:
            self.points = self.view(-math.inf, math.inf, MAX_POINTS // 2)
        if len(self.doubted) > MAX_MARKS:
            self.doubted = self.doubted[evenly(self.doubted, MAX_MARKS // 2)]

    def view(self, first: float, last: float, most: int) -> Real:
        """About so many points at most, of whole slots that are evenly spread between these two."""
        points = self.points[(first <= self.points[:, SLOT]) & (self.points[:, SLOT] <= last)]
        slots = np.unique(points[:, SLOT])
        kept = slots[evenly(slots, most * len(slots) // max(len(points), 1))]
        return points[np.isin(points[:, SLOT], kept)]

    def quantities(self) -> list[Quantity | None]:
        """For each of the QUANTITIES, the one to draw, unless the fits have only zeros for it."""
        is_known = np.nan_to_num(self.points[self.points[:, ID] != TRUE]).any(axis=0)
        return [next((q for q in group if is_known[q.column]), None) for group in QUANTITIES]


def evenly(slots: Real | Integer, most: int) -> Integer:
    """The indices of the first of these rising slots in each of about `most` equal spans."""
    if len(slots) <= most:
        return np.arange(len(slots))
    # A power of two, so that the same slots stay as a run grows.
    span = 2 ** math.ceil(math.log2(max(np.ptp(slots) / max(most, 1), 1)))
    return np.unique(slots // span, return_index=True)[1]


def limits(quantity: Quantity, points: Real) -> tuple[float, float]:
    """Of an axis that shows all but a few strays."""
    values = quantity.scale * points[:, quantity.column]
    values = np.log10(values) if quantity.is_logarithmic else values
    finite = values[np.isfinite(values)]
    low, high = np.percentile(finite, [1, 99]).tolist() if len(finite) else (0, 0)
    margin = max(0.1 * (high - low), (quantity.least_span - high + low) / 2)
    low, high = low - margin, high + margin
    return (10**low, 10**high) if quantity.is_logarithmic else (low, high)


def round_ranges(low: float, high: float) -> list[float]:
    """Ticks for a logarithmic axis: as many round numbers as it has room for."""
    decades = range(math.floor(math.log10(low)), math.ceil(math.log10(high)) + 1)
    steps = (1, 2, 3, 5, 7) if high < 6 * low else (1, 2, 5) if high < 100 * low else (1,)
    return [
        tick for n in decades for step in steps if low <= (tick := float(f"{step}e{n}")) <= high
    ]
