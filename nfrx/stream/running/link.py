"""An edge that crosses a socket.

Messages go forward and acknowledgements come back on one DEALER pair, and the receiver binds.
Each side repeats its position several times a second. A repeat changes nothing, so either side
may start late or again: what was lost in between is skipped, and counted at the end of the graph.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from time import perf_counter

import zmq

from nfrx.batch import Batch, Item, coalesced, slots_of
from nfrx.envelope import END, Ack, End, Message, Skip
from nfrx.errors import InputError
from nfrx.limits import MAX_BATCH_BYTES
from nfrx.stream.graphs.edge import Edge
from nfrx.stream.graphs.fingerprint import differences
from nfrx.stream.running.inlet import Consumer
from nfrx.stream.running.node import Node
from nfrx.stream.running.replicas import MergeInput
from nfrx.stream.running.stage import Stage, blamed
from nfrx.stream.sockets.dialler import Dialler
from nfrx.stream.sockets.network import Network
from nfrx.stream.sockets.wire import MAX_FRAME_BYTES, FrameError, decode_item, encode

# Each send wakes two threads, which costs as much as a slot. So acknowledgements go in batches.
_ACK_EVERY_S, _PART_AFTER_S = 0.005, 2.0
_TOGETHER_S = 1.0  # parts that start so close together are both refused, as neither was first
_LAST, _MORE = int(zmq.DONTWAIT), int(zmq.DONTWAIT | zmq.SNDMORE)


class Link:
    """One end of an edge."""

    def __init__(
        self, edge: Edge, network: Network, fingerprint: dict[str, str], *kinds: type[Message]
    ) -> None:
        self.edge, self._network = edge, network
        self._fingerprint = fingerprint if edge.endpoint else None
        self.dialler: Dialler | None = None
        self.heard, self.heard_at, self._began = False, perf_counter(), perf_counter()
        self.complaint = ""  # the last thing said about a missing peer
        self._has_carried = False
        self.parted = True  # whether this end may close without the peer missing the end
        self._kinds = {message.kind: message for message in kinds}
        # The source's window bounds the queues. With no peer, a send fails at once.
        self.socket = network.socket(
            zmq.DEALER,
            sndhwm=4096,
            rcvhwm=4096,
            immediate=1,
            linger=1000,
            maxmsgsize=MAX_FRAME_BYTES,
        )
        if edge.endpoint:  # notice a host that has vanished
            self.socket.heartbeat_ivl, self.socket.heartbeat_timeout = 1000, 10_000

    @property
    def connected(self) -> bool:
        return bool(self.socket.poll(0, zmq.POLLOUT))

    def receive(self, warn: Callable[[str, str], None]) -> None:
        """Take in all that has arrived."""
        for frame in self._frames():
            try:
                message = decode_item(frame, self._kinds, not self.edge.endpoint)
            except FrameError as error:
                warn(error.cause, f"a frame on {self.edge} was ignored: {error}")
                continue
            if not isinstance(message, Ack) or self._agrees(message, warn):
                self._take(message)
                self.heard = True
        self.heard_at = perf_counter()

    def _agrees(self, hello: Ack, warn: Callable[[str, str], None]) -> bool:
        """Whether the peer has our settings. If not, the part that was there first goes on."""
        if not (self._fingerprint and (found := differences(self._fingerprint, hello.terms))):
            return True
        self._send(self._hello())
        text = f"the part at {self.edge.endpoint} has other settings: {found}"
        theirs_s = hello.age_s if type(hello.age_s) is float else math.inf
        if not (self._has_carried or perf_counter() - self._began > theirs_s + _TOGETHER_S):
            raise InputError(f"{text}. Give every part the same graph and --set")
        warn("refused_parts", f"{text}; it is ignored")
        return False

    def _hello(self, slot: int = 0, unseen: int = 0, ready: bool = False) -> Ack:
        age_s = self._fingerprint and perf_counter() - self._began
        return Ack(
            slot=slot, unseen=unseen, ready=ready, terms=self._fingerprint, age_s=age_s or None
        )

    @property
    def _has_left(self) -> bool:
        """Whether the peer is on another host, was there, and is gone."""
        return bool(self.edge.endpoint) and self.heard and not self.connected

    def flush(self, repeat: bool) -> bool:
        """Send what is new, or with `repeat` the present position. True if more is waiting."""
        raise NotImplementedError

    def _take(self, message: Item | Ack) -> None:
        raise NotImplementedError

    def _frames(self) -> Iterator[bytes]:
        with suppress(zmq.Again):
            while True:
                yield self.socket.recv(_LAST)

    def _send(self, *items: Item | Ack) -> None:
        """As one multipart message, which wakes the peer only once.

        Other hosts are sent a frame for each slot, as version 1 of the wire format has it.
        """
        frames = [
            encode(piece, item.changes if isinstance(item, Batch) else None)
            for item in items
            for piece in (item if isinstance(item, Batch) and self.edge.endpoint else [item])
        ]
        with suppress(zmq.Again):  # no peer; the end of the graph counts what is lost
            for frame in frames[:-1]:
                self.socket.send(frame, _MORE)
            self.socket.send(frames[-1], _LAST)


class Outbound(Link):
    """The sender's end: a consumer for its output, and a terminal for the blocks before it."""

    def __init__(
        self, edge: Edge, network: Network, fingerprint: dict[str, str], stage: Stage
    ) -> None:
        super().__init__(edge, network, fingerprint, Ack)
        self._stage = stage
        self.done, self.unseen, self.ready = 0, 0, False
        self._pending: list[Item] = []
        self._position: Skip | End | None = None

    def connect(self, bound: dict[str, str]) -> None:
        edge = self.edge
        if edge.endpoint:
            key = None if edge.server_key is None else Path(edge.server_key)
            self.dialler = self._network.dial(self.socket, edge.endpoint, key)
        else:
            self.socket.connect(bound[str(edge)])

    def put(self, item: Item) -> None:
        self._pending.append(item)

    def flush(self, repeat: bool) -> bool:
        if self._pending:
            began, last = perf_counter(), self._pending[-1]
            slot = slots_of(last)[-1]
            with blamed(self._stage.name):
                self._send(*coalesced(self._pending, MAX_BATCH_BYTES))
            self._pending.clear()
            self._has_carried = True
            self._position = last if isinstance(last, End) else Skip(slot=slot)
            self.unseen = max(self.unseen, min(slot + 1, END))
            self._stage.output_wait_s += perf_counter() - began
        elif repeat:
            self._send(self._position or self._hello())
        if self.edge.receivers > 1 and self._has_left:  # its slots are lost, and the others go on
            self.done = self.unseen
        return False

    def _take(self, message: Item | Ack) -> None:
        if isinstance(message, Ack) and type(message.unseen) is int:
            self.done, self.unseen = max(self.done, message.slot), max(self.unseen, message.unseen)
            self.ready = self.ready or bool(message.ready)
            if self.done == END:
                self._send(Ack(slot=END))


class Inbound(Link):
    """The receivers' end: it fills their inlets, and tells the sender how far slots have got."""

    def __init__(
        self,
        edge: Edge,
        network: Network,
        fingerprint: dict[str, str],
        inlets: list[Consumer],
        waited_for: list[Node],
        message: type[Message],
    ) -> None:
        super().__init__(edge, network, fingerprint, message, Skip, End, Ack)
        self._inlets, self._nodes = inlets, waited_for
        self._told, self._told_at = (-1, False), 0.0
        # A sender loses what it has not read when its peer closes, so it confirms the last Ack.
        self.parted = not waited_for

    def bind(self, private: str) -> str:
        """Listen at the edge's own endpoint, or else at a private one. Returns where."""
        if self.edge.endpoint:
            return self._network.listen(self.socket, self.edge.endpoint)
        self.socket.bind(private)
        return self.socket.getsockopt_string(zmq.LAST_ENDPOINT)

    def flush(self, repeat: bool) -> bool:
        if repeat and self.edge.senders > 1 and self._has_left:
            for inlet in self._inlets:
                assert isinstance(inlet, MergeInput)
                inlet.leave()
        terminals, now = [t for node in self._nodes for t in node.terminals], perf_counter()
        state = min([t.done for t in terminals], default=0), all(t.ready for t in terminals)
        if not repeat:
            if state == self._told:
                return False
            if now - self._told_at < _ACK_EVERY_S:
                return True
        unseen = max([stage.unseen for stage in (*self._nodes, *terminals)], default=0)
        self._send(self._hello(state[0], unseen, state[1]))
        if state != self._told:
            self._told, self._told_at = state, now
        self.parted |= state[0] == END and now - self._told_at > _PART_AFTER_S
        return False

    def _take(self, message: Item | Ack) -> None:
        if isinstance(message, Ack):  # in this direction it only says hello or goodbye
            self.parted |= message.slot == END
        else:
            self._has_carried |= type(message) is not Skip
            for inlet in self._inlets:
                inlet.put(message)
