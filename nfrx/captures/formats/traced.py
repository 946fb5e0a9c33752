"""A ray tracer's channels: H with its geometry and paths, or a bare tensor of Sionna's."""

import math
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from nfrx.captures.storage.containers import choose, container_format, variables
from nfrx.captures.storage.stored import Stored, indexed, squeezed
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
    is_sionna: bool = False  # whose panels count down each column, from the top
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


def open_traced(
    path: Path, variable: str | None, elements: int | None, index: str | int | None = None
) -> Traced:
    """`elements`, if known, tells a tensor's receiving antennas from its transmitting ones."""
    path = existing_file(path)
    if (format := container_format(path)) is None:
        raise InputError(f"{path} is not a NumPy, MATLAB or HDF5 file; save the channels as one")
    found = variables(path, format)
    name = variable or ("H" if "H" in found else None)
    response = indexed(choose(path, found, name, "source.variable")[1], index)
    if response.dtype.kind != "c" and len(response.shape) > 6 and response.shape[0] == 2:
        response = _Paired(response)
    found = found if index is None else {k: x for k, x in found.items() if "path_" not in k}
    shape = response.shape
    if len(shape) in (4, 6, 7) and 0 not in shape:
        # DeepMIMO: users, rx and tx antennas. Sionna: [batch,] rx, antenna, tx, antenna, time.
        is_sionna = len(shape) > 4
        receiving, sending = (len(shape) - 5, len(shape) - 3) if is_sionna else (1, 2)
        other = shape[receiving] == 1 or (shape[receiving] != elements == shape[sending])
        steps = shape[-2] if is_sionna else 1
        return Traced(response, sending if other else receiving, found, steps, is_sionna)
    if len(shape) > 3 and len(squeezed(response).shape) in (2, 3):
        response = squeezed(response)
    if len(response.shape) not in (2, 3) or 0 in shape:
        raise InputError(
            f"{path} has shape {shape}; channels are drops × elements × tones, or have the axes of "
            "DeepMIMO or of Sionna's cfr(). source.index picks from any others"
        )
    return Traced(response, len(response.shape) - 2, found)


@dataclass(frozen=True)
class _Paired:
    """Real parts and then imaginary ones, as Sionna's cfr() gives them by default."""

    parts: Stored

    @property
    def shape(self) -> tuple[int, ...]:
        return self.parts.shape[1:]

    @property
    def dtype(self) -> np.dtype[Any]:
        return np.dtype(complex)

    def __getitem__(self, index: Any) -> Complex:
        return np.asarray(self.parts[0, *index] + 1j * self.parts[1, *index])
