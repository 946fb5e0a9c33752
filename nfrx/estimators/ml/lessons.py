"""What one window's fit teaches of the elements' gains and the shifters, beside earlier windows."""

import math
from dataclasses import replace
from itertools import pairwise
from typing import Generic, NamedTuple

import numpy as np

from nfrx.estimators.hardware.belief import Hardware
from nfrx.estimators.hardware.elimination import Elimination
from nfrx.estimators.hardware.gains import PERFECT, Evidence, Posterior, likeliest, still_true
from nfrx.estimators.hardware.joint import Part
from nfrx.estimators.hardware.shifters import SHIFTER_NOISES
from nfrx.estimators.ml.base import LikelihoodEstimator
from nfrx.estimators.ml.pools import DataT, LookT, Pool
from nfrx.kernels.solution import Solution
from nfrx.numeric import Complex, Real, energy

_NO_COSTS = np.zeros(len(SHIFTER_NOISES))


class PartBelief(NamedTuple):
    """What is believed of the gains of one part of the array."""

    memory: Evidence | None = None  # the evidence of windows that share no look with this one
    newest: Evidence | None = None  # the evidence of the present window
    odds: float = 0.0  # the log odds, on both, that the gains are not the calibration's
    # The rest is zero until the gains are taken to differ from the calibration's.
    variances: Real = PERFECT
    price: float = 0.0  # what the criterion pays for the gains: their prior and Occam's factor
    known: float = 0.0  # how many complex dimensions of the gains are determined
    used: float = 0.0  # how many of those the present window has determined
    error: float = 0.0  # the sum of the gains' expected squared errors


class Knowledge(NamedTuple):
    """All that has been learnt. It is never changed in place, so a trial can be taken back."""

    hardware: Hardware
    parts: tuple[PartBelief, ...]
    shifter_memory: Real = _NO_COSTS  # the cost of each of SHIFTER_NOISES, in earlier windows
    shifter_costs: Real = _NO_COSTS  # the same costs, in the present window

    @property
    def odds(self) -> float:
        """The log odds of a flaw in either the gains or the shifters."""
        of_shifters = -float((self.shifter_memory + self.shifter_costs).min())
        return max(sum(part.odds for part in self.parts), of_shifters)

    @property
    def price(self) -> float:
        of_shifters = self.shifter_memory[SHIFTER_NOISES.searchsorted(self.hardware.shifter_noise)]
        return sum(part.price for part in self.parts) + float(of_shifters)


class Lessons(Generic[LookT, DataT]):
    """It updates its `knowledge`, and keeps an estimator's hardware in step with that.

    A large array is learnt in parts, each in turn with the others held, so that the cost grows only
    as the number of elements.
    """

    def __init__(self, estimator: LikelihoodEstimator[LookT, DataT]) -> None:
        self._estimator, self._rules, array = estimator, estimator.rules, estimator.array
        given = np.ones(array.elements) if array.gains is None else array.gains
        self._calibration: Complex = np.array(given, complex)
        size = math.sqrt(energy(self._calibration) / array.elements)
        unit = np.array(size * np.exp(1j * np.angle(given)), complex)
        count = math.ceil(array.elements / self._rules.elements_at_once)
        edges = np.linspace(0, array.elements, count + 1).round().astype(int).tolist()
        self.parts = [Part(slice(first, stop), unit[first:stop]) for first, stop in pairwise(edges)]
        self.knowledge = Knowledge(estimator.hardware, (PartBelief(),) * count)

    def adopt(self, knowledge: Knowledge) -> None:
        self.knowledge = knowledge
        self._estimator.assume(knowledge.hardware)

    def assume(self, hardware: Hardware) -> None:
        self.adopt(self.knowledge._replace(hardware=hardware))

    def forget(self) -> None:
        """Go back to the calibration."""
        hardware = Hardware(self._estimator.array.gains, self.knowledge.hardware.amplitude)
        self.adopt(Knowledge(hardware, (PartBelief(),) * len(self.parts)))

    def remember(self, ended: Knowledge, rows: int) -> None:
        """Add to the memories what an `ended` window of so many chains × looks had shown."""
        now, rules = self.knowledge, self._rules
        kept = math.exp(-rows / len(self._calibration) / rules.gain_memory)
        parts = []
        for part, (_, newest, *_) in zip(now.parts, ended.parts, strict=True):
            faded = None if part.memory is None else part.memory.times(kept)
            parts.append(part._replace(memory=faded if newest is None else newest.plus(faded)))
        costs = (now.shifter_memory + ended.shifter_costs) * math.exp(
            -rows / rules.auto_chain_looks
        )
        self.knowledge = now._replace(parts=tuple(parts), shifter_memory=costs)

    def examine(self, pool: Pool[DataT], found: Solution) -> None:
        """Weigh the evidence for flaws, and leave the hardware as it is."""
        for index in range(len(self.parts)):
            self._weigh(index, pool, found)
        self._weigh_shifters(pool, found)

    def with_shifters(self, pool: Pool[DataT], found: Solution, births: int = 0) -> Solution:
        """The fit behind the likeliest shifters, with up to so many more paths."""
        costs, hardware = self._weigh_shifters(pool, found), self.knowledge.hardware
        fall = costs[SHIFTER_NOISES.searchsorted(hardware.shifter_noise)] - costs.min()
        if fall > (self._rules.coarse if hardware.shifter_noise else self._rules.indistinct):
            self.assume(hardware._replace(shifter_noise=float(SHIFTER_NOISES[costs.argmin()])))
        elif not births:
            return found
        return self._estimator.recounted(pool, found, births)

    def with_gains(self, pool: Pool[DataT], found: Solution) -> Solution:
        """The fit after one Gauss–Newton step in the gains and the paths together."""
        for index in range(len(self.parts)):
            found = self._with_part(index, pool, found)
        return found

    def _weigh_shifters(self, pool: Pool[DataT], found: Solution) -> Real:
        used = sum(part.used for part in self.knowledge.parts)
        costs = self._estimator.shifter_costs(pool, found, used)
        self.knowledge = self.knowledge._replace(
            shifter_costs=_NO_COSTS if costs is None else costs
        )
        return self.knowledge.shifter_memory + self.knowledge.shifter_costs

    def _weigh(
        self, index: int, pool: Pool[DataT], found: Solution
    ) -> tuple[Elimination, Posterior]:
        rules, belief = self._rules, self.knowledge.parts[index]
        equations = self._estimator.joint_equations(pool, found, self.parts[index])
        elimination = Elimination(equations, found, self._departures(index))
        # The first part holds the factor that all the gains share.
        newest = elimination.evidence if index else elimination.evidence.without_mean()
        memory = belief.memory
        if memory is not None:
            memory = still_true(memory, newest, belief.variances, rules)
        posterior = likeliest(newest.plus(memory), belief.variances, rules)
        self._believe(index, PartBelief(memory, newest, posterior.odds))
        return elimination, posterior

    def _with_part(self, index: int, pool: Pool[DataT], found: Solution) -> Solution:
        estimator, part, before = self._estimator, self.parts[index], self._departures(index)
        elimination, posterior = self._weigh(index, pool, found)
        if not (posterior.variances.any() or before.any()):
            return found
        belief, earlier = self.knowledge.parts[index], self.knowledge.hardware
        if posterior.variances.any():
            seen = estimator.observability(pool, found).dimensions / len(self._calibration)
            self._believe(index, _assessed(belief, posterior, elimination.precision, seen))
        gains, (real, imag) = self._gains().copy(), posterior.mean.reshape(2, -1)
        gains[part.elements] = self._calibration[part.elements] + part.unit * (real + 1j * imag)
        parts = self.knowledge.parts
        phase_variance = float(np.mean([each.variances[1] for each in parts]))
        error = sum(each.error for each in parts) / len(gains)
        self.assume(earlier._replace(gains=gains, phase_variance=phase_variance, gain_error=error))
        after = estimator.refine(pool, elimination.following(posterior.mean, estimator.space))
        rise = posterior.prior_cost(posterior.mean, belief.memory)
        rise -= posterior.prior_cost(before, belief.memory)
        if after.criterion + rise > found.criterion + self._rules.indistinct:  # a step too far
            self.assume(earlier)
            return found
        return replace(after, rival=found.rival)

    def _believe(self, index: int, belief: PartBelief) -> None:
        parts = self.knowledge.parts
        self.knowledge = self.knowledge._replace(
            parts=(*parts[:index], belief, *parts[index + 1 :])
        )

    def _gains(self) -> Complex:
        gains = self.knowledge.hardware.gains
        return self._calibration if gains is None else np.asarray(gains, complex)

    def _departures(self, index: int) -> Real:
        part = self.parts[index]
        relative = (self._gains() - self._calibration)[part.elements] / part.unit
        return np.append(relative.real, relative.imag)


def _assessed(
    belief: PartBelief, posterior: Posterior, precision: float, seen: float
) -> PartBelief:
    """A belief, updated from its posterior, in a window that shows this share of the elements.

    `precision` is a gain's mean information in that window, were the paths known. Errors that the
    paths make up for do not reach the channel, so the error is counted as the window sees it. What
    neither the window nor the memory has shown keeps its prior variance.
    """
    assert belief.newest is not None
    size, known = len(posterior.mean) // 2, float(posterior.known().sum()) / 2
    used = float(np.vdot(posterior.covariance(), belief.newest.information)) / 2
    unseen = max(min(1 - known / size, 1 - seen), 0) * size
    return belief._replace(
        variances=posterior.variances,
        price=-posterior.odds - belief.newest.cost(posterior.mean),
        known=known,
        used=used,
        error=2 * used / precision + unseen * float(posterior.variances.sum()),
    )
