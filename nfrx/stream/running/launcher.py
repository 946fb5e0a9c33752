"""The launcher: it starts a graph's workers, collects reports, and accounts for every slot."""

import shutil
import tempfile
from collections import Counter, deque
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from itertools import chain
from time import perf_counter
from typing import Any

import zmq

from nfrx.batch import Batch
from nfrx.envelope import END, Changes, Message
from nfrx.errors import InputError
from nfrx.stream.block import Audience, Source
from nfrx.stream.graphs.checking import Graph, build
from nfrx.stream.graphs.placement import CALLER, groups, part, report_edges, routes
from nfrx.stream.running.control import make_plan, make_site, message_type
from nfrx.stream.running.group import Group
from nfrx.stream.running.workers import WorkerPool
from nfrx.stream.sockets.endpoint import MAX_IPC_BYTES

DRAIN_PART_S = 3.0  # how long a stopped part waits for other hosts, which may be gone
_TOO_LATE = "the run has ended, or its source has, so it cannot change; start another"


class Launcher:
    """The caller is one more group of the graph, so a slow caller holds the source back."""

    def __init__(
        self, graph: Graph, only: Sequence[str] | None, say: Callable[[str], None]
    ) -> None:
        self.reports: deque[Message] = deque()
        self.over = False
        self._graph, self._names = graph, part(graph, only)
        self._workers, self._cleanup = WorkerPool(say), ExitStack()
        self.shown = self._workers.shown
        self._audience = Audience(show=self.shown.append)
        self._stop_at: float | None = None
        self._connected = self._told_to_stop = False
        self._first_at = self._last_at = 0.0
        try:
            self._start(say)
        except BaseException:
            self.close()
            raise

    def _start(self, say: Callable[[str], None]) -> None:
        graph = self._graph
        kept, self._groups = groups(graph, self._names)
        reported = report_edges(graph, self._names)
        self._folder = None if graph.run.transport == "tcp" else _socket_folder()
        self._cleanup.callback(self._remove_socket_files)
        shared = routes(graph.edges + reported, [[CALLER, *kept], *self._groups])
        plan = make_plan(graph, shared, kept, self._folder)
        site = make_site(plan, say, self._audience)
        site.tables = graph.tables
        site.message_types = {str(edge): message_type(graph, edge) for edge, *_ in shared}
        self._cleanup.callback(site.network.close)
        self._cleanup.callback(self._workers.shut_down)
        for edge in graph.edges:
            if edge.endpoint and edge.receiver in self._names:
                site.network.permit(edge.endpoint)

        together = graph.run.transport == "inproc" and self._groups
        for own in [self._groups] if together else [[group] for group in self._groups]:
            self._workers.spawn(plan, own)
        self._group = Group(site)
        self._cleanup.callback(self._group.close)
        for name in kept:
            self._group.add_block(name, build(type(graph.blocks[name]), name, graph.tables))
        self._outlet = self._group.add_caller(self._collect) if reported else None
        self._bound = self._group.bind()

    def turn(self) -> None:
        """Do a little work, or wait up to 50 ms for some."""
        workers, group = self._workers, self._group
        if not self._connected:
            workers.hear(wait_s=0.05 if workers.starting else 0.0)
            if not workers.starting:
                workers.command(bound=workers.bound | self._bound)
                group.connect(workers.bound | self._bound)
                self._connected = True
        elif group.finished:
            group.close()
            workers.hear(wait_s=0.05 if workers.running else 0.0)
            self.over = not workers.running
        else:
            group.turn()
            workers.hear()
        is_up = group.ready
        if self._folder and is_up and len(workers.statistics) == len(self._groups):
            self._remove_socket_files()  # all are connected, so not even a kill can leave them
        if workers.signalled:
            self.stop()
        if self._stop_at is not None:
            self._wind_down(perf_counter() - self._stop_at)
        if self.over:
            self.close()

    def stop(self) -> None:
        """Ask the sources to end. This is safe in a signal handler."""
        self._stop_at = self._stop_at or perf_counter()

    def require_changeable(self) -> None:
        if self.over or self._stop_at is not None:
            raise InputError(_TOO_LATE)
        if not any(isinstance(self._graph.blocks[name], Source) for name in self._names):
            raise InputError("a change travels from the source; make it on the host that runs that")

    def change(self, changes: Changes) -> None:
        if not (self._group.change(changes) and self._workers.change(changes)):
            raise InputError(_TOO_LATE)

    def watch(self, watched: bool) -> None:
        """Tell the blocks whether anyone looks at what they show."""
        if watched != self._audience.present:
            self._audience.present = watched
            self._workers.command(watched=watched)

    def close(self) -> None:
        self.over = True
        self._cleanup.close()

    def summary(self) -> dict[str, Any]:
        """Counts and timings so far."""
        found = [*list(self._workers.statistics.values()), self._group.statistics()]
        timed = {name: times for group in found for name, times in group["blocks"].items()}
        blocks = {name: timed[name] for name in self._names if name in timed}
        next_slot, missing, sent = max(
            (tuple(s) for group in found for s in group["sources"]), default=(0, 0, 0)
        )
        outlet = self._outlet
        if outlet is None:  # a part with no meter
            slots = min((times["slots"] for times in blocks.values()), default=0)
            dropped = missing
        else:
            if outlet.end is not None:
                next_slot, missing = outlet.end.next_slot, outlet.end.missing
            elif not self.over or outlet.done > next_slot:
                next_slot = outlet.done
            slots = outlet.slots
            if outlet.first is None:  # nothing has got through
                dropped = (sent + missing) * self.over
            else:
                dropped = max(next_slot - outlet.first - slots, 0)
        span_s = self._last_at - self._first_at
        return {
            "slots": slots,
            "dropped": dropped,
            "lost": max(dropped - missing, 0),
            "slots_per_s": (slots - 1) / span_s if span_s > 0 else None,
            "warnings": dict(sum((Counter(group["warnings"]) for group in found), Counter())),
            "explanations": {key: x for group in found for key, x in group["explanations"].items()},
            "blocks": blocks,
            "faulty_elements": [],
            **{key: x for group in found for key, x in group["findings"].items()},
        }

    def _collect(self, **reports: Batch[Message]) -> None:
        self._last_at = perf_counter()
        self._first_at = self._first_at or self._last_at
        self.reports.extend(chain.from_iterable(zip(*reports.values(), strict=True)))

    def _wind_down(self, waited_s: float) -> None:
        if not self._told_to_stop:
            self._workers.command(stop=True)
            self._group.stop_sources()
            self._told_to_stop = True
        if len(self._names) < len(self._graph.blocks):
            has_source = any(isinstance(self._graph.blocks[name], Source) for name in self._names)
            ended = self._outlet is not None and self._outlet.done == END
            self.over |= not ended and (not has_source or waited_s > DRAIN_PART_S)
        self.over |= not self._connected

    def _remove_socket_files(self) -> None:
        if self._folder:
            shutil.rmtree(self._folder, ignore_errors=True)
            self._folder = None


def _socket_folder() -> str | None:
    """A private folder for ipc sockets, or None where loopback tcp has to do."""
    fits = len(tempfile.gettempdir().encode()) + len("/nfrx-12345678/1234") <= MAX_IPC_BYTES
    return tempfile.mkdtemp(prefix="nfrx-") if fits and zmq.has("ipc") else None
