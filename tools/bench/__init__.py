"""The benchmarks behind `nfrx bench`."""

from nfrx.tools.bench import graphs
from nfrx.tools.bench.calls import estimate

_USUAL = estimate, graphs.graph, graphs.chain, graphs.growth, graphs.replay, graphs.pilots
_LONG = graphs.users, graphs.replicas, graphs.large, graphs.overload, graphs.memory
PARTS = {part.__name__: part for part in (*_USUAL, *_LONG)}
DEFAULT_PARTS = [part.__name__ for part in _USUAL]
