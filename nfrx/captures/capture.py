"""A capture on disk, whatever its format."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from nfrx.errors import InputError
from nfrx.numeric import Complex, Real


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
    rails: tuple[float, float] | None = None  # the least and greatest value that integers can take
    snapshots: int | None = None  # a slot's length, where the file has one
    carrier_hz: float | None = None
    points_m: Real | None = None  # elements × 3
    weights: Callable[[int], Complex] | None = None  # W of the nth slot, if these are chains
    settings: dict[str, dict[str, Any]] | None = None  # of the run that recorded it
    warnings: dict[str, str] = field(default_factory=dict)
    files: list[Path] = field(default_factory=list)

    @property
    def length(self) -> int:
        return sum(stretch.length for stretch in self.stretches)


def side_by_side(members: dict[str, Capture], format: str) -> Capture:
    """One capture with the channels of several, over the positions that they all hold."""
    parts = list(members.values())
    shared, warnings = parts[0].stretches, dict[str, str]()
    for part in parts:
        shared = _overlap(shared, part.stretches)
        warnings |= part.warnings
    lengths = {name: part.length for name, part in members.items()}
    if len(set(lengths.values())) > 1:
        short, long = min(lengths, key=lengths.__getitem__), max(lengths, key=lengths.__getitem__)
        warnings["unequal_lengths"] = (
            f"the channel files have unequal lengths: {short} has {lengths[short]:,} samples and "
            f"{long} has {lengths[long]:,}; only the part that all of them hold is used"
        )
    carriers = {part.carrier_hz for part in parts} - {None}
    if len(carriers) > 1:
        raise InputError("the channels were recorded at different carriers, so they are no array")

    channels = sum(part.channels for part in parts)
    points = [part.points_m for part in parts if part.points_m is not None]
    if len(points) == len(parts) and sum(map(len, points)) == channels:
        points = [np.vstack(points)]  # each member gives only its own elements
    return replace(
        parts[0],
        format=format,
        channels=channels,
        stretches=shared,
        read=lambda position, count: np.vstack([part.read(position, count) for part in parts]),
        carrier_hz=next(iter(carriers), None),
        points_m=next((whole for whole in points if len(whole) >= channels), None),
        weights=None,
        warnings=warnings,
        files=[file for part in parts for file in part.files],
    )


def _overlap(first: list[Stretch], second: list[Stretch]) -> list[Stretch]:
    shared, i, j = [], 0, 0
    while i < len(first) and j < len(second):
        start = max(first[i].position, second[j].position)
        ends = sum(first[i]), sum(second[j])
        if min(ends) > start:
            shared.append(Stretch(start, min(ends) - start))
        i, j = i + (ends[0] <= ends[1]), j + (ends[1] <= ends[0])
    return shared
