"""A capture on disk, whatever its format."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import reduce
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from nfrx.errors import InputError
from nfrx.numeric import Complex, Integer, Real


class Stretch(NamedTuple):
    """Samples with no gap among them. Positions count lost samples too."""

    position: int
    length: int


@dataclass(frozen=True)
class Capture:
    """Channels of samples, read on demand, and what the file says about them."""

    format: str
    dtype: str
    channels: int
    stretches: list[Stretch]
    read: Callable[[int, int], Complex]  # (position, count) → channels × count, within a stretch
    real: bool = False
    is_sound: bool = False
    is_clockwise: bool = False  # if its format numbers a circle so
    rails: tuple[float, float] | None = None  # the least and greatest value that integers can take
    snapshots: int | None = None  # a slot's length, where the file has one
    carrier_hz: float | None = None
    sample_rate_hz: float | None = None
    offset_hz: Real | None = None  # if a slot's columns are tones
    first_index: int = 0  # of position 0, in the radio's own count
    began_s: float | None = None
    points_m: Real | None = None  # elements × 3
    first_element: int | None = None  # of those, that its channels are
    variable: str | None = None  # that was read, where a file can hold several
    weights: Callable[[int], Complex] | None = None  # W of the nth slot, if these are chains
    weights_held: int = 0
    settings: dict[str, dict[str, Any]] | None = None  # of the run that recorded it
    warnings: dict[str, str] = field(default_factory=dict)
    files: list[Path] = field(default_factory=list)

    @property
    def length(self) -> int:
        return sum(stretch.length for stretch in self.stretches)


def same_carrier(one_hz: float | None, other_hz: float | None) -> bool:
    """Unless they are known to differ. Tuners of one radio round a frequency differently."""
    return not (one_hz and other_hz) or math.isclose(one_hz, other_hz, rel_tol=1e-7)


def side_by_side(members: dict[str, Capture], format: str, points_m: Real | None = None) -> Capture:
    """One capture with the channels of several, over the samples that they all hold.

    The members' own geometry wins over `points_m`.
    """
    parts, warnings = list(members.values()), dict[str, str]()
    for part in parts:
        warnings |= part.warnings
    carriers = [part.carrier_hz for part in parts if part.carrier_hz]
    if not all(same_carrier(carrier, carriers[0]) for carrier in carriers):
        raise InputError("the channels were recorded at different carriers, so they are no array")
    rates = [part.sample_rate_hz for part in parts if part.sample_rate_hz]
    if not all(math.isclose(rate, rates[0], rel_tol=1e-9) for rate in rates):
        raise InputError(
            f"the channels have different sample rates, from {min(rates):.9g} to {max(rates):.9g} "
            "Hz; resample them to one"
        )
    latest = max(part.first_index for part in parts)
    leads = [latest - part.first_index for part in parts]
    shared = _shared(parts, leads)
    lengths = {name: part.length for name, part in members.items()}
    if any(leads) and not shared:
        raise InputError(
            "the channels share no sample, by their core:global_index and core:offset, or their "
            "rx_time; correct or remove those"
        )
    if len(set(lengths.values())) > 1 or any(leads):
        short, long = min(lengths, key=lengths.__getitem__), max(lengths, key=lengths.__getitem__)
        cause = (
            f"have unequal lengths: {short} has {lengths[short]:,} samples and {long} has "
            f"{lengths[long]:,}"
        )
        if any(leads):
            cause = f"start up to {max(leads):,} samples apart, and are aligned by their indices"
        warnings["unequal_lengths"] = (
            f"the channel files {cause}; only the part that all of them hold is used"
        )
    times = [part.began_s for part in parts if part.began_s is not None]
    if rates and times and not any(leads) and max(times) - min(times) > max(1 / rates[0], 1e-6):
        warnings["unequal_starts"] = (
            f"by core:datetime, the channels began {max(times) - min(times):.3g} s apart. They are "
            "taken as aligned; `nfrx inspect` shows whether one is late"
        )
    return replace(
        parts[0],
        format=format,
        channels=sum(part.channels for part in parts),
        stretches=shared,
        read=lambda position, count: np.vstack(
            [part.read(position + lead, count) for part, lead in zip(parts, leads, strict=True)]
        ),
        carrier_hz=next(iter(carriers), None),
        sample_rate_hz=next(iter(rates), None),
        points_m=_points_of(parts, points_m),
        weights=None,
        warnings=warnings,
        files=[file for part in parts for file in part.files],
    )


def skewed(capture: Capture, late: list[float]) -> Capture:
    """The capture with each channel moved earlier, by as many samples as it was late."""
    if any(samples % 1 for samples in late):
        raise InputError("source.skew_samples takes whole samples, unless the columns are tones")
    leads, reach = [int(samples - min(late)) for samples in late], int(max(late) - min(late))

    def read(position: int, count: int) -> Complex:
        rows = zip(capture.read(position, count + reach), leads, strict=True)
        return np.array([row[lead : lead + count] for row, lead in rows])

    kept = [
        Stretch(position, length - reach)
        for position, length in capture.stretches
        if length > reach
    ]
    return replace(capture, stretches=kept, read=read)


def picked(capture: Capture, kept: Integer) -> Capture:
    """The capture with these channels alone, in this order."""
    points_m, weights = capture.points_m, capture.weights
    if weights is None and points_m is not None and len(points_m) == capture.channels:
        points_m = points_m[kept]
    return replace(
        capture,
        channels=len(kept),
        read=lambda position, count: capture.read(position, count)[kept],
        points_m=points_m,
        weights=weights and (lambda index: np.ascontiguousarray(weights(index)[:, kept])),
    )


def _points_of(parts: list[Capture], common: Real | None) -> Real | None:
    """A member gives the whole array or its own elements, and may say which those are."""
    channels, rows = sum(part.channels for part in parts), []
    starts = np.cumsum([0] + [part.channels for part in parts])[:-1].tolist()
    named = [part.first_element for part in parts]
    if sorted(n for n in named if n is not None) == starts:
        starts = named
    for part, start in zip(parts, starts, strict=True):
        points = common if part.points_m is None else part.points_m
        if points is None or len(points) not in (channels, part.channels):
            others = (
                p.points_m for p in parts if p.points_m is not None and len(p.points_m) >= channels
            )
            points = next(others, common)
            if points is None or len(points) != channels:
                return points
        rows.append(points[start : start + part.channels] if len(points) == channels else points)
    return np.vstack(rows)


def _shared(parts: list[Capture], leads: list[int]) -> list[Stretch]:
    moved = (
        [Stretch(s.position - lead, s.length) for s in part.stretches]
        for part, lead in zip(parts, leads, strict=True)
    )
    return reduce(_overlap, moved)


def _overlap(first: list[Stretch], second: list[Stretch]) -> list[Stretch]:
    shared, i, j = [], 0, 0
    while i < len(first) and j < len(second):
        start = max(first[i].position, second[j].position)
        ends = sum(first[i]), sum(second[j])
        if min(ends) > start:
            shared.append(Stretch(start, min(ends) - start))
        i, j = i + (ends[0] <= ends[1]), j + (ends[1] <= ends[0])
    return shared
