"""GNU Radio's File Meta Sink: segments, each described by two PMT dictionaries."""

from collections import Counter
from collections.abc import Iterator
from fractions import Fraction
from itertools import pairwise
from pathlib import Path
from typing import Any, BinaryIO

from nfrx.captures.capture import Capture
from nfrx.captures.formats.datatypes import Datatype
from nfrx.captures.formats.pieces import Piece, reader_of, retune_warning, stretches_of
from nfrx.captures.formats.pmt import Reader
from nfrx.captures.storage.stored import DiskArray
from nfrx.errors import InputError
from nfrx.limits import MAX_ELEMENTS

MARKS = b"\x09\x07\x02\x00", b"\x07\x07\x02\x00"  # the second is GNU Radio's up to 3.8
MAX_HEADER_BYTES = 2**16
_PARTS = {0: "i8", 1: "i16_le", 2: "i32_le", 5: "f32_le", 6: "f64_le"}


def header_file(path: Path) -> Path | None:
    """Where the headers are: in NAME.hdr, or in the file itself. None for another format."""
    for candidate in (Path(f"{path}.hdr"), path):
        if candidate.is_file():
            with candidate.open("rb") as file:
                if (start := file.read(256)).startswith(MARKS) and b"strt" in start:
                    return candidate
    return None


def open_file_meta(path: Path, headers: Path) -> Capture:
    """A jump in rx_time between segments is a gap."""
    size, inline, warnings = path.stat().st_size, headers == path, dict[str, str]()
    segments: list[tuple[dict[Any, Any], DiskArray]] = []
    with headers.open("rb") as file:
        first, offset = _header(file, headers), 0
        datatype, channels = _sample_type(first, headers)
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
            if (length := held // head["size"]) > 0:
                shape = length, channels, datatype.parts
                segments.append((head, DiskArray(path, offset, datatype.part, shape)))
            offset += max(held, 0)
            file.seek(offset if inline else file.tell())
            head = _header(file, headers) if offset < size and _header_follows(file) else None
    heads = [head for head, _ in segments] or [first]
    rate_hz, pieces, position = _clock_hz(heads), list[Piece](), 0
    losses = _losses(heads, rate_hz)
    for (head, stored), last, lost in zip(segments, [heads[0], *heads], losses, strict=False):
        if (retuned := head.get("rx_freq") != last.get("rx_freq")) and "rx_freq" in last:
            warnings |= retune_warning(path)
        pieces.append(Piece(position + max(lost, 0), stored, bool(lost or retuned)))
        position = pieces[-1].position + stored.shape[0]
    if rate_hz != _positive(heads[0].get("rx_rate")):
        warnings["relative_rate"] = (
            f"the times in {path} run at {rate_hz:,.0f} samples/s, and not at its rx_rate. That is "
            "taken as a Relative Rate, though an equal loss after every segment would look the same"
        )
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
        carrier_hz=_positive(heads[0].get("rx_freq")),
        sample_rate_hz=rate_hz,
        first_index=round((_time_s(heads[0]) or 0) * Fraction(rate_hz or 0)),
        warnings=warnings,
        files=[*{path, headers}],
    )


def _header_follows(file: BinaryIO) -> bool:
    start = file.read(len(MARKS[0]))
    file.seek(-len(start), 1)
    return start in MARKS


def _header(file: BinaryIO, name: Path) -> dict[Any, Any]:
    """Both dictionaries as one. The file is left just past them."""
    start, reader = file.tell(), Reader(file.read(MAX_HEADER_BYTES))
    try:
        head = _entries(reader.value())
        sizes = [head.get(key) for key in ("strt", "bytes", "size")]
        are_counts = all(type(n) is int and 0 <= n < 2**62 for n in sizes)
        if are_counts and head["strt"] >= reader.offset and head["size"]:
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


def _time_s(head: dict[Any, Any]) -> Fraction | None:
    match head.get("rx_time"):
        case (int(seconds), float(fraction)) if abs(fraction) < 1e9:
            return seconds + Fraction(fraction)
    return None


def _steps(heads: list[dict[Any, Any]]) -> Iterator[tuple[int, Fraction]]:
    """Each segment's items, and how far rx_time has gone on by the next."""
    for before, after in pairwise(heads):
        start, end = _time_s(before), _time_s(after)
        yield (
            before["bytes"] // before["size"],
            Fraction() if start is None or end is None else end - start,
        )


def _clock_hz(heads: list[dict[Any, Any]]) -> float | None:
    """rx_rate; or with a Relative Rate, which that leaves out, the one at which rx_time runs."""
    rates = Counter(f"{float(items / step):.7g}" for items, step in _steps(heads) if step > 0)
    [(usual, count)] = rates.most_common(1) or [("", 0)]
    stated = _positive(heads[0].get("rx_rate"))
    is_kept = any(abs(float(rate) / (stated or 1) - 1) < 1e-3 for rate in rates)
    if count > max(rates.total() / 2, 1) and not is_kept:
        return _positive(float(usual))
    return stated


def _losses(heads: list[dict[Any, Any]], rate_hz: float | None) -> Iterator[int]:
    """The samples lost before each segment.

    Any tag starts a segment, and leaves rx_time as it was. The sink's own next step then counts
    only the last segment's items, and a radio's counts them all.
    """
    unclocked = 0
    yield 0
    for items, step in _steps(heads):
        lost = round(step * Fraction(rate_hz)) - items if step and rate_hz else 0
        yield 0 if min(abs(lost), abs(lost - unclocked)) <= 1 else lost - unclocked
        unclocked = 0 if step else unclocked + items


def _positive(value: Any) -> float | None:
    return float(value) if type(value) in (int, float) and 1 < value < 1e15 else None
