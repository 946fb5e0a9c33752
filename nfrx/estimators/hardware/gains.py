"""The belief in some elements' gains: a Gaussian, whose prior and memory the data choose.

Its parameters δ are the gains' departures from the calibration: first along each gain, which is
its amplitude, and then across it, which is its phase. The prior has one variance for each half.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg.lapack import dpotrf, dpotri, dpotrs

from nfrx.numeric import Real
from nfrx.rules import Rules

PERFECT = np.zeros(2)  # the variances of an array that is as calibrated
_WHOLLY_UNKNOWN = 1.0  # a gain with a random phase departs from the calibration's by this variance


class Evidence(NamedTuple):
    """What some looks say of δ. Their cost is δᵀ·information·δ/2 − pullᵀ·δ."""

    information: Real
    pull: Real

    def plus(self, other: "Evidence | None") -> "Evidence":
        if other is None:
            return self
        return Evidence(self.information + other.information, self.pull + other.pull)

    def times(self, share: float) -> "Evidence":
        return Evidence(share * self.information, share * self.pull)

    def cost(self, departures: Real) -> float:
        return float(departures @ (self.information @ departures / 2 - self.pull))

    def without(self, elements: NDArray[np.bool_]) -> "Evidence":
        """The evidence on the other elements, once these ones may have any gains."""
        own = np.flatnonzero(np.tile(elements, 2))
        cross = self.information[:, own]
        through = cross @ np.linalg.pinv(cross[own], hermitian=True)
        return Evidence(self.information - through @ cross.T, self.pull - through @ self.pull[own])

    def without_mean(self) -> "Evidence":
        """The evidence on gains whose mean is held at the calibration's.

        A factor on all the gains is one on all the paths, so no look can show it. If it were left
        free, looks that disagree would all be best explained by gains of zero.
        """
        half = len(self.pull) // 2
        information, pull = self.information.reshape(2, half, 2, half), self.pull.reshape(2, half)
        information = information - information.mean(axis=1, keepdims=True)
        information -= information.mean(axis=3, keepdims=True)
        pull = pull - pull.mean(axis=1, keepdims=True)
        return Evidence(information.reshape(2 * half, -1), pull.ravel())


class Posterior:
    """The posterior of δ, under a prior with these two variances.

    `odds` is the logarithm of how much likelier the looks are under that prior than with δ = 0.
    """

    def __init__(self, evidence: Evidence, variances: Real) -> None:
        self.variances, self.mean, self.odds = variances, np.zeros_like(evidence.pull), 0.0
        self._deviations = np.repeat(np.sqrt(variances), len(evidence.pull) // 2)
        if not variances.any():
            return
        scaled = evidence.information * np.outer(self._deviations, self._deviations)
        scaled.flat[:: len(scaled) + 1] += 1
        self._root, failed = dpotrf(scaled.T, lower=1, overwrite_a=1)
        if failed:  # rounding has swamped the prior
            self.odds = -np.inf
            return
        self.mean = self._deviations * dpotrs(self._root, self._deviations * evidence.pull, 1)[0]
        self.odds = float(self.mean @ evidence.pull / 2 - np.log(self._root.diagonal()).sum())

    def prior_cost(self, departures: Real, memory: Evidence | None) -> float:
        """What these departures cost under the prior and a memory."""
        if not self.variances.any():
            return 0.0
        remembered = 0.0 if memory is None else memory.cost(departures)
        return remembered + float(np.square(departures / self._deviations).sum()) / 2

    def covariance(self) -> Real:
        lower = dpotri(self._root, lower=1)[0]
        return np.asarray((lower + np.tril(lower, -1).T) * np.outer(*[self._deviations] * 2))

    def known(self) -> Real:
        """How many amplitudes, and how many phases, the looks have determined."""
        return np.asarray(
            (1 - dpotri(self._root, lower=1)[0].diagonal()).reshape(2, -1).sum(axis=1)
        )


def likeliest(evidence: Evidence, start: Real, rules: Rules) -> Posterior:
    """The posterior under the likeliest prior, by MacKay's steps (1992) from these variances.

    From those of a perfect array, the steps begin at the estimate by moments.
    """
    if not start.any():
        information, pull = evidence
        moment = (pull @ pull - information.trace()) / (np.vdot(information, information) + 1e-300)
        start = np.full(2, np.clip(moment, 0, _WHOLLY_UNKNOWN))
    best = Posterior(evidence, start)
    for _ in range(rules.steps if start.any() and best.odds > -np.inf else 0):
        known, squares = best.known(), np.square(best.mean).reshape(2, -1).sum(axis=1)
        # Amplitudes and phases each get one more observation, of their common variance. Without it,
        # either variance could stick at zero.
        common = squares.sum() / max(known.sum(), 1e-300)
        weight = known.sum() / len(best.mean) + 1e-300
        variances = np.minimum((squares + weight * common) / (known + weight), _WHOLLY_UNKNOWN)
        earlier, best = best, Posterior(evidence, variances)
        if not best.odds > earlier.odds + rules.coarse:
            break
    return best if best.odds > 0 else Posterior(evidence, PERFECT)


def still_true(memory: Evidence, newer: Evidence, variances: Real, rules: Rules) -> Evidence:
    """The memory, without what newer looks contradict. One gain may jump, and all may drift."""
    if (jumped := _jumped(memory, newer, variances, rules)).any():
        memory = memory.without(jumped)
    return memory.times(_share_that_holds(memory, newer, variances, rules))


def _jumped(memory: Evidence, newer: Evidence, variances: Real, rules: Rules) -> NDArray[np.bool_]:
    """A score test of each element alone, at odds that allow for their number."""
    own, prior = newer.information.diagonal(), np.repeat(variances, len(newer.pull) // 2)
    score = newer.pull - newer.information @ Posterior(memory, variances).mean
    remembered = prior / (1 + prior * memory.information.diagonal())
    falls = (score**2 / (2 * own * (1 + own * remembered) + 1e-300)).reshape(2, -1).sum(axis=0)
    # A misfit raises every element's score. By chance alone, the median score is ln 2.
    falls /= max(float(np.median(falls)) / math.log(2), 1)
    return np.asarray(falls > math.log(len(falls)) + rules.indistinct)


def _share_that_holds(memory: Evidence, newer: Evidence, variances: Real, rules: Rules) -> float:
    """The share of the memory under which it best predicts the newer looks."""

    def odds(share: float) -> float:
        kept = memory.times(share)
        return Posterior(kept.plus(newer), variances).odds - Posterior(kept, variances).odds

    share, best = 1.0, odds(1.0) + rules.indistinct
    while (with_less := odds(share / 2)) > best:
        share, best = share / 2, with_less + rules.coarse
    return share
