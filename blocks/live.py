"""The source that takes nfrx's own frames."""

from functools import cached_property

import zmq

from nfrx.blocks.streaming import StreamingSource
from nfrx.captures.live.frames import FrameStream
from nfrx.captures.slots import Chunk
from nfrx.stream.sockets.network import Socket


class LiveSource(StreamingSource):
    """Binds a PULL socket, for nfrx.SlotSender or a sender in any language."""

    numbers_from_zero = False

    def start(self) -> None:
        bound = self.context.network.listen(self._open(zmq.PULL), self.endpoint)
        self.context.say(f"listening at {bound} for frames of {self._channels} channels")

    @cached_property
    def _stream(self) -> FrameStream:
        return FrameStream(self.array.built.elements, self._channels)

    def _chunks(self, socket: Socket, frame: bytes) -> list[Chunk]:
        return self._stream.chunks(frame)

    def _advice(self) -> str:
        return (
            f"still listening at {self.endpoint}. The sender must connect a PUSH socket there, not "
            "bind one; for a GNU Radio sink, use `nfrx run gnuradio`"
        )
