"""The source that takes a GNU Radio stream."""

from functools import cached_property

import zmq
from pydantic import Field

from nfrx.blocks.facts import Facts
from nfrx.blocks.streaming import StreamingSource
from nfrx.captures.formats.datatypes import Datatype
from nfrx.captures.live.gnuradio import GnuRadioStream
from nfrx.captures.slots import Chunk
from nfrx.errors import InputError
from nfrx.stream.sockets.network import Socket


class GnuRadioSource(StreamingSource):
    """Connects to a stock ZMQ PUSH or PUB sink. It finds out which, and whether tags are on."""

    numbers_from_zero = True

    dtype: str = Field("cf32_le", description="the stream's SigMF datatype")

    def check(self, upstream: Facts) -> Facts:
        Datatype.parse(self.dtype)
        if self.channels and self.all_channels is None:
            raise InputError(
                "source.channels needs the sink's vector length; set source.all_channels"
            )
        self.kept_channels(self._channels)
        return super().check(upstream)

    def start(self) -> None:
        super().start()
        # Only the socket of the right kind gets past ZeroMQ's handshake.
        push, pub = self._open(zmq.PULL), self._open(zmq.SUB)
        pub.subscribe(b"")
        for socket in (push, pub):
            self._state.diallers.append(
                self.context.network.dial(socket, self.endpoint, plain=True)
            )
        self.context.say(
            f"connecting to GNU Radio at {self.endpoint} for {self._channels} channels"
        )

    @cached_property
    def _stream(self) -> GnuRadioStream:
        return GnuRadioStream(self._channels, Datatype.parse(self.dtype), self.sample_rate_hz)

    def _chunks(self, socket: Socket, frame: bytes) -> list[Chunk]:
        while socket.rcvmore:  # a PUB sink's key comes first
            frame = socket.recv()
        stream = self._stream
        was_tagged, retunes, was_hz = stream.tagged, stream.retunes, stream.carrier_hz
        chunks = stream.chunks(frame)
        if was_tagged is None:
            kind = "PUSH" if socket.type == zmq.PULL else "PUB"
            tags = "with tags" if stream.tagged else "without tags, so gaps cannot be seen"
            self.context.say(f"receiving from a {kind} sink, {tags}")
        if stream.retunes > retunes:
            text = "the radio was retuned; paths are right only at array.carrier_hz"
            self.context.warn("retunes", text, stream.retunes - retunes)
        elif (
            stream.carrier_hz != was_hz
            and abs(stream.carrier_hz / self.array.built.carrier_hz - 1) > 1e-3
        ):
            text = (
                f"the radio says that it is tuned to {stream.carrier_hz:.6g} Hz, and "
                f"array.carrier_hz is {self.array.built.carrier_hz:.6g}; that is right only behind "
                "a frequency converter"
            )
            self.context.warn("other_carrier", text)
        while stream.notes:
            self.context.say(stream.notes.pop())
        return chunks

    def _advice(self) -> str:
        return (
            f"still listening to {self.endpoint}. Is the GNU Radio flowgraph running, with a "
            "ZMQ PUSH Sink or ZMQ PUB Sink at that address?"
        )
