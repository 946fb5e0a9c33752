"""One call from samples in memory to each slot's paths and channel."""

import logging
from collections.abc import Iterator, Mapping
from typing import Any

from numpy.typing import ArrayLike

from nfrx.errors import InputError
from nfrx.messages import Result
from nfrx.stream.running.flowgraph import Flowgraph
from nfrx.stream.running.local import LocalRun


def receive(samples: ArrayLike, settings: Mapping[str, Any] | None = None) -> Iterator[Result]:
    """The reports that `nfrx replay` would give for samples (channels × time), each with its Ĥ.

    `settings` are named as for --set. It all runs in this process, as the results are asked for.
    """
    for name in settings or {}:
        if name in ("source.path", "source.dtype", "source.variable"):
            raise InputError(f"{name} is for files, and these samples are in memory; leave it out")
    graph = Flowgraph({"include": "receiver"})
    graph.add("source", "nfrx.blocks.memory:MemorySource", samples=samples).set(settings or {})
    outputs = [("meter", "report"), ("reconstructor", "channel")]
    run = LocalRun(graph.check(), outputs, logging.getLogger("nfrx").warning)
    return (
        Result(**vars(report), channel=estimate.channel)
        for report, estimate in filter(None, run.slots())
    )
