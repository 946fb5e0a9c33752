"""Audio files, through libsndfile: microphones, or one antenna's I and Q."""

import io
import struct
from bisect import bisect_left
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from nfrx.captures.capture import Capture, Stretch
from nfrx.errors import InputError
from nfrx.numeric import Complex

_MARKS = b"RIFF", b"RIFX", b"RF64", b"riff", b"fLaC", b"FORM", b"caff", b"OggS", b".snd", b"NIST"
_BITS = {"PCM_U8": 8, "PCM_S8": 8, "PCM_16": 16, "PCM_24": 24, "PCM_32": 32}
_PLAIN_BITS = _BITS | {"FLOAT": 32, "DOUBLE": 64}
_NAMES = {"PCM_U8": "uint8", "FLOAT": "float32", "DOUBLE": "float64"}
_WIDE = "PCM_32", "DOUBLE"
_BIG_ENDIAN = "AIFF", "CAF", "AU"  # unless the file says otherwise
_CARRIER_AT = 32  # in the auxi chunk that SDR#, HDSDR and SDRuno write
_FLAC_LENGTH_AT, _FLAC_LENGTH_BITS = 21, 36  # in its STREAMINFO block
_UNSTATED = 2**32 - 1  # as the size of a stream whose writer could not know it


@dataclass(frozen=True)
class _Samples:
    """A file as libsndfile is to see it: from byte `start` on, and with some bytes mended."""

    path: Path
    start: int = 0
    mends: dict[int, int] = field(default_factory=dict)
    raw: dict[str, Any] = field(default_factory=dict)  # its format, if the header is passed over

    def opened(self, file: io.FileIO) -> Any:
        import soundfile

        return soundfile.SoundFile(file, **self.raw)

    def read(self, position: int, count: int, dtype: str = "float32") -> Any:
        """Frames × channels; fewer than were asked for, if the file is damaged there."""
        with _View(self) as file:
            try:
                with self.opened(file) as sound:
                    sound.seek(position)
                    return sound.read(count, dtype, True)
            except RuntimeError:
                return np.zeros(0)


def is_audio(start: bytes) -> bool:
    return start[:4] in _MARKS or start[:4] in (b"ID3\2", b"ID3\3", b"ID3\4")


def open_audio(path: Path) -> Capture:
    """Integers are scaled to [−1, 1). A file that is cut or unclosed gives all its whole frames."""
    samples = _Samples(path, _tag_bytes(path))
    with _View(samples) as file:
        try:
            sound = samples.opened(file)
        except (RuntimeError, TypeError) as error:
            cause = getattr(error, "error_string", error)
            raise InputError(
                f"{path} is cut short, or is no audio file of plain samples: {cause}"
            ) from None
        with sound:
            format, subtype, rate_hz = sound.format, sound.subtype, float(sound.samplerate)
            channels, frames, is_cut = sound.channels, sound.frames, False
            if format == "FLAC":
                samples, frames, is_cut = _of_flac(samples, frames)
            elif subtype in _PLAIN_BITS:
                samples, frames, is_cut = _of_plain(samples, sound, file)
    auxi = _riff_chunks(path).get(b"auxi")
    is_iq, bits = auxi is not None and channels == 2, _BITS.get(subtype)

    def read(position: int, count: int) -> Complex:
        values = samples.read(position, count, "float64" if subtype in _WIDE else "float32")
        if len(values) < count:
            raise InputError(
                f"{path} is damaged between samples {position:,} and {position + count:,}; "
                "convert it to WAV"
            )
        return np.asarray(values[:, :1].T + 1j * values[:, 1:].T if is_iq else values.T + 0j)

    cut = (
        f"{path} misstates its length, as a file does that is cut short, was never closed or has "
        "outgrown its format; all its whole snapshots are used"
    )
    return Capture(
        format.replace("WAVEX", "WAV") + ", I and Q" * is_iq,
        _NAMES.get(subtype, f"int{bits}" if bits else subtype.lower()),
        1 if is_iq else channels,
        [Stretch(0, frames)],
        read,
        real=not is_iq,
        is_sound=not is_iq,
        rails=None if bits is None else (-1.0, 1 - 2.0 ** (1 - bits)),
        carrier_hz=_carrier_hz(auxi) if is_iq else None,
        sample_rate_hz=rate_hz,
        warnings={"cut_files": cut} if is_cut else {},
        files=[path],
    )


def _of_plain(samples: _Samples, sound: Any, file: io.FileIO) -> tuple[_Samples, int, bool]:
    """The samples run to the file's end, unless a whole chunk follows their stated end."""
    sound.seek(0)
    start, end = samples.start + file.tell(), samples.path.stat().st_size
    frame_bytes = sound.channels * _PLAIN_BITS[sound.subtype] // 8
    stated_end, held = start + sound.frames * frame_bytes, (end - start) // frame_bytes
    size = _riff_chunks(samples.path).get(b"data")
    is_unstated = size == _UNSTATED.to_bytes(4, "little")
    if end - stated_end < 8 or _is_chunk(samples.path, stated_end + stated_end % 2, end):
        if size is None:  # libsndfile mends a wrong size, and says so only in its log
            return samples, sound.frames, "should be" in sound.extra_info
        is_right = int.from_bytes(size, "little") // frame_bytes == sound.frames
        return samples, sound.frames, not (is_right or is_unstated)
    usual = "BIG" if sound.format in _BIG_ENDIAN else "LITTLE"
    raw = {"format": "RAW", "endian": usual if sound.endian == "FILE" else sound.endian}
    raw |= {key: getattr(sound, key) for key in ("subtype", "channels", "samplerate")}
    return _Samples(samples.path, start, raw=raw), held, not is_unstated


def _is_chunk(path: Path, start: int, end: int) -> bool:
    with path.open("rb") as file:
        file.seek(start)
        head = file.read(24)
    sizes = [int.from_bytes(head[4:8], order) for order in ("little", "big")]
    sizes += [int.from_bytes(head[16:], "little") - 8] * (len(head) == 24)  # W64's, after a GUID
    is_name = head[:4].replace(b" ", b"").replace(b"_", b"").isalnum()
    return is_name and any(0 <= size <= end - start - 7 for size in sizes)


def _of_flac(samples: _Samples, stated: int) -> tuple[_Samples, int, bool]:
    """As far as it can be decoded. libsndfile needs to be told that length."""
    with _View(samples) as file:
        file.seek(_FLAC_LENGTH_AT)
        above = file.read(1)[0] >> 4 << _FLAC_LENGTH_BITS

    def with_length(frames: int) -> _Samples:
        packed = (above | frames).to_bytes(5)
        return replace(samples, mends=dict(enumerate(packed, _FLAC_LENGTH_AT)))

    def lacks(frame: int) -> bool:
        return not len(with_length(frame + 1).read(frame, 1))

    most = min(stated, 2**_FLAC_LENGTH_BITS - 1)
    if most == stated and not lacks(stated - 1):
        return samples, stated, False
    frames = bisect_left(range(most), True, key=lacks)
    return with_length(frames), frames, most == stated


def _tag_bytes(path: Path) -> int:
    """The size of an ID3 tag at the start, which is written with seven bits in each byte."""
    with path.open("rb") as file:
        head = file.read(10)
    size = sum(byte << 7 * place for place, byte in enumerate(reversed(head[6:])))
    return len(head) + size if head.startswith(b"ID3") else 0


def _riff_chunks(path: Path) -> dict[bytes, bytes]:
    """The start of each chunk of a WAV or RF64 file. For the samples, it is their stated size."""
    chunks, end = dict[bytes, bytes](), path.stat().st_size
    with path.open("rb") as file:
        start = 12 if file.read(4) in (b"RIFF", b"RF64") else end
        while start + 8 <= end:
            file.seek(start)
            name, size = struct.unpack("<4sI", head := file.read(8))
            if name in chunks or not name.strip().replace(b"_", b"").isalnum():
                break
            chunks[name] = head[4:] if name == b"data" else file.read(min(size, 256))
            if name == b"data" and b"ds64" in chunks:
                size = int.from_bytes(chunks.pop(b"ds64")[8:16], "little")
                chunks[name] = size.to_bytes(8, "little")
            start += 8 + size + size % 2
    return chunks


def _carrier_hz(auxi: bytes | None) -> float | None:
    """Some programs write XML there instead."""
    if auxi is None or len(auxi) < _CARRIER_AT + 4 or b"<" in auxi[:4]:
        return None
    return float(struct.unpack_from("<I", auxi, _CARRIER_AT)[0]) or None


class _View(io.FileIO):
    def __init__(self, samples: _Samples) -> None:
        try:
            super().__init__(samples.path)
        except OSError as error:
            raise InputError(
                f"cannot read {samples.path}; was it cut or moved? ({error})"
            ) from None
        self._start, self._mends = samples.start, samples.mends
        self.seek(0)

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        return super().seek(offset + self._start * (whence == io.SEEK_SET), whence) - self._start

    def tell(self) -> int:
        return super().tell() - self._start

    def readinto(self, buffer: Any) -> int:
        start, count = self.tell(), super().readinto(buffer) or 0
        for at, byte in self._mends.items():
            if start <= at < start + count:
                memoryview(buffer)[at - start] = byte
        return count
