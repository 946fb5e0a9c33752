"""The wire format, version 1: one ZeroMQ frame is one msgpack map. Nothing is pickled."""

import math
from dataclasses import is_dataclass
from typing import Any

import msgpack
import numpy as np
from numpy.typing import NDArray

from nfrx.errors import InputError
from nfrx.limits import MAX_MESSAGE_BYTES
from nfrx.stream.envelope import END, End, Message

VERSION = 1
_CODES = ["c8", "c16", "f2", "f4", "f8", "i1", "i2", "i4", "i8", "u1", "u2", "u4", "u8", "b1"]
_DTYPES = {mark + code: np.dtype("<" + code) for code in _CODES for mark in "<|"}
_NAMES = {dtype: dtype.str for dtype in _DTYPES.values()}


class FrameError(InputError):
    """A frame that cannot be used. `cause` is a short name to count it under."""

    def __init__(self, message: str, cause: str = "bad_frames") -> None:
        super().__init__(message)
        self.cause = cause


def encode(message: Message) -> bytes:
    """The frame for a message. Fields that are None are left out, unless they have no default."""
    meta, arrays, values = {}, {}, message.__dict__
    for name, optional in message.payload().items():
        value = values[name]
        if isinstance(value, np.ndarray):
            arrays[name] = pack_array(value)
        elif is_dataclass(value):
            meta[name] = _nested(value)
        elif value is not None or not optional:
            meta[name] = value
    frame = {
        "v": VERSION,
        "kind": message.kind,
        "slot": message.slot,
        "meta": meta,
        "arrays": arrays,
    }
    if message.time is not None:
        frame["time"] = message.time
    packed: bytes = msgpack.packb(frame, default=as_plain, buf_size=4096)
    return packed


def decode(
    frame: bytes, kinds: dict[str, type[Message]], limit_bytes: int = MAX_MESSAGE_BYTES
) -> Message:
    """The message in a frame, which must be of one of `kinds`. Unknown keys are ignored."""
    top = _unpack(frame, limit_bytes)
    kind, slot, time = top.get("kind"), top.get("slot"), top.get("time")
    cls = kinds.get(kind) if isinstance(kind, str) else None
    if cls is None:
        raise FrameError(f"its kind is {kind!r:.40}, where {' or '.join(kinds)} was expected")
    if cls is End:
        slot = END
    elif type(slot) is not int or not 0 <= slot <= END:
        raise FrameError(f'its "slot" must be a whole number from 0 up, not {slot!r:.40}')
    if time is not None and not (type(time) in (int, float) and math.isfinite(time)):
        raise FrameError(f'its "time" must be Unix seconds, not {time!r:.40}')
    meta, arrays = top.get("meta") or {}, top.get("arrays") or {}
    if type(meta) is not dict or type(arrays) is not dict:
        raise FrameError('its "meta" and "arrays" must be maps')
    values = {}
    for name in cls.payload():
        if name in arrays:
            values[name] = unpack_array(arrays[name])
        elif name in meta and (name not in cls.shapes or meta[name] is None):
            values[name] = _unnested(meta[name])
    try:
        return cls(slot=slot, time=time, **values)
    except TypeError:
        absent = ", ".join(
            name for name, spare in cls.payload().items() if not spare and name not in values
        )
        raise FrameError(f"it lacks {absent or 'a usable value'}") from None
    except ValueError as error:
        raise FrameError(str(error)) from None


def pack_value(value: Any) -> tuple[bool, Any]:
    """Any field: whether it is an array, and what msgpack can take."""
    if isinstance(value, np.ndarray):
        return True, pack_array(value)
    return False, _nested(value) if is_dataclass(value) else value


def unpack_value(packed: tuple[bool, Any]) -> Any:
    return unpack_array(packed[1]) if packed[0] else _unnested(packed[1])


def _nested(value: Any) -> dict[str, Any]:
    """A dataclass inside a message: its plain fields, and its arrays under "arrays"."""
    fields = {key: item for key, item in vars(value).items() if item is not None}
    arrays = {key: pack_array(x) for key, x in fields.items() if isinstance(x, np.ndarray)}
    return {
        "v": VERSION,
        "meta": {key: fields[key] for key in fields.keys() - arrays},
        "arrays": arrays,
    }


def _unnested(value: Any) -> Any:
    if type(value) is not dict or value.keys() != {"v", "meta", "arrays"}:
        return value
    if type(value["meta"]) is not dict or type(value["arrays"]) is not dict:
        raise FrameError('its "meta" and "arrays" must be maps')
    return value["meta"] | {key: unpack_array(packed) for key, packed in value["arrays"].items()}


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


def as_plain(value: object) -> object:
    if isinstance(value, np.generic):
        return value.item()
    raise TypeError(f"a {type(value).__name__} cannot be sent; use arrays and plain values")
