"""Arrays that stay on disk until a part of them is asked for."""

import math
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import Any, Literal, Protocol

import numpy as np
from numpy.typing import NDArray

from nfrx.errors import InputError
from nfrx.numeric import Complex

Panel = tuple[int, int]  # columns and rows


class Stored(Protocol):
    """What the readers need of an array."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    @property
    def dtype(self) -> np.dtype[Any]: ...

    def __getitem__(self, index: Any, /) -> NDArray[Any]: ...


@dataclass(frozen=True)
class DiskArray:
    """Each read maps the file and lets go again, so that memory does not grow as it is read."""

    path: Path
    offset: int
    dtype: np.dtype[Any]
    shape: tuple[int, ...]
    order: Literal["C", "F"] = "C"

    @property
    def end(self) -> int:
        return self.offset + math.prod(self.shape) * self.dtype.itemsize

    def __getitem__(self, index: Any) -> NDArray[Any]:
        try:
            mapped = np.memmap(self.path, self.dtype, "r", self.offset, self.shape, self.order)
        except (OSError, ValueError) as error:
            raise InputError(f"cannot read {self.path}; was it cut or moved? ({error})") from None
        return np.array(mapped[index])


def as_complex(values: NDArray[Any]) -> Complex:
    """Values in the smallest complex type that holds them exactly."""
    single = np.result_type(values.dtype, np.complex64) == np.complex64
    return values.astype(np.complex64 if single else np.complex128, copy=False)


@dataclass(frozen=True)
class View:
    """A part of an array, with an index or a range for each of its axes."""

    whole: Stored
    picks: tuple[int | range, ...]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(pick) for pick in self.picks if isinstance(pick, range))

    @property
    def dtype(self) -> np.dtype[Any]:
        return self.whole.dtype

    def __getitem__(self, index: Any) -> NDArray[Any]:
        wanted = iter(index)
        picks = [pick[next(wanted)] if isinstance(pick, range) else pick for pick in self.picks]
        return self.whole[
            tuple(slice(p.start, p.stop, p.step) if isinstance(p, range) else p for p in picks)
        ]


def squeezed(array: Stored) -> View:
    return View(array, tuple(0 if length == 1 else range(length) for length in array.shape))


def indexed(array: Stored, index: str | int | None) -> Stored:
    """As NumPy would index it, from a text such as ":,:,:,0", "...,1" or "10:20"."""
    if index is None:
        return array
    words = [word.strip() for word in str(index).strip(" []()").split(",")]
    gap = words.index("...") if "..." in words else len(words)
    words[gap : gap + 1] = [":"] * (len(array.shape) - len(words) + (gap < len(words)))
    try:
        picks = [
            range(length)[_slice(word) if ":" in word else int(word)]
            for word, length in zip(words, array.shape, strict=True)
        ]
        if all(isinstance(pick, int) or (len(pick) and pick.step > 0) for pick in picks):
            return View(array, tuple(picks))
    except (ValueError, IndexError, TypeError):
        pass
    raise InputError(
        f"source.index is {str(index)!r:.60}, which picks nothing from the shape {array.shape}; "
        'give each axis a number from 0 or a rising slice, as in ":,:,:,0"'
    )


def _slice(word: str) -> slice:
    return slice(*(int(part) if part.strip() else None for part in word.split(":")))


def panel_axis(shape: tuple[int, ...], panel: Panel | None) -> int | None:
    """The first of two neighbouring axes that are a panel's rows and columns, in either order."""
    pairs = list(pairwise(shape))
    found = [pairs.index(pair) for pair in (panel[::-1], panel) if pair in pairs] if panel else []
    return found[0] if found else None


def joined_panel(array: Stored, panel: Panel | None) -> Stored:
    """With a panel's two axes as one, row by row. A square one is taken to have its rows first."""
    if panel is None or (axis := panel_axis(array.shape, panel)) is None:
        return array
    return _Joined(array, axis, has_columns_first=array.shape[axis + 1] != panel[0])


@dataclass(frozen=True)
class _Joined:
    whole: Stored
    axis: int
    has_columns_first: bool

    @property
    def shape(self) -> tuple[int, ...]:
        shape, axis = self.whole.shape, self.axis
        return *shape[:axis], shape[axis] * shape[axis + 1], *shape[axis + 2 :]

    @property
    def dtype(self) -> np.dtype[Any]:
        return self.whole.dtype

    def __getitem__(self, index: tuple[slice, ...]) -> NDArray[Any]:
        axis, every = self.axis, slice(None)
        values = self.whole[*index[:axis], every, every, *index[axis + 1 :]]
        values = values.swapaxes(axis, axis + 1) if self.has_columns_first else values
        joined = values.reshape(*values.shape[:axis], -1, *values.shape[axis + 2 :])
        return joined[*[every] * axis, index[axis]]
