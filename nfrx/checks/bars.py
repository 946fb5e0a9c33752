"""Error bars that hold when the model is not quite right."""

from dataclasses import replace

import numpy as np

from nfrx.kernels.paths import DELAY, DOPPLER, DRIFT
from nfrx.kernels.solution import Solution
from nfrx.rules import Rules


def with_bars(found: Solution, slots: int, rules: Rules) -> Solution:
    """A fit to so many slots, with the deviations that are to be reported.

    Where the paths may misfit, the variance is Huber and White's sandwich estimate,
    F⁻¹·(Σ s·sᵀ)·F⁻¹, over the scores s of each chain of each look. A misfit is alike on every tone
    and in every snapshot, so those are no observations of their own. Nor does it average away over
    looks that show the same elements again, so what it adds counts once for each repeat.
    """
    deviation, statistics = found.deviation, found.statistics
    if found.count and (statistics.misfit or found.pilots):
        columns, where = found.parameters_of(range(DELAY + 1))
        sandwich = np.square(found.covariance()[where.T] @ found.scores).sum(axis=2)
        if not found.pilots:  # a fit leaves nothing in the dimensions that it has used
            spare = 1 - statistics.parameters / (2 * statistics.freedom * statistics.repeats + 1)
            sandwich /= max(spare, 1 / (2 * statistics.freedom + 1))
        plain, deviation = deviation[:, columns] ** 2, deviation.copy()
        excess = np.maximum(sandwich - plain, 0) * max(statistics.repeats, 1)
        # From few observations it is noisy, and its mean is the dispersion.
        deviation[:, columns] = np.sqrt(np.maximum(plain + excess, plain * statistics.dispersion))
    if slots > 1:
        deviation = deviation * np.append(
            np.where(found.variance[DRIFT:DOPPLER], 1, rules.unseen_drift), 1
        )
    return found if deviation is found.deviation else replace(found, deviation=deviation)
