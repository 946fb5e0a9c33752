"""How far a fit to covariances is from the saturated model: the best covariances of R's rank.

Noise averages away over a look's N snapshots, but a misfit is the same in each of them. So past
what chance gives, the deviance is over-dispersed, and counts as the logarithm of a variance that is
unknown, over the few dimensions that the signal has. Here a deviance is a difference in cost, which
is half of the statistician's.
"""

import math
from typing import NamedTuple

import numpy as np

from nfrx.kernels.compiler import kernel, leaf
from nfrx.numeric import Integer, Real
from nfrx.rules import KernelRules

# No power is below this share of R's mean eigenvalue, since single precision resolves no less.
FLOOR = 1e-8
_LARGEST_EXPONENT = 50.0  # it keeps exp() finite, and is far past any ratio that FLOOR allows


class Saturated(NamedTuple):
    """What the eigenvalues of the looks say, before any path is fitted."""

    rank: int  # how many waveforms stand out of the noise
    cost: float  # the least cost of any covariances that have this rank
    # The complex dimensions in which a fit can fall short of those covariances. It is 0 where the
    # snapshots are too few for such a test.
    dimensions: float
    # The dimensions that are independent. The looks of one slot show the same elements again.
    freedom: float
    # The dimensions that are independent if a misfit lasts from slot to slot, as an array's does.
    lasting: float
    noise_samples: float  # the complex numbers over which a misfit is spread, as if it were noise
    snapshots: float  # of all the looks together
    looks: int
    chains: float  # the mean number in a look


@leaf
def saturated(
    eigenvalues: Real,
    chains: Integer,
    snapshots: Real,
    elements: int,
    distinct: float,
    slots: int,
    rules: KernelRules,
) -> Saturated:
    """From each look's eigenvalues (G×K, falling). The rank is chosen as by Akaike's rule.

    `distinct` is the share of the looks that differ in their W or their frequency.
    """
    best, least, total = 0, math.inf, 0.0
    for rank in range(eigenvalues.shape[1]):
        criterion = 0.0
        for look in range(len(chains)):
            # With fewer snapshots than chains, the two exchange their roles.
            size = min(chains[look], math.ceil(snapshots[look]))
            kept, samples = min(rank, size - 1), max(chains[look], snapshots[look])
            penalty = rules.rank_penalty * kept * (2 * size - kept)
            criterion += samples * _cost(eigenvalues[look], size, kept) + penalty
        if criterion < least:
            best, least = rank, criterion
    cost = dimensions = noise_samples = width = 0.0
    testable = True
    for look in range(len(chains)):
        size, n, kept = chains[look], snapshots[look], min(best, chains[look] - 1)
        testable = testable and (n > kept + 2 or eigenvalues[look, size - 1] ** 2 > FLOOR)
        cost += n * _cost(eigenvalues[look], size, kept)
        dimensions += (kept * (2 * size - kept) + 1) / 2 * n / max(n - kept, n / 2)
        noise_samples += n * max(size - kept, size / 2)
        total, width = total + n, width + size / len(chains)
    dimensions, rank = dimensions * testable, best if 0 < best < width - 1 else elements
    of_array = (rank * (2 * elements - rank) + 1) / 2
    freedom = min(dimensions * distinct, of_array * slots)
    lasting = min(dimensions * distinct, of_array)
    return Saturated(
        best, cost, dimensions, freedom, lasting, noise_samples, total, len(chains), width
    )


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
def _variance_ratio(cost: float, best: Saturated) -> float:
    """The variance of misfit and noise together, over that of the noise alone. At least 1."""
    if not best.dimensions or cost - best.cost <= best.dimensions:
        return 1.0
    deviance = min((cost - best.cost) / best.noise_samples, _LARGEST_EXPONENT)
    return math.expm1(deviance) / math.expm1(best.dimensions / best.noise_samples)


@leaf
def _concentrated(ratio: float, best: Saturated) -> float:
    """The variance ratio, once its excess is gathered into the independent dimensions."""
    return 1 + (ratio - 1) * best.dimensions / best.freedom if ratio > 1 else 1.0


@leaf
def unexplained(cost: float, best: Saturated) -> float:
    """The share of the fitted noise that is really misfit."""
    excess = (_variance_ratio(cost, best) - 1) * best.looks / best.snapshots
    return excess / (1 + excess)


@leaf
def dispersion(cost: float, best: Saturated) -> float:
    """How much the likelihood overstates its case: 1 + N·excess/N₀, over 1 + excess/N₀."""
    return _concentrated(_variance_ratio(cost, best), best) * (1 - unexplained(cost, best))


@leaf
def lasting_dispersion(cost: float, best: Saturated) -> float:
    """The dispersion in the worst case, in which more slots do not average the misfit away."""
    excess = (_variance_ratio(cost, best) - 1) * best.dimensions / max(best.lasting, 0.5)
    return (1 + excess) * (1 - unexplained(cost, best))


@leaf
def tempered(cost: float, best: Saturated, rules: KernelRules) -> float:
    """The deviance, which grows only as its logarithm once it is well past chance."""
    ratio = _concentrated(_variance_ratio(cost, best), best)
    if ratio == 1:
        return cost - best.cost
    return best.dimensions + best.freedom * (
        ratio - 1 if ratio <= rules.knee else rules.knee - 1 + math.log(ratio / rules.knee)
    )


@leaf
def misfits(cost: float, parameters: int, best: Saturated, rules: KernelRules) -> bool:
    """Whether twice the deviance is `bars` deviations up χ², by Wilson and Hilferty's rule."""
    degrees = max(2 * best.dimensions - parameters, 1.0)
    variance = 2 / (9 * degrees)
    limit = degrees * (1 - variance + rules.bars * math.sqrt(variance)) ** 3
    return best.dimensions > 0 and 2 * (cost - best.cost) > limit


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
        if count < 1e-6:
            return levels[:paths]
        levels[paths] = max(total / count, FLOOR)
    return levels
