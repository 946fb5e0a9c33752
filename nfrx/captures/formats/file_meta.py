"""GNU Radio's File Meta Sink: segments, each described by two PMT dictionaries."""

from pathlib import Path
from typing import Any, BinaryIO

from nfrx.captures.capture import Capture
from nfrx.captures.formats.datatypes import Datatype
from nfrx.captures.formats.pieces import Piece, reader_of, stretches_of
from nfrx.captures.formats.stored import DiskArray
from nfrx.captures.live.pmt import Reader
from nfrx.errors import InputError
from nfrx.limits import MAX_ELEMENTS

MARK = b"\x09\x07\x02\x00"
MAX_HEADER_BYTES = 2**16
_PARTS = {0: "i8", 1: "i16_le", 2: "i32_le", 5: "f32_le", 6: "f64_le"}


def header_file(path: Path) -> Path | None:
    """Where the headers are: in NAME.hdr, or in the file itself. None for another format."""
    for candidate in (Path(f"{path}.hdr"), path):
        if candidate.is_file():
            with candidate.open("rb") as file:
                if (start := file.read(256)).startswith(MARK) and b"strt" in start:
                    return candidate
    return None


def open_file_meta(path: Path, headers: Path) -> Capture:
    """A jump in rx_time between segments is a gap."""
    size, inline, warnings = path.stat().st_size, headers == path, dict[str, str]()
    pieces: list[Piece] = []
    with headers.open("rb") as file:
        first = last = _header(file, headers)
        datatype, channels = _sample_type(first, headers)
        offset = position = 0
        head: dict[Any, Any] | None = first
        while head is not None:
            if _sample_type(head, headers) != (datatype, channels):
                raise InputError(
                    f"the segments of {path} change their type; replay each part by itself"
                )
            offset = file.tell() if inline else offset
            # A sink that was killed has not gone back to write its last segment's size.
            is_last = not head["bytes"] and not _header_follows(file)
            held = size - offset if is_last else min(head["bytes"], size - offset)
            if held < head["bytes"] or held % head["size"]:
                warnings["cut_files"] = f"{path} is cut short; whole snapshots are used"
            lost = _lost(last, head) if pieces else 0
            if (retuned := head.get("rx_freq") != last.get("rx_freq")) and "rx_freq" in last:
                warnings["retunes"] = (
                    f"{path} changes carrier; paths are right only at array.carrier_hz"
                )
            position, first = position + max(lost, 0), first if pieces else head
            if (length := held // head["size"]) > 0:
                stored = DiskArray(path, offset, datatype.part, (length, channels, datatype.parts))
                pieces.append(Piece(position, stored, bool(lost or retuned)))
                position += length
            offset, last = offset + max(held, 0), head
            file.seek(offset if inline else file.tell())
            head = _header(file, headers) if offset < size and _header_follows(file) else None
    if offset < size:
        warnings["cut_files"] = (
            f"the last {size - offset:,} bytes of {path} have no header, and are left out"
        )
    if position >= 2**62:
        raise InputError(f"{headers} is damaged: its times are too far apart")
    return Capture(
        "GNU Radio File Meta Sink",
        datatype.name,
        channels,
        stretches_of(pieces),
        reader_of(pieces, datatype),
        real=datatype.parts == 1,
        rails=datatype.rails,
        carrier_hz=_positive(first.get("rx_freq")),
        sample_rate_hz=_positive(first.get("rx_rate")),
        warnings=warnings,
        files=[*{path, headers}],
    )


def _header_follows(file: BinaryIO) -> bool:
    start = file.read(len(MARK))
    file.seek(-len(start), 1)
    return start == MARK


def _header(file: BinaryIO, name: Path) -> dict[Any, Any]:
    """Both dictionaries as one. The file is left just past them."""
    start, reader = file.tell(), Reader(file.read(MAX_HEADER_BYTES))
    try:
        head = _entries(reader.value())
        sizes = [head.get(key) for key in ("strt", "bytes", "size")]
        if (
            all(type(n) is int and 0 <= n < 2**62 for n in sizes)
            and head["strt"] >= reader.offset
            and head["size"]
        ):
            extra = _entries(reader.value()) if head["strt"] > reader.offset else {}
            file.seek(start + min(head["strt"], 2**40))
            return extra | head
    except InputError:
        pass
    raise InputError(f"{name} is cut short or damaged: the header at byte {start:,} cannot be read")


def _entries(chain: Any) -> dict[Any, Any]:
    pairs = chain if type(chain) is tuple else ()
    return {pair[0]: pair[1] for pair in pairs if type(pair) is tuple and len(pair) > 1}


def _sample_type(head: dict[Any, Any], name: Path) -> tuple[Datatype, int]:
    if (part := _PARTS.get(head.get("type", -1))) is not None:
        datatype = Datatype.parse(("c" if head.get("cplx") else "r") + part)
        channels, spare = divmod(head["size"], datatype.size)
        if not spare and channels <= MAX_ELEMENTS:
            return datatype, channels
    raise InputError(f"{name} names a sample type that nfrx does not read; save complex floats")


def _lost(before: dict[Any, Any], after: dict[Any, Any]) -> int:
    match before.get("rx_time"), after.get("rx_time"), _positive(before.get("rx_rate")):
        case (int(s0), float(f0)), (int(s1), float(f1)), float(rate_hz) if abs(f1 - f0) < 1e9:
            lost = round((s1 - s0 + f1 - f0) * rate_hz) - before["bytes"] // before["size"]
            return int(lost) if abs(lost) > 1 else 0
    return 0


def _positive(value: Any) -> float | None:
    return float(value) if type(value) in (int, float) and 1 < value < 1e15 else None
