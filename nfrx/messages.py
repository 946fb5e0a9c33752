"""The receiver's messages: M elements, K chains, N snapshots and d paths."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar, Literal, NotRequired, TypedDict

from nfrx.envelope import Message as Message
from nfrx.envelope import Skip as Skip
from nfrx.fit import PATH_KEYS, Fit
from nfrx.numeric import Complex, Real

TRUE_KEYS = PATH_KEYS[:7]
_OF_THE_COLUMNS = frozenset({"offset_hz", "sample_rate_hz"})


@dataclass(frozen=True, eq=False, kw_only=True)
class Snapshots(Message):
    """X (M×N); or, from a hybrid front end, Y (K×N) with the weights that made it.

    The columns are tones if `offset_hz` is set. Otherwise they are times, at `sample_rate_hz` if
    that is known.
    """

    shapes: ClassVar = {"samples": "CN", "weights": "MC", "offset_hz": "N"}
    steady: ClassVar = _OF_THE_COLUMNS
    samples: Complex
    weights: Complex | None = None
    offset_hz: Real | None = None
    sample_rate_hz: float | None = None


@dataclass(frozen=True, eq=False, kw_only=True)
class Combined(Message):
    """Y = WᴴX, with columns as in the snapshots."""

    shapes: ClassVar = {"samples": "KN", "weights": "MK", "offset_hz": "N"}
    steady: ClassVar = _OF_THE_COLUMNS
    samples: Complex
    weights: Complex
    offset_hz: Real | None = None
    sample_rate_hz: float | None = None


@dataclass(frozen=True, eq=False, kw_only=True)
class Weights(Message):
    """The W that the combiner chose in this slot."""

    shapes: ClassVar = {"weights": "MK"}
    weights: Complex


@dataclass(frozen=True, eq=False, kw_only=True)
class Covariance(Message):
    """R = YYᴴ/N, over `snapshots` snapshots behind one W.

    Looks behind different weights cannot be averaged, so the estimator pools them, over `window`
    slots. `newest` is this slot's own R, and `newest_snapshots` counts its independent snapshots,
    where they differ from the rest. `samples` is its Y, where the columns differ in frequency.
    """

    shapes: ClassVar = {
        "covariance": "KK",
        "weights": "MK",
        "newest": "KK",
        "samples": "KN",
        "offset_hz": "N",
    }
    steady: ClassVar = _OF_THE_COLUMNS | {"window"}
    covariance: Complex
    weights: Complex
    snapshots: int
    window: int | Literal["auto"] | None = None
    newest: Complex | None = None
    newest_snapshots: float | None = None
    samples: Complex | None = None
    offset_hz: Real | None = None
    sample_rate_hz: float | None = None


@dataclass(frozen=True, eq=False, kw_only=True)
class Paths(Message, Fit):
    """A fit, and the name of the method that made it."""

    shapes: ClassVar = {
        **dict.fromkeys((*PATH_KEYS, "gain"), "d"),
        "drift_per_slot": "dx",
        "source_covariance": "dd",
        "weak_covariance": "dw",
        "channel": "MN",
        "basis": "Mb",
        "element_gains": "M",
    }
    steady: ClassVar = frozenset({"method", "amplitude"})
    nested: ClassVar = {"weak_paths": Fit, "drawn": Fit}
    method: str


@dataclass(frozen=True, eq=False, kw_only=True)
class Channel(Message):
    """Ĥ, and the share of Y's power that its paths leave unexplained."""

    shapes: ClassVar = {"channel": "MN"}
    steady: ClassVar = frozenset({"user"})
    channel: Complex
    residual_db: float
    expected_nmse_db: float | None = None
    user: str | None = None


@dataclass(frozen=True, eq=False, kw_only=True)
class Beams(Message):
    """Data beams for the next slot. On tone t, user u is served by column u of analogue·digital[t].

    The rates are those of the last slot's beams in this one, and of beams from its true channels.
    """

    shapes: ClassVar = {
        "analogue": "MK",
        "digital": "TKU",
        "offset_hz": "T",
        "rate_bps_hz": "U",
        "ideal_rate_bps_hz": "U",
    }
    steady: ClassVar = frozenset({"users", "offset_hz"})
    users: list[str | None]
    offset_hz: Real
    analogue: Complex
    digital: Complex
    rate_bps_hz: Real | None = None
    ideal_rate_bps_hz: Real | None = None


@dataclass(frozen=True, eq=False, kw_only=True)
class Reference(Message):
    """What Ĥ is compared with: the "truth", with its paths; the "capture"; or nothing."""

    shapes: ClassVar = {
        "channel": "MN",
        "offset_hz": "N",
        "element_gains": "M",
        **dict.fromkeys(TRUE_KEYS, "d"),
    }
    steady: ClassVar = frozenset({"name", "slot_interval_s", "user", "offset_hz"})
    name: str | None = None
    channel: Complex | None = None
    angle_deg: Real | None = None
    range_m: Real | None = None
    power: Real | None = None
    noise_power: float | None = None
    azimuth_deg: Real | None = None
    elevation_deg: Real | None = None
    delay_s: Real | None = None
    doppler_per_slot: Real | None = None
    slot_interval_s: float | None = None
    element_gains: Complex | None = None  # if they are not the calibration's
    doubts: list[str] | None = None  # that the source has about its samples
    user: str | None = None  # whose; its channel then has a phase and a timing of its own
    offset_hz: Real | None = None  # of that user's tones


class PathRecord(TypedDict):
    """One path of a report, as in the JSON. What is infinite or unknown is None."""

    angle_deg: float
    range_m: float | None
    power: float
    azimuth_deg: NotRequired[float]
    elevation_deg: NotRequired[float]
    delay_s: NotRequired[float]
    doppler_per_slot: NotRequired[float | None]
    doppler_hz: NotRequired[float | None]
    angle_std_deg: NotRequired[float | None]
    azimuth_std_deg: NotRequired[float | None]
    elevation_std_deg: NotRequired[float | None]
    range_std_m: NotRequired[float | None]
    delay_std_s: NotRequired[float | None]
    id: NotRequired[int]


@dataclass(frozen=True, eq=False, kw_only=True)
class Report(Message):
    """One slot's result."""

    reported: ClassVar = True
    steady: ClassVar = frozenset({"estimator", "reference", "user"})
    estimator: str
    nmse_db: float | None
    expected_nmse_db: float | None = None
    reference: str | None
    residual_db: float
    holdout_db: float | None = None
    noise_power: float
    looks: int = 1
    doubts: list[str] = field(default_factory=list)
    paths: list[PathRecord]
    weak_paths: list[PathRecord] = field(default_factory=list)
    latency_s: float
    true_paths: list[PathRecord] | None = None
    changed: dict[str, Any] | None = None  # the settings that took effect in this slot
    user: str | None = None
    position: dict[str, Any] | None = None
    rate_bps_hz: float | None = None
    ideal_rate_bps_hz: float | None = None

    def as_dict(self) -> dict[str, Any]:
        """The report as it is written to JSON Lines."""
        fields = self.__dict__.copy()
        del fields["time"]
        fields.pop("channel", None)
        for key in ("true_paths", "changed", "user", "rate_bps_hz", "ideal_rate_bps_hz"):
            if fields[key] is None:
                del fields[key]
        return fields


@dataclass(frozen=True, eq=False, kw_only=True)
class Result(Report):
    """A report with its Ĥ (M×N), as `nfrx.receive` gives them."""

    channel: Complex


def path_records(paths: object, slot_interval_s: float | None = None) -> list[PathRecord]:
    """One record a path, from a fit or a reference."""
    return each_slots_records(vars(paths), 1, slot_interval_s)[0]


def each_slots_records(
    paths: Mapping[str, Any], slots: int, slot_interval_s: float | None = None
) -> list[list[PathRecord]]:
    """As `path_records`, from the columns of a batch of so many slots."""
    held = {key: paths[key] for key in PATH_KEYS if paths.get(key) is not None}
    if slot_interval_s and "doppler_per_slot" in held:
        held["doppler_hz"] = held["doppler_per_slot"] / slot_interval_s
    columns = [_finite_or_none(column.ravel().tolist()) for column in held.values()]
    records: Any = [dict(zip(held, row, strict=True)) for row in zip(*columns, strict=True)]
    count = len(records) // slots
    return [records[slot * count : (slot + 1) * count] for slot in range(slots)]


def _finite_or_none(values: list[Any]) -> list[Any]:
    return values if sum(values) < math.inf else [x if x < math.inf else None for x in values]
