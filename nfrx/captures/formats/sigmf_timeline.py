"""Where the segments of a SigMF recording lie: in its data, and in time."""

import cmath
import math
import re
from datetime import UTC, datetime
from itertools import pairwise
from pathlib import Path

from nfrx.captures.capture import same_carrier
from nfrx.captures.formats.datatypes import Datatype
from nfrx.captures.formats.pieces import Piece
from nfrx.captures.formats.sigmf_meta import Recording, Segment
from nfrx.captures.storage.stored import DiskArray
from nfrx.errors import InputError

HOST_CLOCK_JITTER_S = 0.01
_FRACTION = re.compile(r"(?<=:\d\d)\.\d+")


def lay_out(
    meta: Recording, name: str, path: Path, start_byte: int, size: int, warnings: dict[str, str]
) -> tuple[list[Piece], int]:
    """The pieces that hold data, and the index of position 0 in the radio's own stream."""
    header, segments = meta.header, meta.segments or [Segment.model_validate({})]
    datatype = Datatype.parse(header.datatype)
    snapshot_bytes = header.channels * datatype.size
    origin = header.offset if segments[0].sample_start >= header.offset else 0
    lead = header.offset  # of the global index over the sample count
    if segments[0].global_index is not None:
        lead = segments[0].global_index - (segments[0].sample_start - origin)
    if segments[0].sample_start > origin:  # samples that no segment describes
        segments = [Segment.model_validate({"core:sample_start": origin}), *segments]
    starts = [segment.sample_start - origin for segment in segments]
    if starts != sorted(starts):
        raise InputError(f"{name} is not valid SigMF: its captures must rise in core:sample_start")

    pieces: list[Piece] = []
    position, end = header.first_slot * (header.snapshots or 0), size - header.trailing_bytes
    offset, tuned, first_index = 0, None, lead - position
    by_clock = _lost_by_clock(segments, starts, header.sample_rate_hz)
    stops = [*starts[1:], None]
    for index, (segment, start, stop) in enumerate(zip(segments, starts, stops, strict=True)):
        offset += segment.header_bytes
        held, spare = divmod(end - offset, snapshot_bytes)
        length = held if stop is None else min(held, stop - start)
        if held < 0 or (spare if stop is None else length < stop - start):
            warnings["cut_files"] = f"the data of {name} are cut short; whole snapshots are used"
        # A global index that runs ahead of the sample count means that samples were lost.
        lost = (
            by_clock.get(index, 0)
            if segment.global_index is None
            else segment.global_index - start - lead
        )
        retuned = not same_carrier(tuned, segment.frequency_hz)
        lead, tuned, position = lead + lost, segment.frequency_hz or tuned, position + max(lost, 0)
        if length > 0:
            stored = DiskArray(
                path, start_byte + offset, datatype.part, (length, header.channels, datatype.parts)
            )
            rotation = cmath.exp(-1j * math.radians(segment.phase_offset_deg))
            if segment.calibration is None:
                pieces.append(Piece(position, stored, bool(lost or retuned), rotation=rotation))
            else:
                warnings["calibration_segments"] = (
                    f"the segments of {name} that are marked spatial:calibration are left out"
                )
            position, offset = position + length, offset + length * snapshot_bytes
        if "cut_files" in warnings:
            break
    if position >= 2**62:
        raise InputError(f"{name} is not valid SigMF: its sample indices are too large")
    return pieces, first_index


def _lost_by_clock(
    segments: list[Segment], starts: list[int], rate_hz: float | None
) -> dict[int, int]:
    """The samples lost before each segment that core:datetime puts later than its samples do.

    A gap only ever makes a segment late. How early one can be shows how much the clock jitters.
    """
    stamps = {i: stamp for i, segment in enumerate(segments) if (stamp := moment(segment.datetime))}
    if rate_hz is None or len(stamps) < 2:
        return {}
    first_s = next(iter(stamps.values()))[0]
    resolution_s = min(stamp[2] for stamp in stamps.values())
    ahead_s = {
        i: whole - first_s + part - starts[i] / rate_hz for i, (whole, part, _) in stamps.items()
    }
    if max(ahead_s.values()) - min(ahead_s.values()) <= resolution_s:
        return {}
    steps_s = {after: ahead_s[after] - ahead_s[before] for before, after in pairwise(ahead_s)}
    is_exact = sum(abs(step) * rate_hz < 1 for step in steps_s.values()) * 2 >= len(steps_s)
    earliest_s = -min(min(steps_s.values()), 0)
    jitter_s = max(2 / rate_hz, 0 if is_exact else HOST_CLOCK_JITTER_S, min(4 * earliest_s, 0.5))
    return {i: round(step * rate_hz) for i, step in steps_s.items() if abs(step) > jitter_s}


def moment(text: str | None) -> tuple[float, float, float] | None:
    """Whole Unix seconds, their fraction, and the last digit's worth; None if it is no time."""
    fraction = _FRACTION.search(text or "")
    try:
        when = datetime.fromisoformat(_FRACTION.sub("", text or ""))
        whole = (when if when.tzinfo else when.replace(tzinfo=UTC)).timestamp()
    except (ValueError, OverflowError):
        return None
    digits = fraction[0][:16] if fraction else "."
    return whole, float(f"0{digits}0"), 10.0 ** (1 - len(digits))
