"""The benchmarks behind `nfrx bench`."""

from nfrx.tools.bench.calls import estimate
from nfrx.tools.bench.graphs import chain, graph, growth, large, memory, overload, replay, replicas

PARTS = {
    part.__name__: part
    for part in (estimate, graph, chain, growth, replay, replicas, large, overload, memory)
}
DEFAULT_PARTS = ["estimate", "graph", "chain", "growth", "replay"]
