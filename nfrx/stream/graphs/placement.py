"""Placement: which blocks run here, and which of them share a process."""

from collections import defaultdict
from collections.abc import Sequence

from nfrx.errors import InputError, unknown
from nfrx.stream.block import Block, ports
from nfrx.stream.graphs.branches import pattern_of
from nfrx.stream.graphs.checking import Graph
from nfrx.stream.graphs.edge import Edge
from nfrx.stream.graphs.registry import import_path
from nfrx.stream.graphs.replicas import origin

CALLER = ""  # the name under which a run's caller receives reports; no block can have it


def part(graph: Graph, only: Sequence[str] | None) -> list[str]:
    """The blocks that run on this host. Edges that leave them need endpoints."""
    if only is None:
        return list(graph.blocks)
    only = [copy for name in only for copy in _meant(graph, name)]
    for name in only or [""]:
        if name not in graph.blocks:
            raise unknown("block in --only:", name, graph.blocks)
    cut = [e for e in graph.edges if (e.sender in only) != (e.receiver in only) and not e.endpoint]
    if cut:
        lines = "".join(f'\n  "{edge}" = "tcp://HOST:PORT"' for edge in cut)
        raise InputError(
            "edges that leave this part need endpoints, at which their receivers listen; "
            f"add these to the graph under [endpoints]:{lines}"
        )
    return [name for name in graph.blocks if name in only]


def groups(graph: Graph, names: list[str]) -> tuple[list[str], list[list[str]]]:
    """The blocks that stay with the caller, since no worker could import them, and the groups."""
    placement = graph.run.placement
    if isinstance(placement, str):
        placement = [[name] for name in names] if placement == "per-block" else []
    listed = [copy for group in placement for name in group for copy in _meant(graph, name)]
    # Each replica has a process of its own, wherever its block was listed.
    placement = [[name] for name, block in graph.blocks.items() if block.replicas > 1] + placement
    for name in listed:
        if name not in graph.blocks:
            raise unknown("block in run.placement:", name, graph.blocks)
        if listed.count(name) > 1:
            raise InputError(f"run.placement lists {name} twice; a block runs in one place")
    kept = [name for name in names if not _can_travel(graph.blocks[name])]
    sent = [name for name in names if name not in kept]
    home = {
        name: next((i for i, group in enumerate(placement) if name in group), -1) for name in sent
    }
    for endpoint in {edge.endpoint for edge in graph.edges} - {None}:
        # Only one socket can listen at an endpoint, so the groups behind it become one.
        homes = {
            home[e.receiver] for e in graph.edges if e.endpoint == endpoint and e.receiver in home
        }
        home = {name: min(homes) if index in homes else index for name, index in home.items()}
    indices = sorted(set(home.values()))
    return kept, [[name for name in sent if home[name] == index] for index in indices]


def report_edges(graph: Graph, names: list[str]) -> list[Edge]:
    """An edge to the caller from each output of this part that sends reports."""
    blocks = {origin(copy, block): block for copy, block in graph.blocks.items()}
    reported = [
        (name, output)
        for name in graph.tables
        if name in blocks
        for output, message in ports(type(blocks[name])).outputs.items()
        if message.reported
    ]
    return [edge for edge in edges_to_caller(graph, reported) if edge.sender in names]


def edges_to_caller(graph: Graph, outputs: Sequence[tuple[str, str]]) -> list[Edge]:
    """From each (block, output), or from each replica of that block."""
    return [
        Edge(copy, output, CALLER, f"{name}.{output}", sender_index=n, senders=len(meant))
        for name, output in outputs
        for meant in [_meant(graph, name)]
        for n, copy in enumerate(meant)
    ]


def routes(edges: list[Edge], groups: list[list[str]]) -> list[list[Edge]]:
    """The edges in sets that travel together: from one output, to one group or one endpoint."""
    home = {name: group[0] for group in groups for name in group}
    together = defaultdict(list)
    for edge in edges:
        way = edge.endpoint or edge.lossless
        dealt = edge.receiver_index, edge.receivers  # a replica is sent only its own slots
        together[edge.sender, edge.output, home.get(edge.receiver), dealt, way].append(edge)
    return list(together.values())


def _meant(graph: Graph, name: str) -> list[str]:
    """The replicas of a block, or its copy in each branch; or else just the name."""
    names = {copy: origin(copy, block) for copy, block in graph.blocks.items()}
    found = [copy for copy, own in names.items() if name in (own, pattern_of(own))]
    return found or [name]


def _can_travel(block: Block) -> bool:
    return import_path(type(block)) is not None and not block.stays_with_caller()
