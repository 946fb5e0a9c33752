"""SigMF's 28 sample types, which also name the types of headerless files and streams."""

import re
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from nfrx.errors import InputError
from nfrx.numeric import Complex

_NAME = re.compile(r"([rc])(?:(f32|f64|[iu]16|[iu]32)_(le|be)|([iu]8)(?:_le|_be)?)")


@dataclass(frozen=True)
class Datatype:
    """Integers are scaled to [−1, 1), and unsigned ones are offset by half their range."""

    name: str
    part: np.dtype[Any]  # of I or Q alone
    parts: int

    @classmethod
    def parse(cls, name: str) -> Self:
        found = _NAME.fullmatch(name.strip().lower())
        if found is None:
            raise InputError(
                f"{name!r:.40} is not a SigMF datatype; write c or r, then f32, f64, i32, i16, u32 "
                "or u16 with _le or _be, or i8 or u8, as in cf32_le or ci16_le"
            )
        code = found[2] or found[4]
        part = np.dtype(f"{'>' if found[3] == 'be' else '<'}{code[0]}{int(code[1:]) // 8}")
        return cls(found[0], part, 2 if found[1] == "c" else 1)

    @property
    def size(self) -> int:
        """Bytes in one sample."""
        return self.parts * self.part.itemsize

    @property
    def rails(self) -> tuple[float, float] | None:
        return None if self.part.kind == "f" else (-1.0, 1 - 2.0 ** (1 - 8 * self.part.itemsize))

    def decode(self, raw: NDArray[Any]) -> Complex:
        """Samples from an array whose last axis holds the parts of each."""
        values = raw.astype(np.result_type(self.part, np.float32), order="C")
        if self.part.kind != "f":
            values *= 2.0 ** (1 - 8 * self.part.itemsize)
            values -= self.part.kind == "u"
        whole = np.result_type(values.dtype, np.complex64)
        return (values.view(whole) if self.parts == 2 else values.astype(whole))[..., 0]
