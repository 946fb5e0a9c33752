"""KrakenSDR's frames: a header of 1,024 bytes, and then one whole channel after another."""

import mmap
import struct
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from nfrx.captures.capture import Capture
from nfrx.captures.formats.datatypes import Datatype
from nfrx.captures.formats.pieces import Piece, reader_of, retune_warning, stretches_of
from nfrx.captures.storage.stored import DiskArray
from nfrx.errors import InputError
from nfrx.limits import MAX_ELEMENTS
from nfrx.text import counted

SYNC, HEADER_BYTES = struct.pack("<I", 0x2BF7B95A), 1024
_LAYOUT = struct.Struct("<4xI20xI8xQ8xQI16xI16xI128xII4xI")
_DATA, _EMPTY_KINDS = 0, (1, 4)
_DATATYPE = Datatype.parse("cf32_le")


class _Header(NamedTuple):
    kind: int
    channels: int
    carrier_hz: int
    sample_rate_hz: int
    length: int
    number: int
    overdriven: int  # a bit for each channel
    delays_aligned: int
    phases_aligned: int
    noise_source_on: int


def open_kraken(paths: list[Path]) -> Capture:
    """The data frames of these files, one after another in time."""
    warnings: dict[str, str] = {}
    frames = [frame for path in paths for frame in _frames(path, warnings)]
    data = [
        (head, stored)
        for head, stored in frames
        if head.kind == _DATA and not head.noise_source_on and head.length
    ]
    usable = [
        (head, stored) for head, stored in data if head.delays_aligned and head.phases_aligned
    ]
    if not usable:
        raise InputError(
            f"{paths[0]} holds no whole KrakenSDR data frame with delay and phase aligned; record "
            "once the receiver has finished calibrating"
        )
    if len(usable) < len(data):
        left = counted(len(data) - len(usable), "frame")
        warnings["unaligned_frames"] = f"{left} left out, since delay or phase was not yet aligned"
    if overdriven := sum(bool(head.overdriven) for head, _ in usable):
        warnings["overdriven_frames"] = (
            f"the receiver flags an overdriven ADC in {counted(overdriven, 'frame')}, whose angles "
            "may be wrong; lower its gain"
        )
    first = last = usable[0][0]
    pieces: list[Piece] = []
    for head, stored in usable:
        if (head.channels, head.sample_rate_hz) != (first.channels, first.sample_rate_hz):
            raise InputError(
                f"the frames of {paths[0]} change their channels or rate; replay each part by "
                "itself"
            )
        if head.carrier_hz != first.carrier_hz:
            warnings |= retune_warning(paths[0])
        missed = head.number - last.number - 1 if pieces else 0
        position = (
            pieces[-1].position + pieces[-1].length + max(missed, 0) * head.length if pieces else 0
        )
        pieces.append(
            Piece(
                position, stored, missed != 0 or head.carrier_hz != last.carrier_hz, by_channel=True
            )
        )
        last = head
    if pieces[-1].position >= 2**62:
        raise InputError(f"{paths[0]} is damaged: its frame numbers are too large")
    return Capture(
        "KrakenSDR frames",
        _DATATYPE.name,
        first.channels,
        stretches_of(pieces),
        reader_of(pieces, _DATATYPE),
        is_clockwise=True,
        carrier_hz=float(first.carrier_hz) or None,
        sample_rate_hz=float(first.sample_rate_hz) or None,
        warnings=warnings,
        files=paths,
    )


def _frames(path: Path, warnings: dict[str, str]) -> Iterator[tuple[_Header, DiskArray]]:
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
        start = 0
        while start >= 0:
            head = None
            if start + HEADER_BYTES <= len(content):
                head = _Header(*_LAYOUT.unpack_from(content, start))
                length = 0 if head.kind in _EMPTY_KINDS else head.length
                stored = DiskArray(
                    path, start + HEADER_BYTES, _DATATYPE.part, (head.channels, length, 2)
                )
            if (
                head is None
                or stored.end > len(content)
                or (length and not 0 < head.channels <= MAX_ELEMENTS)
            ):
                warnings["cut_files"] = f"{path} is cut short or damaged; its whole frames are used"
                return
            yield head, stored
            start = content.find(SYNC, stored.end)  # its recorder leaves spare bytes after a frame
