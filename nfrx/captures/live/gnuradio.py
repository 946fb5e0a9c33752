"""The messages of GNU Radio's ZMQ PUSH and PUB sinks, with or without tags."""

from collections import deque
from itertools import groupby, pairwise
from typing import Any, NamedTuple

import numpy as np

from nfrx.captures.formats.datatypes import Datatype
from nfrx.captures.formats.pmt import Reader
from nfrx.captures.slots import Chunk
from nfrx.limits import MAX_MESSAGE_BYTES
from nfrx.stream.sockets.wire import FrameError

_TAGGED = b"\xf0\x5f\x01"  # 0x5FF0, and version 1
_MAX_INDEX = 2**56
_OLD_PDUS = (
    "note: GNU Radio from 3.9.0 to 3.10.4 swaps I and Q in a PDU, which mirrors every "
    "angle. Use 3.10.5 or later, or set source.swap_iq=true"
)


class Tag(NamedTuple):
    item: int
    key: Any
    value: Any


def read_header(frame: bytes) -> tuple[int, list[Tag], int]:
    """The index of a tagged message's first item, its tags, and where its samples begin."""
    reader = Reader(frame)
    _, first, count = reader.unpack("<3sQQ")
    if first > _MAX_INDEX:
        raise FrameError("its header is not GNU Radio's")
    tags = []
    for _ in range(count):
        [item], key, value = reader.unpack("<Q"), reader.value(), reader.value()
        reader.value()  # the block that made it
        tags.append(Tag(item, key, value))
    return first, tags, reader.offset


def _in_message(frame: bytes) -> bytes | None:
    """The big-endian complex samples of a PDU, if the frame is one, as message sinks send them."""
    if not frame.startswith((b"\x07\x06\x0a", b"\x07\x09\x07", b"\x07\x07\x07")):
        return None
    reader = Reader(frame)
    try:
        reader.take(1)
        reader.value()
        is_complex = frame[reader.offset : reader.offset + 2] == b"\x0a\x0a"
        samples = reader.value()
    except FrameError:
        return None
    if reader.offset == len(frame) and not is_complex:
        raise FrameError("it is a message sink's, and holds no complex vector; use a stream sink")
    return samples if reader.offset == len(frame) else None


class GnuRadioStream:
    """Turns messages into chunks, and finds both kinds of loss.

    A ZeroMQ drop makes the item index jump. A radio overflow leaves the index unbroken, and shows
    only as an rx_time that disagrees with the number of samples.
    """

    def __init__(self, channels: int, datatype: Datatype, rate_hz: float | None = None) -> None:
        """`rate_hz` wins over rx_rate, which is the radio's, and knows of no decimator."""
        self._channels, self._datatype = channels, datatype
        self.tagged: bool | None = None
        self.retunes = 0
        self._next = self._lost = 0
        self._given_hz, self._rate_hz, self.carrier_hz = rate_hz, rate_hz or 0.0, 0.0
        self.notes: list[str] = []
        self._first: int | None = None  # the first item that was seen
        self._last = 0, 0  # the last message's first item, and its bytes of samples
        self._lengths: deque[float] = deque(maxlen=3)  # of a vector, by the latest messages
        self._clock: tuple[int, int, float] | None = None  # item, whole seconds, fraction

    def chunks(self, frame: bytes) -> list[Chunk]:
        """A message's samples, split wherever a tag shows a break."""
        if len(frame) > MAX_MESSAGE_BYTES:
            raise FrameError("it is too large: the limit is 64 MiB", "oversize_frames")
        if (carried := _in_message(frame)) is not None:
            frame, self._datatype = carried, Datatype.parse("cf32_be")
            if self._first is None:
                self.notes.append(_OLD_PDUS)
        item_bytes = self._channels * self._datatype.size
        first, tags, offset = self._header(frame, item_bytes)
        items, spare = divmod(len(frame) - offset, item_bytes)
        if spare:
            raise FrameError(
                f"its {len(frame) - offset:,} bytes are not whole vectors of {self._channels} × "
                f"{self._datatype.name}; the sink's vector length must equal the channels, "
                "which array.elements or source.weights sets"
            )
        if offset:
            self._check_length(first, len(frame) - offset)
        self._first = first if self._first is None else self._first
        self.tagged, self._next = offset > 0, first + items
        raw = np.frombuffer(frame, self._datatype.part, offset=offset)
        samples = self._datatype.decode(raw.reshape(items, self._channels, self._datatype.parts)).T

        cuts = {0: (self._lost, False)}
        inside = sorted(
            (tag for tag in tags if 0 <= tag.item - first < items), key=lambda t: t.item
        )
        for item, same in groupby(inside, key=lambda tag: tag.item):
            if self._breaks(item, {tag.key: tag.value for tag in same}):
                cuts[item - first] = self._lost, True
        return [
            Chunk(
                samples[:, start:stop],
                first + start + cuts[start][0],
                broken=cuts[start][1],
                sample_rate_hz=self._rate_hz or None,
            )
            for start, stop in pairwise([*cuts, items])
        ]

    def _check_length(self, first: int, size: int) -> None:
        """The item index shows the sink's vector length. A longer step may also be a drop."""
        (before, before_size), self._last = self._last, (first, size)
        if first > before and before_size:
            self._lengths.append(before_size / self._datatype.size / (first - before))
            length = self._lengths[-1]
            steady = self._lengths.count(length) == 3 or length > self._channels
            if steady and length.is_integer() and length != self._channels:
                raise FrameError(
                    f"the sink's vector length is {length:.0f}, where {self._channels} channels "
                    "were expected; set array.elements, source.weights or source.dtype to match",
                    "wrong_shape_frames",
                )

    def _header(self, frame: bytes, item_bytes: int) -> tuple[int, list[Tag], int]:
        if frame.startswith(_TAGGED):
            try:
                header = read_header(frame)
                leaves_whole_items = (len(frame) - header[2]) % item_bytes == 0
                if self.tagged or len(frame) % item_bytes or leaves_whole_items:
                    return header
            except FrameError:  # plain samples can begin with those bytes by chance
                if self.tagged or len(frame) % item_bytes:
                    raise
        return self._next, [], 0

    def _breaks(self, item: int, tags: dict[Any, Any]) -> bool:
        """Whether UHD's tags at this item show a retune or an overflow."""
        # UHD tags only its start and its events, so a first tag in mid-stream is an event.
        broken = self._clock is None and "rx_time" in tags and item > (self._first or 0)
        match tags.get("rx_freq"):
            case float(hz) | int(hz) if hz > 0:
                retuned, self.carrier_hz = self.carrier_hz not in (0, hz), hz
                broken, self.retunes = broken or retuned, self.retunes + retuned
        match tags.get("rx_time"), self._clock:
            case (int(seconds), float(fraction)), before if abs(fraction) < 1e9:
                if before is not None and item > before[0]:
                    elapsed_s = seconds - before[1] + (fraction - before[2])
                    lost = round(elapsed_s * self._rate_hz) - (item - before[0])
                    broken |= lost != 0  # with no rx_rate, any new time may hide a loss
                    if lost >= item - before[0] and not self._given_hz and not self._lost:
                        self.notes.append(
                            "note: by rx_rate, more samples were lost than came. Behind a "
                            "decimator "
                            "that count is too high; give the stream's own source.sample_rate_hz"
                        )
                    self._lost = min(self._lost + max(lost, 0), _MAX_INDEX)
                self._clock = item, seconds, fraction
        match tags.get("rx_rate"):
            case float(hz) | int(hz) if 0 < hz < 1e15:
                self._rate_hz = self._given_hz or hz
        return broken
