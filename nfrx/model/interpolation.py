"""An array's response changes slowly with frequency, so a few frequencies give it at all."""

import math
from functools import lru_cache

import numpy as np

from nfrx.numeric import Real

_EXACT = 1e-9  # an error in a phasor that lies far below the rounding of single-precision samples
_MOST_NODES = 64  # with more, interpolating costs as much as taking each tone by itself


@lru_cache(16)
def exact_nodes(offset_bytes: bytes, reach_s: float) -> tuple[Real, Real] | None:
    """The offsets (B) whose responses give those of some tones, and their weights (B×F).

    A wave takes up to `reach_s` from the array's centre to an element. The result is None if there
    would be no fewer nodes than tones.
    """
    offset_hz = np.frombuffer(offset_bytes)
    low_hz, span_hz = offset_hz.min(), float(np.ptp(offset_hz)) or 1.0
    count = node_count(math.pi * span_hz * reach_s, _EXACT, _MOST_NODES)
    if count >= min(len(offset_hz), _MOST_NODES):
        return None
    nodes, share = chebyshev((offset_hz - low_hz) / span_hz - 0.5, count)
    return low_hz + (nodes + 0.5) * span_hz, share


def node_count(squint_rad: float, error: float, most: int) -> int:
    """How many of Chebyshev's nodes give a phasor that turns by ±squint to within this error.

    With B nodes, the error is at most 2·(squint/2)ᴮ/B!.
    """
    count, log_bound = 1, math.log(squint_rad + 1e-300)
    while count < most and log_bound > math.log(error):
        count += 1
        log_bound += math.log(squint_rad / 2 / count)
    return count


def chebyshev(offset: Real, count: int) -> tuple[Real, Real]:
    """The nodes (B), and Lagrange's weights (B×F), for offsets from −½ to ½."""
    if count == len(offset):
        return offset, np.eye(count)
    nodes = np.cos(np.pi * (np.arange(count) + 0.5) / count)
    basis = np.polynomial.chebyshev.chebvander
    return nodes / 2, np.linalg.solve(basis(nodes, count - 1).T, basis(2 * offset, count - 1).T)
