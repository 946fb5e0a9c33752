"""Error bars that hold when the model is not quite right."""

from dataclasses import replace

import numpy as np

from nfrx.kernels.paths import DELAY, DOPPLER, DRIFT
from nfrx.kernels.solution import Solution
from nfrx.model.array import Array
from nfrx.rules import Rules

_RIDGE = 1e-12  # of the diagonal; two elements cannot show both an angle and a range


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
        # From few observations the sandwich is noisy, and its mean is the dispersion.
        deviation[:, columns] = np.sqrt(np.maximum(plain + excess, plain * statistics.dispersion))
    if slots > 1:
        deviation = deviation * np.append(
            np.where(found.variance[DRIFT:DOPPLER], 1, rules.unseen_drift), 1
        )
    return found if deviation is found.deviation else replace(found, deviation=deviation)


def with_blind_floor(array: Array, calibrated: Array, found: Solution, variance: float) -> Solution:
    """A fit whose deviations hold what blind calibration cannot know.

    No look can tell a tilt or a bend in the gains' phases from a turn or a step of the scene. Only
    their prior `variance` does: it leaves a path the covariance σ²·(DᵀD)⁻¹, where D (M×axes) holds
    the slopes of its phases about their mean. Any tilt that the learnt gains have adds to that.
    """
    axes = np.flatnonzero(found.variance[:DELAY])
    if array.gains is None or not (variance and found.count and len(axes)):
        return found
    slopes = np.transpose(array.slopes(found.paths))[..., axes].imag
    slopes = slopes - slopes.mean(axis=1, keepdims=True)
    information = slopes.mT @ slopes
    inverse = np.linalg.inv(information + np.eye(len(axes)) * (_RIDGE * information + 1e-300))
    learnt = array.gains * np.conj(1 if calibrated.gains is None else calibrated.gains)
    tilt = inverse @ slopes.mT @ (learnt.imag / np.abs(learnt).mean())
    floor = variance * inverse.diagonal(axis1=1, axis2=2) + tilt**2
    deviation = found.deviation.copy()
    deviation[:, axes] = np.hypot(deviation[:, axes], np.sqrt(floor))
    return replace(found, deviation=deviation)
