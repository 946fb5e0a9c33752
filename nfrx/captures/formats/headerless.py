"""Headerless I/Q, as GNU Radio's File Sink and UHD's examples write it."""

from pathlib import Path

import numpy as np

from nfrx.captures.capture import Capture, Stretch
from nfrx.captures.formats.datatypes import Datatype
from nfrx.captures.formats.layout import Layout
from nfrx.captures.guesses import OpenQuestionError, unknown_layout
from nfrx.captures.storage.stored import DiskArray
from nfrx.errors import InputError
from nfrx.numeric import Complex

_BY_SUFFIX = {
    **dict.fromkeys((".cf32", ".fc32", ".cfile"), "cf32_le"),
    **dict.fromkeys((".ci16", ".cs16", ".sc16"), "ci16_le"),
    ".cu8": "cu8",
}


def open_headerless(
    path: Path, dtype: str | None, layout: Layout | None, channels: int | None
) -> Capture:
    """Size cannot tell the type, the channel count or the axis order, so each must be given."""
    dtype = dtype or _BY_SUFFIX.get(path.suffix.lower())
    if dtype is None:
        raise OpenQuestionError(
            f"{path} has no header, so its sample type is unknown",
            "add --set source.dtype=cf32_le (GNU Radio's), ci16_le (UHD's) or another SigMF name",
            "source.dtype",
            _likely_datatype(path),
        )
    datatype = Datatype.parse(dtype)
    if channels is None:
        raise OpenQuestionError(
            f"{path} has no header, so its number of channels is unknown",
            "add --set array.elements=N, or give one file for each channel",
            "array.elements",
            64,
        )
    if layout is None and channels > 1:
        raise unknown_layout(f"{path}, which has no header,", "time-channel")
    if layout is not None and layout.endswith("slot"):
        raise InputError("a headerless file's layout is channel-time or time-channel")

    length, spare = divmod(path.stat().st_size, channels * datatype.size)
    by_channel = layout == "channel-time" and channels > 1
    cut = f"{path} ends {spare} bytes into a snapshot of {channels} × {datatype.name}"
    if spare and by_channel:
        raise InputError(
            f"{cut}, so its channels cannot be found; is it cut short, or another type?"
        )
    shape = (channels, length) if by_channel else (length, channels)
    stored = DiskArray(path, 0, datatype.part, (*shape, datatype.parts))

    def read(position: int, count: int) -> Complex:
        span = slice(position, position + count)
        return datatype.decode(stored[:, span]) if by_channel else datatype.decode(stored[span]).T

    return Capture(
        "headerless I/Q",
        datatype.name,
        channels,
        [Stretch(0, length)],
        read,
        real=datatype.parts == 1,
        rails=datatype.rails,
        warnings={"cut_files": f"{cut}; it is cut short, or of another type"} if spare else {},
    )


def _likely_datatype(path: Path) -> str:
    """Integers that are read as floats have exponents all over the range."""
    values = np.fromfile(path, "<f4", min(path.stat().st_size // 4, 4096))
    exponents = np.frexp(values[np.isfinite(values) & (values != 0)])[1]
    return (
        "ci16_le"
        if len(exponents) and (np.ptp(exponents) > 60 or np.abs(exponents).max() > 100)
        else "cf32_le"
    )
