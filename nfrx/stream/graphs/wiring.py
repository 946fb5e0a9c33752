"""Edges: from text such as "source -> combiner" to checked pairs of ports."""

from dataclasses import replace
from graphlib import CycleError, TopologicalSorter
from itertools import pairwise
from pathlib import Path
from typing import Any

from nfrx.errors import InputError, unknown
from nfrx.stream.block import Block, Source, ports
from nfrx.stream.graphs.edge import Edge, among_many, port_and_sender
from nfrx.stream.settings import Settings
from nfrx.stream.sockets.endpoint import check_endpoint


class _Endpoint(Settings):
    address: str
    server_key: Path | None = None


def wire(blocks: dict[str, Block], layers: list[list[str]]) -> list[Edge]:
    """One edge for each input that is driven. A later layer replaces an earlier one's."""
    driven: dict[tuple[str, str], Edge] = {}
    for layer in layers:
        fresh: dict[tuple[str, str], Edge] = {}
        for edge in (edge for text in layer for edge in _parse(blocks, text)):
            if (rival := fresh.setdefault((edge.receiver, edge.input), edge)) != edge:
                raise InputError(
                    f"{edge.receiver}.{edge.input} is driven twice, by {rival.sender} and by "
                    f"{edge.sender}; remove one edge"
                )
        driven |= fresh
    return list(driven.values())


def in_use(blocks: dict[str, Block], driven: list[Edge]) -> list[Edge]:
    """The edges that these blocks read, with their lags. Each such input must be driven."""
    edges = []
    for name, block in blocks.items():
        used = [port for port in ports(type(block)).inputs if port not in block.unused_inputs()]
        if not isinstance(block, Source) and all(block.lags().get(port) for port in used):
            raise InputError(f"{name} needs at least one input with no lag")
        for port in used:
            found = [
                edge
                for edge in driven
                if (edge.receiver, port_and_sender(edge.input)[0]) == (name, port)
            ]
            if not found:
                raise InputError(
                    f'{name}.{port} is not connected; add an edge such as "BLOCK -> {name}.{port}"'
                )
            lag = block.lags().get(port, 0)
            edges += [replace(edge, lag=lag, lossless=block.lossless) for edge in found]
    return edges


def with_idle_feedback(blocks: dict[str, Block], driven: list[Edge]) -> list[Edge]:
    """`in_use`, and any feedback that a change might turn on, if no other host must know of it."""
    edges = in_use(blocks, driven)
    endpoints = {edge.endpoint for edge in edges}
    for edge in driven:
        block = blocks[edge.receiver]
        is_idle = edge.input in block.unused_inputs() and block.lags().get(edge.input)
        is_free = edge.endpoint in endpoints and (edge.endpoint or endpoints == {None})
        if is_idle and is_free and block.changeable and block.replicas == 1:
            edges.append(replace(edge, lag=block.lags()[edge.input]))
    return edges


def with_endpoints(
    blocks: dict[str, Block], edges: list[Edge], endpoints: dict[str, Any]
) -> list[Edge]:
    """The edges, with the places that the user gave to some."""
    driven = {str(edge): edge for edge in edges}
    for text, place in endpoints.items():
        named = [str(edge) for edge in _parse(blocks, text) if str(edge) in driven]
        if len(named) != 1 or driven[named[0]].endpoint:
            raise InputError(
                f"the endpoint for {text!r} must name one edge of the graph, once; the edges are: "
                + ", ".join(driven)
            )
        parsed = _Endpoint.parse(
            "endpoints", place if isinstance(place, dict) else {"address": place}
        )
        driven[named[0]] = replace(
            driven[named[0]],
            endpoint=check_endpoint(parsed.address),
            server_key=None if parsed.server_key is None else str(parsed.server_key),
        )
    carried: dict[str, Edge] = {}
    for edge in driven.values():
        other = carried.setdefault(edge.endpoint, edge) if edge.endpoint else edge
        is_one_output = (other.sender, other.output) == (edge.sender, edge.output)
        if not is_one_output or other.receiver_index != edge.receiver_index:
            raise InputError(f"{other} and {edge} share {edge.endpoint}; give each output its own")
    return list(driven.values())


def flow_order(names: list[str], edges: list[Edge]) -> list[str]:
    """The blocks, each after all that feed it in the same slot."""
    feeds = {name: [e.sender for e in edges if e.receiver == name and not e.lag] for name in names}
    try:
        return list(TopologicalSorter(feeds).static_order())
    except CycleError as error:
        raise InputError(
            f"the cycle {' -> '.join(error.args[1])} has no lag, so it could never start; "
            "remove an edge, or give one input a lag"
        ) from None


def _parse(blocks: dict[str, Block], text: str) -> list[Edge]:
    """The edges of a chain "a -> b.port -> c". Unnamed ports are matched by their type."""
    stops = [stop.strip().partition(".") for stop in text.split("->")]
    if len(stops) < 2:
        raise InputError(f'cannot read the edge {text!r}; write it as "source -> combiner"')
    for name, _, _ in stops:
        if name not in blocks:
            raise unknown(f"block in the edge {text!r}:", name, blocks)
    edges = []
    for step, ((sender, _, output), (receiver, _, port)) in enumerate(pairwise(stops)):
        outputs = ports(type(blocks[sender])).outputs
        inputs, _, _, many = ports(type(blocks[receiver]))
        port = port_and_sender(port)[0]
        if output and not step:  # in mid-chain, a port names the input
            if output not in outputs:
                raise unknown(f"output of {sender}:", output, outputs)
            outputs = {output: outputs[output]}
        if port:
            if port not in inputs:
                raise unknown(f"input of {receiver}:", port, inputs)
            inputs = {port: inputs[port]}
        matches = [
            Edge(
                sender,
                sent,
                receiver,
                among_many(taken, f"{sender}.{sent}") if taken in many else taken,
            )
            for sent, offered in outputs.items()
            for taken, wanted in inputs.items()
            if issubclass(offered, wanted)
        ]
        if not matches:
            takes = ", ".join(message.kind for message in inputs.values()) or "nothing"
            raise InputError(
                f"cannot connect {sender} to {receiver}: the port types differ. {sender} sends "
                f"{', '.join(outputs) or 'nothing'}, and {receiver} takes {takes}; "
                "see `nfrx blocks`"
            )
        if len({edge.output for edge in matches}) < len(matches):
            raise InputError(f"the edge {text!r} fits several inputs; name one, as in {matches[0]}")
        edges += matches
    return edges
