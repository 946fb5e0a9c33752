"""The source that takes nfrx's own frames."""

from functools import cached_property

import zmq

from nfrx.blocks.streaming import StreamingSource
from nfrx.captures.live.frames import FrameStream
from nfrx.captures.slots import Chunk
from nfrx.stream.sockets.network import Socket
from nfrx.stream.sockets.wire import FrameError


class LiveSource(StreamingSource):
    """Binds a PULL socket, for nfrx.SlotSender or a sender in any language."""

    numbers_from_zero = False
    frames_name_tones = True

    def start(self) -> None:
        super().start()
        bound = self.context.network.listen(self._open(zmq.PULL), self.endpoint)
        self.context.say(f"listening at {bound} for frames of {self._channels} channels")

    @cached_property
    def _stream(self) -> FrameStream:
        least = max(self.channels) + 1 if self.channels else self._channels
        return FrameStream(self.array.built, least, or_more=bool(self.channels))

    def _chunks(self, socket: Socket, frame: bytes) -> list[Chunk]:
        [chunk] = self._stream.chunks(frame)
        slots = self._state.slots
        tones = slots.snapshots if chunk.offset_hz is None else len(chunk.offset_hz)
        if slots.latest.samples.size and tones != slots.snapshots:
            cause = f"it has {tones} tones, where slots have had {slots.snapshots} columns"
            raise FrameError(cause, "wrong_shape_frames")
        if (
            slots.latest.samples.size
            and self.offsets is None
            and _form(chunk) != _form(slots.latest)
        ):
            cause = f"it has {_form(chunk)}, where earlier frames had {_form(slots.latest)}"
            raise FrameError(cause, "wrong_shape_frames")
        return [chunk]

    def _advice(self) -> str:
        return (
            f"still listening at {self.endpoint}. The sender must connect a PUSH socket there, not "
            "bind one; for a GNU Radio sink, use `nfrx run gnuradio`"
        )


def _form(chunk: Chunk) -> str:
    return "no offset_hz" if chunk.offset_hz is None else "offset_hz"
