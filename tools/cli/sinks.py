"""The blocks that the command line's flags add to a graph."""

from pathlib import Path
from typing import NamedTuple

from nfrx.blocks.combiner import HybridCombiner
from nfrx.blocks.estimator import PathEstimator
from nfrx.blocks.meter import NmseMeter
from nfrx.errors import InputError
from nfrx.stream.block import ports
from nfrx.stream.graphs.branches import BLANK, pattern_of
from nfrx.stream.graphs.checking import Graph
from nfrx.stream.graphs.replicas import origin
from nfrx.stream.running.flowgraph import Flowgraph
from nfrx.tools.cli.run import RunOptions


class _Sink(NamedTuple):
    name: str
    sender: str  # in the shipped graphs
    kind: str  # of the messages that it takes
    target: Path | str | None
    setting: str = "path"


def add_sinks(flowgraph: Flowgraph, options: RunOptions) -> list[str]:
    """Returns their names."""
    graph = flowgraph.check()
    sinks = [
        _Sink("recorder", "source", "snapshots", options.record),
        _Sink("combined-sink", "combiner", "combined", options.save_combined),
        _Sink("channel-sink", "reconstructor", "channel", options.save_channel),
        _Sink("calibration-sink", "estimator", "paths", options.save_calibration),
        _Sink("beam-sink", "precoder", "beams", options.save_beams),
        _Sink("weights-publisher", "combiner", "weights", options.publish_weights, "endpoint"),
    ]
    wanted = [sink for sink in sinks if sink.target is not None]
    for name, usual, kind, target, setting in wanted:
        sender = _sender(graph, usual, kind)
        if kind == "channel" and isinstance(target, Path) and pattern_of(sender) != sender:
            sender, target = pattern_of(sender), _for_each_copy(target)
        flowgraph.add(name, name, **{setting: target}).connect(f"{sender} -> {name}")
    names = [sink.name for sink in wanted]
    if options.save_training is not None:
        names.append(_add_training_sink(flowgraph, graph, options.save_training))
    if options.publish_outputs is not None:
        kinds = "channel", "report", "beams"
        edges = [
            f"{sender}.{kind} -> publisher" for kind in kinds for sender in _sending(graph, kind)
        ]
        flowgraph.add("publisher", "publisher", endpoint=options.publish_outputs).connect(*edges)
        names.append("publisher")
    if (options.web or options.publish) and options.only is None:
        _add_probe(flowgraph, graph)
    return names


def _for_each_copy(path: Path) -> Path:
    return path.with_stem(f"{path.stem}-{BLANK}")


def _add_training_sink(flowgraph: Flowgraph, graph: Graph, path: Path) -> str:
    """Where there are users, each one's tones go to a file of its own."""
    name, user = "training-sink", _sender(graph, "user", "combined")
    if pattern_of(user) == "user" != user:
        flowgraph.add(name, name, path=_for_each_copy(path)).connect(f"user -> {name}")
    else:
        senders = _sender(graph, "combiner", "combined"), _sender(graph, "source", "reference")
        flowgraph.add(name, name, path=path).connect(*(f"{x} -> {name}" for x in senders))
    return name


def _add_probe(flowgraph: Flowgraph, graph: Graph) -> None:
    """To the shipped chain. Where there are users, it looks at the first one's receiver."""
    blocks, first = graph.blocks, {pattern_of(name): name for name in reversed(graph.tables)}
    meter, estimator = first.get("meter", ""), first.get("estimator", "")
    is_shipped = isinstance(blocks.get("combiner"), HybridCombiner)
    if not (is_shipped and isinstance(blocks.get(meter), NmseMeter)) or "probe" in blocks:
        return
    source = next(e.sender for e in graph.edges if e.receiver == "combiner" and not e.lag)
    has_gains = isinstance(blocks.get(estimator), PathEstimator)
    is_measured = not graph.facts["combiner"].get("truth")
    combined = first["user"] if "user" in graph.facts[meter] else "combiner"
    flowgraph.add("probe", "probe", elements=is_measured, gains=has_gains)
    flowgraph.connect(*[f"{estimator} -> probe"] * has_gains)
    flowgraph.connect(f"{combined} -> probe", f"{meter} -> probe", f"{source} -> probe")


def _sending(graph: Graph, kind: str) -> list[str]:
    blocks = {origin(name, block): block for name, block in graph.blocks.items()}
    return [name for name, block in blocks.items() if kind in ports(type(block)).outputs]


def _sender(graph: Graph, usual: str, kind: str) -> str:
    """The block of the usual name, or else the first that sends this kind of message."""
    if not (senders := _sending(graph, kind)):
        cure = "; add --set precoder.method=zero-forcing" * (kind == "beams")
        raise InputError(f"no block of this graph sends {kind}, so none can be saved{cure}")
    return next(
        (name for name in graph.tables if name in senders and pattern_of(name) == usual), senders[0]
    )
