"""Arrays that stay on disk until a part of them is asked for."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal, Protocol

import numpy as np
from numpy.typing import NDArray

from nfrx.errors import InputError
from nfrx.numeric import Complex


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
class Squeezed:
    """An array without some of its axes of length 1."""

    whole: Stored
    kept: tuple[int, ...]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.whole.shape[axis] for axis in self.kept)

    @property
    def dtype(self) -> np.dtype[Any]:
        return self.whole.dtype

    def __getitem__(self, index: Any) -> NDArray[Any]:
        by_axis = dict(zip(self.kept, index, strict=True))
        return self.whole[tuple(by_axis.get(axis, 0) for axis in range(len(self.whole.shape)))]
