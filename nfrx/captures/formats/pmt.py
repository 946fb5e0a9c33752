"""GNU Radio's serialised polymorphic types (PMTs), as they appear in stream tags."""

import struct
from typing import Any

from nfrx.stream.sockets.wire import FrameError

MAX_DEPTH = 64
_CONSTANTS = {0x00: True, 0x01: False, 0x06: None}
_SCALARS = {0x03: ">i", 0x0D: ">q", 0x0B: ">Q", 0x04: ">d"}
_SYMBOL, _COMPLEX, _UNIFORM = 0x02, 0x05, 0x0A
_PAIRS, _SEQUENCES = (0x07, 0x09), (0x08, 0x0C)
_ITEM_BYTES = (1, 1, 2, 2, 4, 4, 8, 8, 4, 8, 8, 16)  # u8 s8 u16 s16 u32 s32 u64 s64 f32 f64 c32 c64


class Reader:
    """Walks a frame. Nothing gives a header's length, so every value in it must be read."""

    def __init__(self, data: bytes) -> None:
        self._data, self.offset = data, 0

    def take(self, size: int) -> bytes:
        if size > len(self._data) - self.offset:
            raise FrameError("its tags are cut short")
        self.offset += size
        return self._data[self.offset - size : self.offset]

    def unpack(self, layout: str) -> tuple[Any, ...]:
        return struct.unpack(layout, self.take(struct.calcsize(layout)))

    def value(self, depth: int = 0) -> Any:
        """The next PMT. Sequences and chains of pairs become tuples; uniform vectors stay bytes."""
        if depth > MAX_DEPTH:
            raise FrameError("its tags are nested too deeply")
        code, chain = self.take(1)[0], []
        while code in _PAIRS:  # a long list or dict is a chain, not a nest
            chain.append(self.value(depth + 1))
            code = self.take(1)[0]
        last = self._body(code, depth)
        return (*chain, last) if chain else last

    def _body(self, code: int, depth: int) -> Any:
        if code in _CONSTANTS:
            return _CONSTANTS[code]
        if code in _SCALARS:
            return self.unpack(_SCALARS[code])[0]
        if code == _SYMBOL:
            return self.take(*self.unpack(">H")).decode(errors="replace")
        if code == _COMPLEX:
            return complex(*self.unpack(">dd"))
        if code in _SEQUENCES:
            return tuple(self.value(depth + 1) for _ in range(*self.unpack(">I")))
        if code == _UNIFORM:
            subtype, count, padding = self.unpack(">BIB")
            if subtype < len(_ITEM_BYTES):
                self.take(padding)
                return self.take(count * _ITEM_BYTES[subtype])
        raise FrameError(f"its tags hold an unknown PMT type, {code:#04x}")
