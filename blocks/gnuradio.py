"""The source that takes a GNU Radio stream."""

from contextlib import suppress
from functools import cached_property

import zmq
from pydantic import Field

from nfrx.blocks.streaming import StreamingSource
from nfrx.captures.formats.datatypes import Datatype
from nfrx.captures.live.gnuradio import GnuRadioStream
from nfrx.captures.slots import Chunk
from nfrx.stream.block import Facts
from nfrx.stream.sockets.network import Socket


class GnuRadioSource(StreamingSource):
    """Connects to a stock ZMQ PUSH or PUB sink. It finds out which, and whether tags are on."""

    numbers_from_zero = True

    dtype: str = Field("cf32_le", description="the stream's SigMF datatype")

    def check(self, upstream: Facts) -> Facts:
        Datatype.parse(self.dtype)
        return super().check(upstream)

    def start(self) -> None:
        # Only the socket of the right kind gets past ZeroMQ's handshake.
        push, pub = self._open(zmq.PULL), self._open(zmq.SUB)
        pub.subscribe(b"")
        for socket in (push, pub):
            self.context.network.dial(socket, self.endpoint, plain=True)
        self.context.say(
            f"connecting to GNU Radio at {self.endpoint} for {self._channels} channels"
        )

    @cached_property
    def _stream(self) -> GnuRadioStream:
        return GnuRadioStream(self._channels, Datatype.parse(self.dtype))

    def _chunks(self, socket: Socket, frame: bytes) -> list[Chunk]:
        while socket.rcvmore:  # a PUB sink's key comes first
            frame = socket.recv()
        stream = self._stream
        was_tagged, retunes = stream.tagged, stream.retunes
        chunks = stream.chunks(frame)
        if was_tagged is None:
            for other in self.sockets():
                if other is not socket:
                    with suppress(zmq.ZMQError):  # it may have given up already
                        other.disconnect(self.endpoint)
            kind = "PUSH" if socket.type == zmq.PULL else "PUB"
            tags = "with tags" if stream.tagged else "without tags, so gaps cannot be seen"
            self.context.say(f"receiving from a {kind} sink, {tags}")
        if stream.retunes > retunes:
            text = "the radio was retuned; paths are right only at array.carrier_hz"
            self.context.warn("retunes", text, stream.retunes - retunes)
        return chunks

    def _advice(self) -> str:
        return (
            f"still listening to {self.endpoint}. Is the GNU Radio flowgraph running, with a "
            "ZMQ PUSH Sink or ZMQ PUB Sink (not a message sink) at that address?"
        )
