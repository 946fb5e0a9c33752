"""An array's response changes slowly with frequency, so a few frequencies give it at all."""

import math

import numpy as np

from nfrx.numeric import Real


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
