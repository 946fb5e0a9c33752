"""Audio files, through libsndfile: microphones, or one antenna's I and Q."""

import io
import struct
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from nfrx.captures.capture import Capture, Stretch
from nfrx.errors import InputError
from nfrx.numeric import Complex

_MARKS = b"RIFF", b"RIFX", b"RF64", b"riff", b"fLaC", b"FORM", b"caff", b"OggS"
_BITS = {"PCM_U8": 8, "PCM_S8": 8, "PCM_16": 16, "PCM_24": 24, "PCM_32": 32}
_NAMES = {"PCM_U8": "uint8", "FLOAT": "float32", "DOUBLE": "float64"}
_WIDE = "PCM_32", "DOUBLE"
_CARRIER_AT = 32  # in the auxi chunk that SDR#, HDSDR and SDRuno write


class _Riff(NamedTuple):
    """What libsndfile does not tell of a WAV file."""

    size_at: int = 0  # where the size of its samples is stated, if that is wrong
    size: int = 0  # what it should be
    is_cut: bool = False
    auxi: bytes | None = None


def is_audio(start: bytes) -> bool:
    return start[:4] in _MARKS


def open_audio(path: Path) -> Capture:
    """Integers are scaled to [−1, 1). A file that was never closed gives all its whole frames."""
    riff = _walked(path)
    with _Mended(path, riff) as file, _opened(path, file) as sound:
        format, subtype, rate_hz = sound.format, sound.subtype, float(sound.samplerate)
        frames, channels = sound.frames, sound.channels
    is_iq, bits = riff.auxi is not None and channels == 2, _BITS.get(subtype)

    def read(position: int, count: int) -> Complex:
        with _Mended(path, riff) as file, _opened(path, file) as sound:
            try:
                sound.seek(position)
                values = sound.read(count, "float64" if subtype in _WIDE else "float32", True)
            except RuntimeError:
                values = np.zeros(0)
        if len(values) < count:
            raise InputError(
                f"{path} is cut short or damaged past sample {position:,}; convert it to WAV"
            )
        return np.asarray(values[:, :1].T + 1j * values[:, 1:].T if is_iq else values.T + 0j)

    cut = f"{path} is cut short, or was never closed; all its whole snapshots are used"
    return Capture(
        format.replace("WAVEX", "WAV") + ", I and Q" * is_iq,
        _NAMES.get(subtype, f"int{bits}" if bits else subtype.lower()),
        1 if is_iq else channels,
        [Stretch(0, frames)],
        read,
        real=not is_iq,
        is_sound=not is_iq,
        rails=None if bits is None else (-1.0, 1 - 2.0 ** (1 - bits)),
        carrier_hz=_carrier_hz(riff.auxi) if is_iq else None,
        sample_rate_hz=rate_hz,
        warnings={"cut_files": cut} if riff.is_cut else {},
        files=[path],
    )


def _opened(path: Path, file: io.FileIO) -> Any:
    import soundfile

    try:
        return soundfile.SoundFile(file)
    except (RuntimeError, TypeError) as error:
        cause = getattr(error, "error_string", error)
        raise InputError(
            f"{path} is cut short, or is no audio file of plain samples: {cause}"
        ) from None


def _carrier_hz(auxi: bytes | None) -> float | None:
    """Some programs write XML there instead."""
    if auxi is None or len(auxi) < _CARRIER_AT + 4 or b"<" in auxi[:4]:
        return None
    return float(struct.unpack_from("<I", auxi, _CARRIER_AT)[0]) or None


def _walked(path: Path) -> _Riff:
    """The samples run to the file's end, unless a whole chunk follows their stated end."""
    end, auxi = path.stat().st_size, None
    with path.open("rb") as file:
        start = 12 if file.read(4) == b"RIFF" else end
        while (chunk := _chunk_at(file, start, end)) and chunk[0] != b"data":
            auxi = file.read(min(chunk[1], 256)) if chunk[0] == b"auxi" else auxi
            start += 8 + chunk[1] + chunk[1] % 2
        if not chunk:
            return _Riff()
        after, held = start + 8 + chunk[1] + chunk[1] % 2, end - start - 8
        following = _chunk_at(file, after, end)
        is_whole = following is not None and after + 8 + following[1] <= end + 1
    if is_whole or (chunk[1] and 0 <= held - chunk[1] < 8):
        return _Riff(auxi=auxi)
    return _Riff(start + 4, min(held, 2**32 - 2), chunk[1] != 2**32 - 1, auxi)


def _chunk_at(file: io.BufferedReader, start: int, end: int) -> tuple[bytes, int] | None:
    file.seek(min(start, end))
    head = file.read(8)
    if len(head) < 8 or not head[:4].replace(b" ", b"_").replace(b"_", b"").isalnum():
        return None
    return head[:4], int.from_bytes(head[4:], "little")


class _Mended(io.FileIO):
    """A file as it would read with its two sizes put right."""

    def __init__(self, path: Path, riff: _Riff) -> None:
        try:
            super().__init__(path)
        except OSError as error:
            raise InputError(f"cannot read {path}; was it cut or moved? ({error})") from None
        whole = min(riff.size_at + riff.size - 4, 2**32 - 2)
        sizes = ((4, whole), (riff.size_at, riff.size)) if riff.size_at else ()
        self._mends = {
            at + n: byte for at, size in sizes for n, byte in enumerate(size.to_bytes(4, "little"))
        }

    def readinto(self, buffer: Any) -> int:
        start, count = self.tell(), super().readinto(buffer) or 0
        for at, byte in self._mends.items():
            if start <= at < start + count:
                memoryview(buffer)[at - start] = byte
        return count
