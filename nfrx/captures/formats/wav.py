"""Multichannel WAV, as recorders of microphone arrays write it."""

import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np

from nfrx.captures.capture import Capture
from nfrx.captures.formats.layout import array_capture
from nfrx.captures.formats.stored import DiskArray, Stored
from nfrx.errors import InputError
from nfrx.numeric import Complex


def is_wav(start: bytes) -> bool:
    return start[:4] in (b"RIFF", b"RIFX", b"RF64") and start[8:12] == b"WAVE"


def open_wav(path: Path) -> Capture:
    """Integers are scaled to [−1, 1). A 24-bit file, or one cut short, is loaded whole."""
    rate_hz, samples, is_cut = _read(path)
    capture = array_capture(str(path), "WAV", samples, "time-channel", None)
    is_integer = samples.dtype.kind in "iu"
    step = 2.0 ** (1 - 8 * samples.dtype.itemsize) if is_integer else 1.0
    zero = samples.dtype.kind == "u"

    def read(position: int, count: int) -> Complex:
        return capture.read(position, count) * step - zero

    cut = {"cut_files": f"{path} is cut short; whole snapshots are used"} if is_cut else {}
    rails = (-1.0, 1 - step) if is_integer else None
    return replace(
        capture, read=read, rails=rails, sample_rate_hz=rate_hz, files=[path], warnings=cut
    )


def _read(path: Path) -> tuple[float, Stored, bool]:
    from scipy.io import wavfile

    with warnings.catch_warnings(record=True, action="always") as notes:
        try:
            try:
                rate_hz, samples = wavfile.read(path, mmap=True)
            except ValueError:
                rate_hz, samples = wavfile.read(path)
        except Exception as error:  # it raises many types
            raise InputError(
                f"{path} is cut short, or is no WAV file of plain samples: {error}"
            ) from None
    if not rate_hz > 0:
        raise InputError(f"{path} is damaged: its sample rate is 0")
    if isinstance(samples, np.memmap):
        samples = DiskArray(path, samples.offset, samples.dtype, samples.shape)
    return float(rate_hz), samples, any("EOF" in str(note.message) for note in notes)
