"""The receiver's messages: M elements, K chains, N snapshots and d paths."""

import math
from dataclasses import dataclass
from typing import Any, ClassVar

from nfrx.fit import Fit
from nfrx.numeric import Complex, Real
from nfrx.stream.envelope import Message as Message


@dataclass(frozen=True, eq=False, kw_only=True)
class Snapshots(Message):
    """X (M×N); or, from a hybrid front end, Y (K×N) with the weights that made it."""

    shapes: ClassVar = {"samples": "CN", "weights": "MC"}
    samples: Complex
    weights: Complex | None = None


@dataclass(frozen=True, eq=False, kw_only=True)
class Combined(Message):
    """Y = WᴴX."""

    shapes: ClassVar = {"samples": "KN", "weights": "MK"}
    samples: Complex
    weights: Complex


@dataclass(frozen=True, eq=False, kw_only=True)
class Weights(Message):
    """The W that the combiner chose in this slot."""

    shapes: ClassVar = {"weights": "MK"}
    weights: Complex


@dataclass(frozen=True, eq=False, kw_only=True)
class Covariance(Message):
    """R = YYᴴ/N, over `snapshots` snapshots behind one W."""

    shapes: ClassVar = {"covariance": "KK", "weights": "MK"}
    covariance: Complex
    weights: Complex
    snapshots: int


@dataclass(frozen=True, eq=False, kw_only=True)
class Paths(Message, Fit):
    """A fit, and the name of the method that made it."""

    shapes: ClassVar = {
        **dict.fromkeys(
            ("angle_deg", "range_m", "power", "angle_std_deg", "range_std_m", "id"), "d"
        ),
        "source_covariance": "dd",
    }
    method: str


@dataclass(frozen=True, eq=False, kw_only=True)
class Channel(Message):
    """Ĥ, and the share of Y's power that its paths leave unexplained."""

    shapes: ClassVar = {"channel": "MN"}
    channel: Complex
    residual_db: float


@dataclass(frozen=True, eq=False, kw_only=True)
class Reference(Message):
    """What Ĥ is compared with: the "truth", with its paths; the "capture"; or nothing."""

    shapes: ClassVar = {"channel": "MN", "angle_deg": "d", "range_m": "d", "power": "d"}
    name: str | None = None
    channel: Complex | None = None
    angle_deg: Real | None = None
    range_m: Real | None = None
    power: Real | None = None
    noise_power: float | None = None


@dataclass(frozen=True, eq=False, kw_only=True)
class Report(Message):
    """One slot's result. Each path is a dict, as in the JSON, with None for what is infinite."""

    reported: ClassVar = True
    estimator: str
    nmse_db: float | None
    reference: str | None
    residual_db: float
    noise_power: float
    paths: list[dict[str, Any]]
    latency_s: float
    true_paths: list[dict[str, Any]] | None = None

    def as_dict(self) -> dict[str, Any]:
        """The report as it is written to JSON Lines."""
        fields = self.__dict__.copy()
        del fields["time"]
        if self.true_paths is None:
            del fields["true_paths"]
        return fields


def path_records(**columns: Any) -> list[dict[str, Any]]:
    """One dict a path, from arrays with one entry a path. Columns that are None are left out."""
    records: list[dict[str, Any]] = [{} for _ in range(len(columns["angle_deg"]))]
    for key, column in columns.items():
        if column is not None:
            for record, value in zip(records, column.tolist(), strict=True):
                record[key] = value if value < math.inf else None
    return records
