"""A group of blocks in one thread, and the loop that drives them."""

import math
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, field
from time import perf_counter, sleep
from typing import Any

import zmq

from nfrx.envelope import END, Changes, Message
from nfrx.stream.block import Audience, Block, Context, Facts, SocketSource, Source, Tables
from nfrx.stream.graphs.edge import Edge
from nfrx.stream.graphs.placement import CALLER
from nfrx.stream.running.inlet import Consumer
from nfrx.stream.running.link import Inbound, Link, Outbound
from nfrx.stream.running.node import Node, Outlet
from nfrx.stream.running.replicas import Merge, MergeInput, RoundRobin
from nfrx.stream.running.source_stage import SourceStage
from nfrx.stream.running.stage import Stage, Terminal, blamed
from nfrx.stream.settings import RunSettings
from nfrx.stream.sockets.network import Network

HEARTBEAT_S, HELLO_S, MAX_WAIT_S, MISSED_AFTER_S = 0.25, 0.01, 0.05, 2.0
STALLED_AFTER_S = 5.0
_TOLD = "warnings", "explanations", "findings"


@dataclass
class Site:
    """What every group in one process shares."""

    run: RunSettings
    tables: Tables
    facts: dict[str, Facts]
    routes: list[list[Edge]]  # edges from one output to one group, which share a socket
    network: Network
    say: Callable[[str], None]
    audience: Audience
    # For links:
    message_types: dict[str, type[Message]] = field(default_factory=dict)  # by edge
    private_endpoints: dict[str, str] = field(default_factory=dict)  # by edge
    fingerprint: dict[str, str] = field(default_factory=dict)  # that other hosts must share


class Group:
    """Edges inside a group are plain queues. The others, and any with an endpoint, are links."""

    def __init__(self, site: Site) -> None:
        self._site = site
        self.stages: dict[str, Stage] = {}
        self.ready = False
        self._context = Context(
            site.run, site.tables, {}, site.network, site.say, audience=site.audience
        )
        self._links: dict[Any, Link] = {}
        self._sources: list[SourceStage] = []
        self._cleanup = ExitStack()
        self._cleanup.callback(self._context.close)
        self._merges: dict[Consumer, Merge] = {}
        self.at_work: tuple[Stage, float] | None = None  # and since when
        self._poller = zmq.Poller()
        self._idle_s = self._beat_at = 0.0
        self._began = perf_counter()

    def add_block(self, name: str, block: Block) -> None:
        """Start a block. Blocks must be added in the order of the flow."""
        site = self._site
        with blamed(name):
            block.start_in(self._context.with_facts(site.facts[name]))
        self._cleanup.callback(blamed(name)(block.stop))
        if isinstance(block, Source):
            replicas = max([edge.receivers for route in site.routes for edge in route], default=1)
            self._sources.append(SourceStage(name, block, site.run.slots, replicas))
            self.stages[name] = self._sources[-1]
        else:
            self._add_node(name, block)

    def add_caller(self, collect: Callable[..., None]) -> Node:
        """The last stage, which gives `collect` a batch for each edge to the caller."""
        outlet = Outlet.parse(CALLER, {"collect": collect})
        outlet.start_in(self._context.with_facts({}))
        return self._add_node(CALLER, outlet)

    def _add_node(self, name: str, block: Block) -> Node:
        edges = (edge for route in self._site.routes for edge in route if edge.receiver == name)
        node = self.stages[name] = Node(name, block, {e.input: e.lag for e in edges})
        return node

    def bind(self) -> dict[str, str]:
        """Wire the stages, and listen for the links that come in. Returns where, by edge."""
        site, bound = self._site, {}
        after: dict[str, list[Stage | Outbound]] = {name: [] for name in self.stages}
        keepers: list[object] = []  # where shed slots end
        for route in site.routes:
            edge, sender = route[0], self.stages.get(route[0].sender)
            nodes = {
                e: node for e in route if isinstance(node := self.stages.get(e.receiver), Node)
            }
            inlets = [self._way_in(node.inlets[e.input], e) for e, node in nodes.items()]
            waited_for = [node for e, node in nodes.items() if not e.lag]
            if sender is not None and nodes and not edge.endpoint:
                self._attach(sender, edge, inlets)
                after[edge.sender] += waited_for
                keepers += waited_for * edge.lossless
                continue
            if sender is not None:
                outbound = Outbound(edge, site.network, site.fingerprint, sender)
                self._links[outbound.socket] = outbound
                self._attach(sender, edge, [outbound])
                keepers += [outbound] * edge.lossless
                after[edge.sender] += [] if all(e.lag for e in route) else [outbound]
            if nodes:
                inbound = Inbound(
                    edge,
                    site.network,
                    site.fingerprint,
                    inlets,
                    waited_for,
                    site.message_types[str(edge)],
                )
                self._links[inbound.socket] = inbound
                bound[str(edge)] = inbound.bind(site.private_endpoints[str(edge)])
        for name, stage in reversed(self.stages.items()):
            ends: list[Terminal] = [] if after[name] else [stage]
            for step in after[name]:
                ends += step.terminals if isinstance(step, Stage) else [step]
            stage.terminals = list(dict.fromkeys(ends))
            if isinstance(stage, SourceStage):
                stage.spill_ends = [end for end in stage.terminals if end in keepers]
        self.ready = not self._links
        return bound

    def _way_in(self, inlet: Consumer, edge: Edge) -> Consumer:
        if edge.senders == 1:
            return inlet
        return MergeInput(
            self._merges.setdefault(inlet, Merge(inlet, edge.senders)), edge.sender_index
        )

    def _attach(self, sender: Stage, edge: Edge, consumers: list[Consumer]) -> None:
        if edge.receivers > 1:
            consumers = [
                RoundRobin(consumer, edge.receiver_index, edge.receivers) for consumer in consumers
            ]
        sender.consumers[edge.output] += consumers
        if edge.lossless and isinstance(sender, SourceStage):
            sender.spill(edge.output, consumers)

    def connect(self, bound: dict[str, str]) -> None:
        """Connect the links that go out, now that every receiver on this host listens."""
        for link in self._links.values():
            if isinstance(link, Outbound):
                link.connect(bound)
            self._poller.register(link.socket, zmq.POLLIN)
        self._began = perf_counter()

    @property
    def finished(self) -> bool:
        """Whether the end has passed through here, and through all that comes after."""
        return all(
            stage.done == END and all(terminal.done == END for terminal in stage.terminals)
            for stage in self.stages.values()
        ) and all(link.parted for link in self._links.values())

    def turn(self) -> None:
        """Let each block work, send what they made, and wait a little if there is nothing to do."""
        links, busy, now = self._links.values(), False, perf_counter()
        if self.ready:
            for stage in self.stages.values():
                self.at_work = stage, now
                busy |= stage.step()
            self.at_work = None
        beat = now >= self._beat_at
        if beat:
            self._beat_at = now + (HEARTBEAT_S if self.ready else HELLO_S)
            self._mention_missing_peers(now)
        wake_at = min(
            [now + MAX_WAIT_S, self._beat_at, *(stage.wake_at() for stage in self._sources)]
        )
        for link in links:
            if link.flush(beat):
                wake_at = min(wake_at, now + 0.002)
        self._wait(0.0 if busy else wake_at - perf_counter())
        self.ready = self.ready or all(link.heard for link in links)

    def change(self, changes: Changes) -> bool:
        """They enter the stream at the source's next slot; false if it has no more."""
        return all(stage.change(changes) for stage in self._sources)

    def stop_sources(self) -> None:
        for stage in self._sources:
            stage.stopping = True

    def close(self) -> None:
        """Stop the blocks, and then tell the senders how far their slots have got."""
        self._cleanup.close()
        for link in self._links.values():
            link.flush(repeat=True)

    def statistics(self) -> dict[str, Any]:
        blocks = {
            name: {
                "slots": stage.slots,
                "compute_s": stage.compute_s,
                "input_wait_s": max(self._idle_s - stage.output_wait_s, 0.0),
                "output_wait_s": stage.output_wait_s,
            }
            for name, stage in self.stages.items()
        }
        sent = [(x.totals().next_slot, x.totals().missing, x.slots) for x in self._sources]
        told = {key: dict(getattr(self._context, key)) for key in _TOLD}
        return {"blocks": blocks, "sources": sent, **told}

    def _wait(self, seconds: float) -> None:
        began = perf_counter()
        for stage in self._sources:
            if isinstance(stage.source, SocketSource):
                for socket in stage.source.sockets():
                    self._poller.register(socket, zmq.POLLIN if stage.starved else 0)
        if seconds > 0 and (seconds < 0.001 or not self._poller.sockets):
            sleep(seconds)  # a poll counts whole milliseconds
            seconds = 0
        events = self._poller.poll(max(math.floor(seconds * 1000), 0))
        self._idle_s += perf_counter() - began
        for socket, _ in events:
            if link := self._links.get(socket):
                if not link.heard:
                    self._beat_at = 0.0  # answer a newcomer at once
                link.receive(self._context.warn)

    def _mention_missing_peers(self, now: float) -> None:
        for link in self._links.values():
            edge = link.edge
            mine, peer = edge.sender, edge.receiver
            if isinstance(link, Inbound):
                mine, peer = peer, mine
            if link.dialler is not None:
                link.dialler.tend()
            is_overdue = now - self._began >= MISSED_AFTER_S
            if not (edge.endpoint and is_overdue) or self.stages[mine].done == END:
                continue
            complaint = ""
            if link.dialler is not None and link.dialler.refused:
                complaint = "its part has refused this host's key; add that to its --allow"
            elif not link.connected:
                complaint = "is its part running, with keys that match?"
            elif now - link.heard_at > STALLED_AFTER_S and not link.socket.poll(0):
                complaint = "its part is connected, but has gone silent"
            if complaint != link.complaint:
                waiting = f"waiting for {peer} at {edge.endpoint}; {complaint}"
                self._site.say(waiting if complaint else f"{peer} has joined at {edge.endpoint}")
            link.complaint = complaint
