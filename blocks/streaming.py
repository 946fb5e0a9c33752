"""What the two live sources share: cutting chunks into slots, and speaking up in a silence."""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from itertools import takewhile
from time import monotonic
from typing import ClassVar

import zmq
from pydantic import Field

from nfrx.batch import Batch, coalesced
from nfrx.blocks.facts import Facts
from nfrx.blocks.measured import MeasuredSource
from nfrx.blocks.sampled import Made
from nfrx.captures.slots import Chunk, StreamSlots
from nfrx.envelope import Skip
from nfrx.limits import MAX_BATCH_BYTES
from nfrx.messages import Snapshots
from nfrx.stream.block import SocketSource
from nfrx.stream.sockets.dialler import Dialler
from nfrx.stream.sockets.endpoint import check_endpoint
from nfrx.stream.sockets.network import Socket
from nfrx.stream.sockets.wire import FrameError
from nfrx.text import counted

FRAMES_A_CALL = 64  # so that a flood of useless frames cannot hold the runner


@dataclass
class _State:
    slots: StreamSlots
    sockets: list[Socket] = field(default_factory=list)
    diallers: list[Dialler] = field(default_factory=list)
    chunks: deque[Chunk] = field(default_factory=deque)
    silent_since: float | None = None
    patience_s: float = 2.0
    has_ended: bool = False


class StreamingSource(MeasuredSource, SocketSource):
    """Slots from a socket."""

    numbers_from_zero: ClassVar[bool]

    endpoint: str = Field("tcp://127.0.0.1:5555", description="tcp://HOST:PORT or ipc://PATH")

    def check(self, upstream: Facts) -> Facts:
        check_endpoint(self.endpoint)
        facts = super().check(upstream)
        if self.frames_name_tones and not facts["tones"]:
            del facts["tones"]
        return facts

    def sockets(self) -> list[Socket]:
        return self._state.sockets

    def process(self, slots: range) -> Iterator[Made | Skip]:
        """It numbers them as the stream does, but no earlier than it is asked."""
        arrived = takewhile(bool, map(self._next_slot, slots))
        for read in coalesced(filter(None, arrived), MAX_BATCH_BYTES):
            assert isinstance(read, Batch)
            yield from self._prepared(read)
        if self._state.has_ended:
            raise EOFError

    def _next_slot(self, earliest_slot: int) -> Batch[Snapshots] | None:
        slots, chunks = self._state.slots, self._state.chunks
        frames = 0
        while (cut := slots.pop()) is None:
            if chunks:
                if slots.push(chunks.popleft(), earliest_slot):
                    self.context.warn("gaps", "the stream has a gap; no slot spans one")
            elif (frames := frames + 1) > FRAMES_A_CALL or not self._receive():
                return None
        (slot, samples), chunk, weights = cut, slots.latest, slots.latest.weights
        if self.channels:
            kept = self.kept_channels(len(samples))
            samples, weights = samples[kept], None if weights is None else weights[:, kept]
        if weights is None and self.stack is not None:
            weights = self.stack[(slot - slots.shift) % len(self.stack)]
        read = Snapshots(
            slot=slot,
            time=chunk.time,
            samples=samples,
            weights=weights,
            offset_hz=chunk.offset_hz,
            sample_rate_hz=chunk.sample_rate_hz,
        )
        return Batch.of(read)

    def stop(self) -> None:
        if spare := self._state.slots.held % self._state.slots.snapshots:
            text = f"the last partial slot is left out: {counted(spare, 'sample')}"
            self.context.warn("partial_slots", text)

    def _receive(self) -> bool:
        state = self._state
        for socket in state.sockets:
            try:
                frame = socket.recv(zmq.DONTWAIT)
            except zmq.Again:
                continue
            state.silent_since = None
            try:
                state.chunks.extend(self._chunks(socket, frame))
            except EOFError:
                state.has_ended = True
                return False
            except FrameError as error:
                self.context.warn(error.cause, f"a frame was ignored: {error}")
            return True
        state.silent_since = state.silent_since or monotonic()
        if monotonic() - state.silent_since > 0.5:
            for dialler in state.diallers:
                dialler.tend()
        if (silent_s := monotonic() - state.silent_since) > state.patience_s:
            self.context.say(f"nothing has arrived for {silent_s:.0f} s: {self._advice()}")
            state.patience_s *= 5
        return False

    @property
    def _channels(self) -> int:
        kept = self.array.built.elements if self.stack is None else int(self.stack.shape[2])
        return self.all_channels or kept

    @cached_property
    def _state(self) -> _State:
        return _State(StreamSlots(self.snapshots, self.keeps_step, self.numbers_from_zero))

    def _open(self, kind: int) -> Socket:
        # Frames past 64 MiB are counted. Far larger ones ZeroMQ must refuse without reading them.
        socket = self.context.network.socket(kind, rcvhwm=128, maxmsgsize=2**28)
        self._state.sockets.append(socket)
        return socket

    def _chunks(self, socket: Socket, frame: bytes) -> list[Chunk]:
        raise NotImplementedError

    def _advice(self) -> str:
        """Where this source listens, and what is probably wrong if nothing comes."""
        raise NotImplementedError
