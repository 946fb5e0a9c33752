"""A whole graph as one group in the calling thread, for callers that want no processes."""

from collections import deque
from collections.abc import Callable, Generator, Sequence
from contextlib import closing
from dataclasses import replace
from typing import Any

from nfrx.batch import Batch
from nfrx.stream.block import Audience
from nfrx.stream.graphs.checking import Graph
from nfrx.stream.graphs.placement import CALLER, edges_to_caller, routes
from nfrx.stream.running.group import Group, Site
from nfrx.stream.sockets.network import Network


class LocalRun:
    """It gives the messages of some outputs, named as (block, output), slot by slot."""

    def __init__(
        self, graph: Graph, outputs: Sequence[tuple[str, str]], say: Callable[[str], None]
    ) -> None:
        self._graph, self._outputs = graph, outputs
        edges = [replace(edge, endpoint=None) for edge in graph.edges]
        shared = routes(edges + edges_to_caller(graph, outputs), [[CALLER, *graph.blocks]])
        site = Site(graph.run, graph.tables, graph.facts, shared, Network(), say, Audience())
        self._site, self._group = site, Group(site)

    def slots(self, first: int = 0) -> Generator[tuple[Any, ...] | None, None, None]:
        """Start the blocks, run them as far as is asked, and stop them. None is a skipped slot."""
        group, rows, skipped = self._group, deque[tuple[Any, ...]](), 0

        def collect(**batches: Batch[Any]) -> None:
            in_order = (batches[f"{block}.{output}"] for block, output in self._outputs)
            rows.extend(zip(*in_order, strict=True))

        with closing(self._site.network), closing(group):
            for name, block in self._graph.blocks.items():
                group.add_block(name, block)
            outlet = group.add_caller(collect)
            outlet.unseen = first  # the source resumes there
            group.bind()
            while not group.finished:
                group.turn()
                yield from [None] * (outlet.skipped - skipped)
                skipped = outlet.skipped
                while rows:
                    yield rows.popleft()

    def slot_s(self, name: str) -> float:
        """A block's time for each slot of its latest batch."""
        return self._group.stages[name].slot_s
