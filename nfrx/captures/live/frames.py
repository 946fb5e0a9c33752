"""nfrx's own live frames, as a receiver reads them."""

import numpy as np

from nfrx.captures.slots import Chunk
from nfrx.captures.storage.stored import as_complex
from nfrx.envelope import End, Message
from nfrx.limits import MAX_CHAINS, MAX_SNAPSHOTS
from nfrx.messages import Snapshots
from nfrx.model.array import Array
from nfrx.numeric import Real
from nfrx.stream.sockets.wire import FrameError, decode

_KINDS: dict[str, type[Message]] = {"snapshots": Snapshots, "end": End}
_MAX_POSITION = 2**58
_WEIGHT_RANGE = 1e-30, 1e30  # as single precision holds them


class FrameStream:
    """Turns frames into chunks. A jump in their numbers is a gap, of frames as long as this one."""

    def __init__(self, array: Array, channels: int, or_more: bool = False) -> None:
        """With `or_more`, the first frame may have more channels, and so sets their number."""
        self._array, self._channels, self._or_more = array, channels, or_more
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
            len(weights) == self._array.elements >= channels > 0
            and channels <= MAX_CHAINS
            and _WEIGHT_RANGE[0] < np.abs(weights).max() < _WEIGHT_RANGE[1]
        ):
            raise FrameError(
                f"its weights have shape {weights.shape}, but must be finite, not all zero, and "
                f"{self._array.elements} elements × chains; set array.elements",
                "wrong_shape_frames",
            )
        columns = _columns(message, self._array)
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
                *columns,
            )
        ]


def _columns(message: Snapshots, array: Array) -> tuple[Real | None, float | None]:
    offset_hz, rate_hz = message.offset_hz, message.sample_rate_hz
    if offset_hz is not None and not (
        offset_hz.dtype.kind in "fiu"
        and 0 < len(np.unique(offset_hz)) == len(offset_hz) <= MAX_SNAPSHOTS
        and np.abs(offset_hz.astype(float)).max() < array.carrier_hz
    ):
        raise FrameError("its offset_hz must be real, all different, and less than the carrier")
    if rate_hz is not None and not (
        type(rate_hz) in (int, float) and 0 < rate_hz < 2 * array.carrier_hz
    ):
        raise FrameError(
            f"its sample_rate_hz must lie between 0 and twice the carrier, not {rate_hz!r:.40}"
        )
    return None if offset_hz is None else offset_hz.astype(np.float64), rate_hz
