"""What a launcher and its workers tell each other: msgpack maps over the worker's pipes."""

import os
from collections.abc import Callable, Collection, Iterator
from dataclasses import asdict
from pathlib import Path
from pkgutil import resolve_name
from typing import IO, Any

import msgpack
import numpy as np

from nfrx.envelope import Message
from nfrx.errors import InputError
from nfrx.stream.block import Audience, ports
from nfrx.stream.graphs.checking import Graph
from nfrx.stream.graphs.edge import Edge, port_and_sender
from nfrx.stream.graphs.fingerprint import fingerprint_of
from nfrx.stream.graphs.placement import CALLER
from nfrx.stream.graphs.registry import import_path
from nfrx.stream.running.group import Site
from nfrx.stream.settings import RunSettings
from nfrx.stream.sockets.network import Network
from nfrx.stream.sockets.wire import pack_array, unpack_array

_ARRAY = 1  # a msgpack extension code


def make_plan(
    graph: Graph, routes: list[list[Edge]], kept: list[str], folder: str | None
) -> dict[str, Any]:
    """All that a worker needs to build its blocks. The `kept` ones stay with the caller."""
    tables = {name: table for name, table in graph.tables.items() if name not in kept}
    return {
        "run": graph.run.model_dump(),
        "tables": tables,
        "classes": {name: import_path(type(block)) for name, block in graph.blocks.items()},
        "facts": graph.facts,
        "routes": [[asdict(edge) for edge in route] for route in routes],
        "messages": {str(edge): import_path(message_type(graph, edge)) for edge, *_ in routes},
        "kept": [CALLER, *kept],
        "folder": folder,
        "fingerprint": fingerprint_of(graph) if any(edge.endpoint for edge in graph.edges) else {},
    }


def message_type(graph: Graph, edge: Edge) -> type[Message]:
    """What a receiver decodes: the sender's type if it can import that, or else its own."""
    sent = ports(type(graph.blocks[edge.sender])).outputs[edge.output]
    if import_path(sent) or edge.receiver == CALLER:
        return sent
    return ports(type(graph.blocks[edge.receiver])).inputs[port_and_sender(edge.input)[0]]


def make_site(plan: dict[str, Any], say: Callable[[str], None], audience: Audience) -> Site:
    """The surroundings that a plan describes, for the groups of one process."""
    run = RunSettings.parse("run", plan["run"])
    routes = [[Edge(**edge) for edge in route] for route in plan["routes"]]
    network = Network(run.key, run.allow, run.insecure)
    site = Site(run, plan["tables"], plan["facts"], routes, network, say, audience)
    for number, (edge, *_) in enumerate(routes):
        endpoint = f"ipc://{plan['folder']}/{number}" if plan["folder"] else "tcp://127.0.0.1:*"
        if run.transport == "inproc" and not {edge.sender, edge.receiver} & {*plan["kept"]}:
            endpoint = f"inproc://{number}"
        site.private_endpoints[str(edge)] = endpoint
    site.fingerprint = plan["fingerprint"]
    return site


def message_types(plan: dict[str, Any], names: Collection[str]) -> dict[str, type[Message]]:
    """What these blocks receive, by edge."""
    edges = (Edge(**route[0]) for route in plan["routes"] if route[0]["receiver"] in names)
    return {str(edge): resolve_name(plan["messages"][str(edge)]) for edge in edges}


def send(pipe: IO[bytes], **content: Any) -> None:
    pipe.write(msgpack.packb(content, default=_pack, unicode_errors="surrogateescape"))
    pipe.flush()


def own_input() -> int:
    """Move standard input to a descriptor of its own.

    On Windows, loading BLAS hangs while a thread waits on descriptor 0 (NumPy's bug 24290).
    """
    descriptor = os.dup(0)
    with open(os.devnull, "rb") as nothing:
        os.dup2(nothing.fileno(), 0)
    return descriptor


def receive(descriptor: int) -> Iterator[dict[str, Any]]:
    """Each map that arrives, until the pipe closes."""
    unpacker = msgpack.Unpacker(
        ext_hook=lambda _, data: unpack_array(msgpack.unpackb(data)),
        max_buffer_size=0,
        strict_map_key=False,
        unicode_errors="surrogateescape",
    )
    while chunk := os.read(descriptor, 2**16):
        unpacker.feed(chunk)
        yield from unpacker


def _pack(value: object) -> object:
    if isinstance(value, np.ndarray):
        return msgpack.ExtType(_ARRAY, msgpack.packb(pack_array(value)))
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, complex):
        return _pack(np.array(value))
    if isinstance(value, Path | type | int) or hasattr(value, "isoformat"):
        return str(value)
    raise InputError(f"a setting cannot be a {type(value).__name__}; use plain values or arrays")
