"""How fits are weighed against each other: likelihood, tempered by misfit, less a price for size.

Noise averages away over a look's N snapshots, but a misfit is the same in each of them. Where a fit
falls short of the best covariances of R's rank, the shortfall therefore counts as the logarithm
of a variance that is unknown, over the few dimensions that the signal has.
"""

import math
from typing import NamedTuple

import numpy as np

from nfrx.kernels.compiler import kernel, leaf
from nfrx.numeric import Integer, Real

FLOOR = 1e-8  # under every power, relative to R's mean eigenvalue
KNEE = 3.0  # a strain up to this is taken at its word


class Yardstick(NamedTuple):
    """What the eigenvalues of the looks say, before any path is fitted."""

    rank: int  # how many waveforms stand out of the noise
    best_cost: float  # that covariances of this rank can reach
    dimensions: float  # in which a fit can fall short of those; 0 if that cannot be tested
    room: float  # those of them that differ: looks show the same few elements again and again
    noise_samples: float  # complex numbers over which a shortfall is spread, as more noise
    snapshots: float  # in all looks
    looks: int
    chains: float  # in a mean look


@leaf
def measure(eigenvalues: Real, chains: Integer, snapshots: Real, elements: int) -> Yardstick:
    """From each look's eigenvalues (G×K, falling). The rank is chosen as by Akaike's rule."""
    best, least, total = 0, math.inf, 0.0
    for rank in range(eigenvalues.shape[1]):
        price = 0.0
        for look in range(len(chains)):
            # With fewer snapshots than chains, the two exchange their roles.
            size = min(chains[look], math.ceil(snapshots[look]))
            kept, samples = min(rank, size - 1), max(chains[look], snapshots[look])
            price += samples * _cost(eigenvalues[look], size, kept) + 1.2 * kept * (2 * size - kept)
        if price < least:
            best, least = rank, price
    cost = dimensions = noise_samples = width = 0.0
    testable = True
    for look in range(len(chains)):
        size, n, kept = chains[look], snapshots[look], min(best, chains[look] - 1)
        testable = testable and (n > kept + 2 or eigenvalues[look, size - 1] > 1e-3)
        cost += n * _cost(eigenvalues[look], size, kept)
        dimensions += (kept * (2 * size - kept) + 1) / 2 * n / max(n - kept, n / 1.5)
        noise_samples += n * max(size - kept, size / 2)
        total, width = total + n, width + size / len(chains)
    dimensions, rank = dimensions * testable, best if 0 < best < width - 1 else elements
    room = min(dimensions, (rank * (2 * elements - rank) + 1) / 2)
    return Yardstick(best, cost, dimensions, room, noise_samples, total, len(chains), width)


@leaf
def _cost(eigenvalues: Real, size: int, rank: int) -> float:
    """L for the best Σ that has this rank above white noise."""
    cost, rest = float(size), 0.0
    for k in range(size):
        if k < rank:
            cost += math.log(max(eigenvalues[k], FLOOR))
        else:
            rest += eigenvalues[k]
    return cost + (size - rank) * math.log(max(rest / (size - rank), FLOOR))


@leaf
def strain(cost: float, by: Yardstick) -> float:
    """The variance of misfit and noise together, over that of the noise alone. At least 1."""
    if not by.dimensions or cost - by.best_cost <= by.dimensions:
        return 1.0
    shortfall = min((cost - by.best_cost) / by.noise_samples, 50.0)
    return math.expm1(shortfall) / math.expm1(by.dimensions / by.noise_samples)


@leaf
def _concentrated(ratio: float, by: Yardstick) -> float:
    """A strain, in the dimensions that a misfit can have."""
    return 1 + (ratio - 1) * by.dimensions / by.room if ratio > 1 else 1.0


@leaf
def unexplained(cost: float, by: Yardstick) -> float:
    """The share of the fitted noise that is really misfit."""
    excess = (strain(cost, by) - 1) * by.looks / by.snapshots
    return excess / (1 + excess)


@leaf
def inflation(cost: float, by: Yardstick) -> float:
    """How much the likelihood overstates its case: 1 + N·excess/N₀, over 1 + excess/N₀."""
    return _concentrated(strain(cost, by), by) * (1 - unexplained(cost, by))


@leaf
def tempered(cost: float, by: Yardstick) -> float:
    """The shortfall, which grows only as its logarithm once it is well past chance."""
    ratio = _concentrated(strain(cost, by), by)
    if ratio == 1:
        return cost - by.best_cost
    return by.dimensions + by.room * (
        ratio - 1 if ratio <= KNEE else KNEE - 1 + math.log(ratio / KNEE)
    )


@leaf
def misfits(cost: float, parameters: int, by: Yardstick) -> bool:
    """Whether twice the shortfall passes the 99.9% point of χ², by Wilson and Hilferty's rule."""
    degrees = max(2 * by.dimensions - parameters, 1.0)
    spread = 2 / (9 * degrees)
    limit = degrees * (1 - spread + 3.09 * math.sqrt(spread)) ** 3
    return by.dimensions > 0 and 2 * (cost - by.best_cost) > limit


@kernel
def noise_levels(eigenvalues: Real, chains: Integer, snapshots: Real) -> Real:
    """The noise to assume beside k paths: the mean of all but the k largest eigenvalues.

    Each path takes a snapshot's worth of noise with it, so the list ends where none is left.
    """
    levels = np.zeros(eigenvalues.shape[1])
    for paths in range(len(levels)):
        total = count = 0.0
        for look in range(len(chains)):
            for k in range(paths, chains[look]):
                total += eigenvalues[look, k]
                count += max(1 - paths / snapshots[look], 0.0)
        if count < 0.01:
            return levels[:paths]
        levels[paths] = max(total / count, FLOOR)
    return levels
