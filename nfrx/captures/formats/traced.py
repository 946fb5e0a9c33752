"""A ray tracer's channels: H with its geometry and paths, or a bare tensor of Sionna's."""

import math
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from nfrx.captures.formats.containers import choose, container_format, variables
from nfrx.captures.formats.stored import Stored
from nfrx.errors import InputError
from nfrx.numeric import Complex, Real, energy
from nfrx.text import existing_file

LISTED_DOWN_TO = 1e-3  # of the strongest path's power


@dataclass(frozen=True)
class Traced:
    """Tones are on the last axis of `response`. Sionna's tensors have time before them.

    Every other axis but the elements' counts drops.
    """

    response: Stored
    element_axis: int
    others: dict[str, Stored]
    steps: int = 1  # in time, of each drop
    _powers: dict[int, float] = field(default_factory=dict)  # of the drop in use

    @property
    def elements(self) -> int:
        return self.response.shape[self.element_axis]

    @property
    def tones(self) -> int:
        return self.response.shape[-1]

    @property
    def drops(self) -> int:
        return math.prod(self.response.shape) // (self.elements * self.steps * self.tones)

    @property
    def carrier_hz(self) -> float | None:
        found = self._real("carrier_hz")
        return None if found is None else float(found.flat[0])

    @property
    def positions_m(self) -> Real | None:
        return self._real("positions_m")

    @property
    def offset_hz(self) -> Real | None:
        return self._real("offset_hz")

    def channel(self, drop: int, step: int) -> Complex | None:
        """Elements × tones, with the whole drop at unit mean power. None if it holds no channel."""
        if drop not in self._powers:
            total = sum(energy(self._raw(drop, each)) for each in range(self.steps))
            self._powers.clear()
            self._powers[drop] = total / (self.steps * self.elements * self.tones)
        if not 0 < (power := self._powers[drop]) < math.inf:
            return None
        return (self._raw(drop, step) / math.sqrt(power)).astype(np.complex64, order="C")

    def paths(self, drop: int, step: int, on_a_line: bool) -> dict[str, Any]:
        """A drop's stronger paths as a Reference has them, if the file lists them."""
        keys = [
            "angle_deg",
            "range_m",
            "delay_s",
            *([] if on_a_line else ["azimuth_deg", "elevation_deg"]),
        ]
        tables = [self.others.get(f"path_{key}") for key in ("gain", *keys)]
        rows = [
            table[drop * self.steps + step, :]
            for table in tables
            if table is not None and table.shape[:-1] == (self.drops * self.steps,)
        ]
        if len(rows) < len(tables) or len({row.shape for row in rows}) > 1:
            return {}
        power = np.nan_to_num(np.abs(rows[0]).astype(float) ** 2)
        kept = (power > LISTED_DOWN_TO * power.max()) & np.isfinite(rows[1])
        columns = {
            key: row[kept].real.astype(float) for key, row in zip(keys, rows[1:], strict=True)
        }
        return columns | {"power": power[kept] / (power.sum() or 1)}

    def _raw(self, drop: int, step: int) -> Complex:
        counted = [
            1 if axis == self.element_axis else n for axis, n in enumerate(self.response.shape[:-1])
        ]
        where = np.unravel_index(drop * self.steps + step, counted)
        index: list[Any] = [*map(int, where), slice(None)]
        index[self.element_axis] = slice(None)
        return np.asarray(self.response[tuple(index)], np.complex128)

    def _real(self, name: str) -> Real | None:
        if (array := self.others.get(name)) is None:
            return None
        return np.asarray(array[(slice(None),) * len(array.shape)]).real.astype(float)


def open_traced(path: Path, variable: str | None, elements: int | None) -> Traced:
    """`elements`, if known, tells a tensor's receiving antennas from its transmitting ones."""
    path = existing_file(path)
    if (format := container_format(path)) is None:
        raise InputError(f"{path} is not a NumPy, MATLAB or HDF5 file; save the channels as one")
    found = variables(path, format)
    name = variable or ("H" if "H" in found else None)
    _, response = choose(path, found, name, "source.variable")
    shape = response.shape
    if len(shape) in (6, 7) and 0 not in shape:  # [batch,] rx, its antenna, tx, its antenna, time
        receiving, sending = len(shape) - 5, len(shape) - 3
        other = shape[receiving] == 1 or (shape[receiving] != elements == shape[sending])
        return Traced(response, sending if other else receiving, found, shape[-2])
    if len(shape) not in (2, 3) or 0 in shape:
        raise InputError(
            f"{path} has shape {shape}; channels are drops × elements × tones, or have the six "
            "axes of Sionna's cfr()"
        )
    return Traced(response, len(shape) - 2, found)
