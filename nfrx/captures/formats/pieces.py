"""A capture that lies in its files as pieces, with headers and gaps between them."""

from bisect import bisect_right
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from nfrx.captures.capture import Stretch
from nfrx.captures.formats.datatypes import Datatype
from nfrx.captures.storage.stored import DiskArray
from nfrx.numeric import Complex


class Piece(NamedTuple):
    position: int  # of its first sample, counting lost ones too
    stored: DiskArray  # time × channels × parts; or with `by_channel`, channels first
    broken: bool = False  # the stream broke just before, even if the position runs on
    by_channel: bool = False
    rotation: complex = 1  # that its samples are multiplied by

    @property
    def length(self) -> int:
        return self.stored.shape[self.by_channel]


def stretches_of(pieces: list[Piece]) -> list[Stretch]:
    stretches: list[Stretch] = []
    for piece in pieces:
        if not stretches or piece.broken or piece.position != sum(stretches[-1]):
            stretches.append(Stretch(piece.position, 0))
        stretches[-1] = Stretch(stretches[-1].position, stretches[-1].length + piece.length)
    return stretches


def reader_of(pieces: list[Piece], datatype: Datatype) -> Callable[[int, int], Complex]:
    """A capture's `read`."""
    starts = [piece.position for piece in pieces]

    def read(position: int, count: int) -> Complex:
        parts, index = [], bisect_right(starts, position) - 1
        while count > 0:
            piece, index = pieces[index], index + 1
            span = slice(position - piece.position, position - piece.position + count)
            part = (
                datatype.decode(piece.stored[:, span]).T
                if piece.by_channel
                else datatype.decode(piece.stored[span])
            )
            parts.append(part if piece.rotation == 1 else part * piece.rotation)
            position, count = position + len(part), count - len(part)
        return np.concatenate(parts).T

    return read


def retune_warning(name: object) -> dict[str, str]:
    return {"retunes": f"{name} changes carrier; paths are right only at array.carrier_hz"}
