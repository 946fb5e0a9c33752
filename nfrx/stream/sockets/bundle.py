"""Several messages in one frame, field by field. Only one launcher's own processes speak this.

A field that the messages share is sent once, and arrays of one shape as one stack. That costs a
fraction of a frame each, and the same fields arrive as over the wire format.
"""

from collections.abc import Iterable, Iterator
from dataclasses import is_dataclass
from itertools import groupby, repeat
from operator import attrgetter, itemgetter
from typing import Any

import msgpack
import numpy as np

from nfrx.stream.envelope import Message
from nfrx.stream.sockets.wire import (
    FrameError,
    as_plain,
    pack_array,
    pack_value,
    unpack_array,
    unpack_value,
)

SAME, STACKED, PLAIN, MIXED = range(4)
LARGE_BYTES = 2**17  # such a message gains nothing from company
_FORM, _FIELDS, _TYPE = (
    attrgetter("shape", "dtype"),
    attrgetter("__dict__"),
    attrgetter("__class__"),
)


def pack(messages: Iterable[Message]) -> Iterator[bytes]:
    """One frame for each run of messages of one type."""
    for cls, group in groupby(messages, _TYPE):
        names, rows = ("slot", "time", *cls.payload()), list(map(_FIELDS, group))
        size = sum([x.nbytes for x in rows[0].values() if type(x) is np.ndarray])
        for run in ([row] for row in rows) if size > LARGE_BYTES else [rows]:
            columns = map(_column, zip(*map(itemgetter(*names), run), strict=True))
            content = cls.kind, len(run), dict(zip(names, columns, strict=True))
            yield msgpack.packb(content, default=as_plain, buf_size=2**14)


def _column(values: tuple[Any, ...]) -> tuple[int, Any]:
    if len(set(map(id, values))) == 1:
        return SAME, None if values[0] is None else pack_value(values[0])
    types = set(map(type, values))
    if types == {np.ndarray} and values[0].ndim and len(set(map(_FORM, values))) == 1:
        return STACKED, pack_array(np.array(values))
    if any(issubclass(kind, np.ndarray) or is_dataclass(kind) for kind in types):
        return MIXED, list(map(pack_value, values))
    return PLAIN, values


def unpack(frame: bytes, kinds: dict[str, type[Message]]) -> list[Message]:
    """The messages in a frame, which must be of one of `kinds`."""
    try:
        kind, count, packed = msgpack.unpackb(frame, strict_map_key=False)
        cls = kinds[kind]
        names = [name for name in ("slot", "time", *cls.payload()) if name in packed]
        rows = zip(*[_values(count, *packed[name]) for name in names], strict=True)
        return [cls.received(dict(zip(names, row, strict=True))) for row in rows]
    except Exception as error:  # msgpack raises many types
        raise FrameError(f"it is no bundle of {' or '.join(kinds)}: {error}") from None


def _values(count: int, form: int, content: Any) -> Iterable[Any]:
    if form == SAME:
        return repeat(content and unpack_value(content), count)
    if form == STACKED:
        return unpack_array(content)
    return map(unpack_value, content) if form == MIXED else iter(content)
