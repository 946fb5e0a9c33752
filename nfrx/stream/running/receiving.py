"""One call from samples in memory to each slot's paths and channel."""

import logging
from collections.abc import Iterator, Mapping
from typing import Any

from numpy.typing import ArrayLike

from nfrx.errors import InputError
from nfrx.messages import Result
from nfrx.stream.graphs.branches import pattern_of
from nfrx.stream.running.flowgraph import Flowgraph
from nfrx.stream.running.local import LocalRun


def receive(samples: ArrayLike, settings: Mapping[str, Any] | None = None) -> Iterator[Result]:
    """The reports that `nfrx replay` would give for samples (channels × time), each with its Ĥ.

    `settings` are named as for --set. It all runs in this process, as the results are asked for.
    With [users], each slot gives a result for each user.
    """
    for name in settings or {}:
        if name in ("source.path", "source.dtype", "source.variable"):
            raise InputError(f"{name} is for files, and these samples are in memory; leave it out")
    graph = Flowgraph({"include": "receiver"})
    graph.add("source", "nfrx.blocks.memory:MemorySource", samples=samples).set(settings or {})
    checked = graph.check()
    meters = [name for name in checked.tables if pattern_of(name) == "meter" and "#" not in name]
    channels = [name.replace("meter", "reconstructor", 1) for name in meters]
    outputs = [*((name, "report") for name in meters), *((name, "channel") for name in channels)]
    run = LocalRun(checked, outputs, logging.getLogger("nfrx").warning)
    return (
        Result(**vars(report), channel=estimate.channel)
        for row in filter(None, run.slots())
        for report, estimate in zip(row, row[len(meters) :], strict=False)
    )
