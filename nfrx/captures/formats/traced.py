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
    """Tones are on the last axis of `response`. A time axis comes before them.

    Every other axis but the elements' counts drops.
    """

    response: Stored
    element_axis: int
    others: dict[str, Stored]
    steps: int = 1  # in time, of each drop
    is_sionna: bool = False  # whose panels count down each column, from the top
    note: str = ""  # on what had to be guessed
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
    if len(shape) == 5 and 0 not in shape and _is_deepmimo_in_time(shape, elements):
        return _of_a_link(_TimeBeforeTones(response), (1, 2), elements, found)
    if len(shape) in (4, 6, 7) and 0 not in shape:
        # DeepMIMO: users, rx and tx antennas. Sionna: [batch,] rx, antenna, tx, antenna, time.
        ends = (1, 2) if len(shape) == 4 else (len(shape) - 5, len(shape) - 3)
        return _of_a_link(response, ends, elements, found)
    if len(shape) > 3 and len(squeezed(response).shape) in (2, 3):
        response = squeezed(response)
    if len(response.shape) not in (2, 3) or 0 in shape:
        raise InputError(
            f"{path} has shape {shape}; channels are drops × elements × tones, or have the axes of "
            "DeepMIMO or of Sionna's cfr(). source.index picks from any others"
        )
    return Traced(response, len(response.shape) - 2, found)


def _is_deepmimo_in_time(shape: tuple[int, ...], elements: int | None) -> bool:
    """Five axes may also be drops, elements and tones, with two more of length 1."""
    if sum(length > 1 for length in shape) > 3:
        return max(shape[1:3]) > 1
    return shape[2] > 1 and shape[4] > 1 and elements in (None, shape[2])


def _of_a_link(
    response: Stored, ends: tuple[int, int], elements: int | None, others: dict[str, Stored]
) -> Traced:
    """Of its receiving and its sending end, the array is the one of this size, or the larger."""
    shape = response.shape
    axis = max(ends, key=lambda end: (shape[end] == elements, shape[end]))
    note = ""
    if min(shape[end] for end in ends) > 1:
        note = (
            f"note: the link has {shape[ends[0]]} and {shape[ends[1]]} antennas at its ends, and "
            f"the {shape[axis]} are taken as the array; array.elements chooses"
        )
    steps = shape[-2] if len(shape) > 4 else 1
    return Traced(response, axis, others, steps, is_sionna=len(shape) > 5, note=note)


@dataclass(frozen=True)
class _TimeBeforeTones:
    """DeepMIMO puts its times last."""

    whole: Stored

    @property
    def shape(self) -> tuple[int, ...]:
        *others, tones, times = self.whole.shape
        return *others, times, tones

    @property
    def dtype(self) -> np.dtype[Any]:
        return self.whole.dtype

    def __getitem__(self, index: Any) -> Complex:
        """For one time."""
        *others, time, tones = index
        return self.whole[*others, tones, time]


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
