"""One call from samples in memory to each slot's paths and channel."""

import logging
from collections.abc import Iterator, Mapping
from typing import Any

from numpy.typing import ArrayLike

from nfrx.errors import InputError
from nfrx.messages import Result
from nfrx.stream.flowgraph import Flowgraph
from nfrx.stream.running.inline import Inline


def receive(samples: ArrayLike, settings: Mapping[str, Any] | None = None) -> Iterator[Result]:
    """The reports that `nfrx replay` would give for samples (channels × time), each with its Ĥ.

    `settings` are named as for --set. It all runs in this process, one slot for each result asked.
    """
    for name in settings or {}:
        if name in ("source.path", "source.dtype", "source.variable"):
            raise InputError(f"{name} is for files, and these samples are in memory; leave it out")
    graph = Flowgraph({"include": "receiver"})
    graph.add("source", "nfrx.blocks.capture:MemorySource", samples=samples).set(settings or {})
    return _results(Inline(graph.check(), logging.getLogger("nfrx").warning))


def _results(chain: Inline) -> Iterator[Result]:
    for made in chain.slots():
        if (report := made.get(("meter", "report"))) is not None:
            yield Result(**vars(report), channel=made["reconstructor", "channel"].channel)
