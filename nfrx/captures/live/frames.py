"""nfrx's own live frames, as a receiver reads them."""

import numpy as np

from nfrx.captures.slots import Chunk
from nfrx.captures.storage.stored import as_complex
from nfrx.envelope import End, Message
from nfrx.messages import Snapshots
from nfrx.numeric import Real
from nfrx.stream.sockets.wire import FrameError, decode

_KINDS: dict[str, type[Message]] = {"snapshots": Snapshots, "end": End}
_MAX_POSITION = 2**58


class FrameStream:
    """Turns frames into chunks. A jump in their numbers is a gap, of frames as long as this one."""

    def __init__(self, elements: int, channels: int, or_more: bool = False) -> None:
        """With `or_more`, the first frame may have more channels, and so sets their number."""
        self._elements, self._channels, self._or_more = elements, channels, or_more
        self._number = self._position = 0

    def chunks(self, frame: bytes) -> list[Chunk]:
        """A frame's samples. Raises EOFError for the end frame."""
        message = decode(frame, _KINDS)
        if not isinstance(message, Snapshots):
            raise EOFError
        (channels, length), weights = message.samples.shape, message.weights
        if self._or_more and channels >= self._channels:
            self._channels, self._or_more = channels, False
        if weights is None and channels != self._channels:
            raise FrameError(
                f"its samples have shape {message.samples.shape}, where {self._channels} channels "
                "were expected; send channels × samples, and set array.elements or source.weights",
                "wrong_shape_frames",
            )
        if weights is not None and not (
            len(weights) == self._elements >= channels > 0 and np.isfinite(weights).all()
        ):
            raise FrameError(
                f"its weights have shape {weights.shape}, but must be finite and "
                f"{self._elements} elements × chains; set array.elements",
                "wrong_shape_frames",
            )
        missed = message.slot - self._number
        position = self._position + missed * length if missed >= 0 else message.slot * length
        if position > _MAX_POSITION:
            raise FrameError(f'its "slot" is too large, {message.slot}; count up from 0')
        self._number, self._position = message.slot + 1, position + length
        weights = None if weights is None else weights.astype(np.complex128, copy=False)
        return [
            Chunk(
                as_complex(message.samples),
                position,
                missed != 0,
                weights,
                message.time,
                *_columns(message),
            )
        ]


def _columns(message: Snapshots) -> tuple[Real | None, float | None]:
    offset_hz, rate_hz = message.offset_hz, message.sample_rate_hz
    if offset_hz is not None and not (
        offset_hz.dtype.kind in "fiu" and np.isfinite(offset_hz).all()
    ):
        raise FrameError("its offset_hz must be finite and real")
    if rate_hz is not None and not (type(rate_hz) in (int, float) and 0 < rate_hz < 1e15):
        raise FrameError(f"its sample_rate_hz must be a positive number, not {rate_hz!r:.40}")
    return None if offset_hz is None else offset_hz.astype(np.float64), rate_hz
