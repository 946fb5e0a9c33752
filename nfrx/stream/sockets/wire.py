"""The wire format, version 1: one ZeroMQ frame is one msgpack map. Nothing is pickled."""

import math
from dataclasses import is_dataclass
from typing import Any

import msgpack
import numpy as np
from numpy.typing import NDArray

from nfrx.batch import Batch, Item
from nfrx.envelope import END, Ack, Changes, End, Message, Skip
from nfrx.errors import InputError
from nfrx.limits import MAX_MESSAGE_BYTES
from nfrx.numeric import is_shared

VERSION = 1
MAX_FRAME_BYTES = 4 * MAX_MESSAGE_BYTES  # on an edge; Ĥ in double precision is twice a slot's size
_CODES = ["c8", "c16", "f2", "f4", "f8", "i1", "i2", "i4", "i8", "u1", "u2", "u4", "u8", "b1"]
_DTYPES = {mark + code: np.dtype("<" + code) for code in _CODES for mark in "<|"}
_NAMES = {dtype: dtype.str for dtype in _DTYPES.values()}


class FrameError(InputError):
    """A frame that cannot be used. `cause` is a short name to count it under."""

    def __init__(self, message: str, cause: str = "bad_frames") -> None:
        super().__init__(message)
        self.cause = cause


def encode(message: Message | Batch[Any], changes: Changes | None = None) -> bytes:
    """The frame for a message. Fields that are None are left out, unless they have no default.

    A batch's frame has its columns as the fields, and a "count". Only a launcher's own processes
    send each other those.
    """
    if isinstance(message, Batch):
        cls, values, head = message.message_type, message.columns, _head_of(message)
    else:
        cls, values, head = type(message), vars(message), {"slot": message.slot}
    meta, arrays, optional = {}, {}, cls.payload()
    for name in filter(values.__contains__, optional):
        if isinstance(value := values[name], np.ndarray):
            is_one = "count" in head and name not in cls.steady and is_shared(value)
            arrays[name] = pack_array(value[:1] if is_one and value.ndim > 1 else value)
        elif value is not None or not optional[name]:
            meta[name] = value
    frame = {"v": VERSION, "kind": cls.kind, **head, "meta": meta, "arrays": arrays}
    if changes:
        frame["changes"] = changes
    if message.time is not None:
        frame["time"] = message.time
    packed: bytes = msgpack.packb(frame, default=_as_plain, buf_size=4096)
    return packed


def _head_of(batch: Batch[Any]) -> dict[str, Any]:
    return {"slot": batch.slots.start, "count": len(batch)}


def decode(frame: bytes, kinds: dict[str, type[Message]]) -> Message:
    """The message in a frame, which must be of one of `kinds`. Unknown keys are ignored."""
    message = _decoded(_unpack(frame, MAX_MESSAGE_BYTES), kinds, None)
    assert isinstance(message, Message)
    return message


def decode_item(frame: bytes, kinds: dict[str, type[Message]], is_private: bool) -> Item | Ack:
    """As `decode`, for an edge: data become a batch, with the changes that hold for it."""
    top = _unpack(frame, MAX_FRAME_BYTES)
    found = _decoded(top, kinds, top.get("count") if is_private else None)
    if isinstance(found, Skip | End | Ack):
        return found
    batch = found if isinstance(found, Batch) else Batch.of(found)
    batch.changes = top["changes"] if type(top.get("changes")) is dict else None
    return batch


def _decoded(
    top: dict[Any, Any], kinds: dict[str, type[Message]], count: int | None
) -> Message | Batch[Any]:
    kind, slot, time = top.get("kind"), top.get("slot"), top.get("time")
    cls = kinds.get(kind) if isinstance(kind, str) else None
    if cls is None:
        raise FrameError(f"its kind is {kind!r:.40}, where {' or '.join(kinds)} was expected")
    if cls is End:
        slot = END
    elif type(slot) is not int or not 0 <= slot <= END:
        raise FrameError(f'its "slot" must be a whole number from 0 up, not {slot!r:.40}')
    if not count and time is not None and not (type(time) in (int, float) and math.isfinite(time)):
        raise FrameError(f'its "time" must be Unix seconds, not {time!r:.40}')
    meta, arrays = top.get("meta") or {}, top.get("arrays") or {}
    if type(meta) is not dict or type(arrays) is not dict:
        raise FrameError('its "meta" and "arrays" must be maps')
    values: dict[str, Any] = {
        name: unpack_array(arrays[name]) for name in cls.payload() if name in arrays
    }
    try:
        for name in (cls.payload().keys() & meta.keys()) - values.keys():
            value, record = meta[name], cls.nested.get(name, dict)
            if count and type(value) is list and dict in map(type, value):
                values[name] = [_unnested(item, record) for item in value]
            elif name not in cls.shapes or value is None:
                values[name] = _unnested(value, record)
        if not count:
            return cls(slot=slot, time=time, **values)
        batch = Batch(cls, range(slot, slot + count), **values)
        batch.time = time
        return batch
    except TypeError:
        absent = ", ".join(
            name for name, spare in cls.payload().items() if not spare and name not in values
        )
        raise FrameError(f"it lacks {absent or 'a usable value'}") from None
    except ValueError as error:
        raise FrameError(str(error)) from None


def _nested(value: Any) -> dict[str, Any]:
    """A dataclass inside a message: its plain fields, and its arrays under "arrays"."""
    fields = {key: item for key, item in vars(value).items() if item is not None}
    arrays = {key: pack_array(x) for key, x in fields.items() if isinstance(x, np.ndarray)}
    return {
        "v": VERSION,
        "meta": {key: fields[key] for key in fields.keys() - arrays},
        "arrays": arrays,
    }


def _unnested(value: Any, record: type) -> Any:
    if type(value) is dict and value.keys() == {"v", "array"}:
        return unpack_array(value["array"])
    if type(value) is not dict or value.keys() != {"v", "meta", "arrays"}:
        return value
    if type(value["meta"]) is not dict or type(value["arrays"]) is not dict:
        raise FrameError('its "meta" and "arrays" must be maps')
    arrays = {key: unpack_array(packed) for key, packed in value["arrays"].items()}
    return record(**value["meta"], **arrays)


def pack_array(array: NDArray[Any]) -> dict[str, Any]:
    """An array as a map of its little-endian dtype, its shape, and its bytes in C order."""
    if (name := _NAMES.get(array.dtype)) is not None:
        return {"dtype": name, "shape": array.shape, "data": array.tobytes()}
    if array.dtype.newbyteorder("<") not in _NAMES:
        raise TypeError(f"an array of {array.dtype} cannot be sent; use numbers")
    return pack_array(array.astype(array.dtype.newbyteorder("<")))


def unpack_array(packed: Any) -> NDArray[Any]:
    """The read-only array that `pack_array` packed."""
    try:
        shape, data = packed["shape"], packed["data"]
        if type(shape) is list and type(data) is bytes and -1 not in shape:
            array: NDArray[Any] = np.ndarray(shape, _DTYPES[packed["dtype"]], data)
            if array.nbytes == len(data):
                return array
    except (TypeError, ValueError, KeyError, IndexError, OverflowError):
        pass
    raise FrameError(
        'an array needs a little-endian "dtype" such as "<c8", a "shape", and binary "data" of '
        "just that size"
    )


def _unpack(frame: bytes, limit_bytes: int) -> dict[Any, Any]:
    if len(frame) > limit_bytes:
        raise FrameError(
            f"it is too large: {len(frame):,} bytes, where the limit is {limit_bytes >> 20} MiB",
            "oversize_frames",
        )
    try:
        top = msgpack.unpackb(frame, strict_map_key=False, max_array_len=2**16, max_map_len=2**12)
    except Exception:  # msgpack raises many types
        top = None
    if type(top) is not dict:
        raise FrameError("it is not a msgpack map")
    if type(version := top.get("v")) is not int or version != VERSION:
        raise FrameError(
            f'its version ("v") is {version!r:.40}, and this nfrx reads version {VERSION}',
            "wrong_version_frames",
        )
    return top


def _as_plain(value: object) -> object:
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, np.ndarray):  # in a list, as a batch holds arrays that have no axes
        return {"v": VERSION, "array": pack_array(value)}
    if is_dataclass(value):
        return _nested(value)
    raise TypeError(f"a {type(value).__name__} cannot be sent; use arrays and plain values")
