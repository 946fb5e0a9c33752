"""When the hardware is learnt, and when an array is first taken to be flawed.

Enough paths explain any gains, and gains explain any scatter that the paths have not resolved. So
an array is taken as calibrated until a trial shows otherwise: a fit with flaws, and without the
paths that may only draw them, must beat the fit without flaws by a wide margin.
"""

import math
from copy import copy
from dataclasses import replace
from typing import Generic, NamedTuple

import numpy as np

from nfrx.checks.doubts import at_region_edge, chance_of_as_good
from nfrx.estimators.ml.base import LikelihoodEstimator
from nfrx.estimators.ml.lessons import Knowledge, Lessons
from nfrx.estimators.ml.pools import DataT, LookT, Pool, Slot
from nfrx.estimators.ml.window import Window
from nfrx.fit import Fit
from nfrx.kernels.paths import DELAY
from nfrx.kernels.solution import Solution
from nfrx.rules import Rules


class _Held(NamedTuple):
    """What some slots showed. It joins the memory once the window has left them all behind."""

    slots: range
    rows: int
    knowledge: Knowledge


class Learner(Generic[LookT, DataT]):
    """It changes the hardware of its estimator, which nothing else may share."""

    def __init__(self, estimator: LikelihoodEstimator[LookT, DataT]) -> None:
        self._estimator, self._rules = estimator, estimator.rules
        self._lessons = Lessons(estimator)
        self._held: _Held | None = None
        self._count = 0  # of the lessons so far
        self._for_other_amplitude = 0.0  # the evidence, in nats
        self._failed_trials = self._next_trial = 0
        self._tried_rows = 0  # the chains × looks of the largest window in which the flaws have won

    def take_over(self, earlier: "Learner[LookT, DataT]") -> None:
        """Go on from what another has learnt of the same array."""
        if self._estimator.learns_gains:
            self._lessons.adopt(earlier._lessons.knowledge)
            self._held = earlier._held

    def is_due(self, window: Window[LookT, DataT]) -> bool:
        """Whether this window is worth a lesson now."""
        estimator, found = self._estimator, window.found
        if not (found.count and (estimator.learns_gains or estimator.learns_amplitude)):
            return False
        is_flawed = estimator.hardware.is_flawed
        if len(window.slots) == 1:  # pilots cannot tell a misfit, and covariances can
            is_routine = is_flawed and not window.slots[0].number % self._rules.examine_every
            return found.pilots or is_routine or not found.is_plain
        every = self._rules.learn_every if is_flawed else self._rules.examine_every
        return window.is_lost or window.age.bit_count() == 1 or not window.age % every

    def taught(self, window: Window[LookT, DataT], behind: float = 0.0) -> Solution:
        """Learn from a window whose total is so far `behind` the best, and give its new fit."""
        estimator, pool, found = self._estimator, window.pool, window.found
        if at_region_edge(estimator.array, estimator.space.bounds, found, self._rules):
            return found  # the gains would make up for the region
        self._count += 1
        is_routine = self._count.bit_count() == 1 or not self._count % self._rules.examine_every
        if estimator.learns_amplitude and is_routine:
            found = self._with_amplitude(pool, found)
        if not estimator.learns_gains:
            return found
        slots = range(window.slots[0].number, window.slots[-1].number + 1)
        if self._held and self._held.slots.stop <= slots.start:
            self._lessons.remember(self._held.knowledge, self._held.rows)
            self._held, self._tried_rows = None, 0  # the flaws no longer rest on one window
        if estimator.hardware.is_flawed:
            found = self._lessons.with_shifters(pool, self._lessons.with_gains(pool, found))
            found = self._retried(pool, found)
            found = self._unsplit(pool, found) if self._count.bit_count() == 1 else found
        else:
            found = self._examined(window, found, behind)
        holds_all = self._held is None or slots.start <= self._held.slots.start
        if holds_all and (estimator.hardware.is_flawed or behind <= 0):
            self._held = _Held(slots, pool.rows, self._lessons.knowledge)
        return found

    def _with_amplitude(self, pool: Pool[DataT], found: Solution) -> Solution:
        """Page's cumulative test of the other model of amplitude.

        One odd slot can favour either by any margin, so it takes two lessons to pass the test.
        """
        estimator, own = self._estimator, self._estimator.hardware
        is_spherical, found = own.amplitude == "spherical", estimator.recounted(pool, found)
        self._lessons.assume(own._replace(amplitude="uniform" if is_spherical else "spherical"))
        other = estimator.recounted(pool, found)
        fall = (found.criterion - other.criterion) / estimator.scatter(pool, other)
        is_lost = pool.slots == 1 and other.statistics.misfit  # then so is the fit, either way
        self._for_other_amplitude += 0 if is_lost else min(fall, self._rules.indistinct)
        self._for_other_amplitude = max(self._for_other_amplitude, 0)
        if self._for_other_amplitude > self._rules.indistinct:
            self._for_other_amplitude = 0.0
            return other
        self._lessons.assume(own)
        return found

    def _unsplit(self, pool: Pool[DataT], found: Solution) -> Solution:
        """Two paths side by side can draw a slope in the gains, and no small step undoes that."""
        estimator, lessons, before = self._estimator, self._lessons, self._lessons.knowledge
        if not estimator.hardware.is_flawed or (trial := estimator.merged(pool, found)) is found:
            return found
        trial = lessons.with_gains(pool, lessons.with_gains(pool, estimator.refine(pool, trial)))
        if trial.criterion + lessons.knowledge.price < found.criterion + before.price:
            return trial
        lessons.adopt(before)
        return found

    def _retried(self, pool: Pool[DataT], found: Solution) -> Solution:
        """Flaws that won in a young window meet the calibration again whenever that has doubled.

        More looks may resolve the echoes that had passed for gains.
        """
        estimator, lessons = self._estimator, self._lessons
        has_doubled = 0 < 2 * self._tried_rows <= pool.rows
        if not (has_doubled and estimator.hardware.is_flawed):
            return found
        self._tried_rows, flawed = pool.rows, lessons.knowledge
        lessons.forget()
        plain = estimator.acquire(pool, found.variance)
        if plain.criterion < found.criterion + max(flawed.price, 0):
            self._held = None
            return plain
        lessons.adopt(flawed)
        return found

    def _examined(self, window: Window[LookT, DataT], found: Solution, behind: float) -> Solution:
        """Look for a hint of flaws, and give it a trial. Each that fails delays the next."""
        lessons, rules, pool, is_lost = self._lessons, self._rules, window.pool, window.is_lost
        lessons.examine(pool, found)
        # A window that is about to be given up has nothing to lose.
        dimensions = 0 if is_lost else min(pool.rows, len(lessons.parts[0].unit))
        needed = max(rules.flaw_evidence * dimensions, rules.least_flaw_evidence)
        before = lessons.knowledge
        combiners = {look.combiner for look in window.slots[-1].looks}
        if pool.slots * len(combiners) >= rules.few_slots:  # a misfit hides its own cause
            has_hint = before.odds > rules.indistinct or found.statistics.dispersion > rules.knee
        else:
            has_hint = before.odds > needed
        if not has_hint or (self._count < self._next_trial and not is_lost):
            return found
        if _lean(found, pool.fewest, rules).count >= rules.hopeless_paths:
            return found  # so many paths lie apart in delay, where no flaw could have put them
        # A window that is lost only by its count of paths gains dimensions if it is spared.
        most_crowding = 1 if is_lost and not window.found.is_crowded else rules.trial_crowding
        trial = self._with_flaws(pool, found, most_crowding)
        if trial.crowding <= most_crowding and self._estimator.hardware.is_flawed:
            fall = (found.criterion - trial.criterion) / self._estimator.scatter(pool, trial)
            has_won = fall - lessons.knowledge.price > max(needed, behind)
            if has_won and self._chance_of(pool, trial) <= rules.by_chance:
                self._tried_rows = pool.rows
                return trial
        # The first failure brings no wait, and from the second on, each doubles the wait.
        longest_wait = rules.longest_pause // rules.examine_every
        self._next_trial = self._count + min(2**self._failed_trials // 2, longest_wait)
        self._failed_trials += 1
        lessons.adopt(before)
        return found

    def _with_flaws(self, pool: Pool[DataT], found: Solution, most_crowding: float) -> Solution:
        """The fit behind the likeliest flaws. It is given up once its paths crowd too much.

        The shifters come first, so that true echoes are back before the gains can take them.
        """
        lessons, births = self._lessons, self._rules.births
        trial = self._estimator.refine(pool, _lean(found, pool.fewest, self._rules))
        trial, least = lessons.with_shifters(pool, trial, births), math.inf
        for _ in range(self._rules.most_steps):
            if trial.crowding > most_crowding:
                break
            trial = lessons.with_shifters(pool, lessons.with_gains(pool, trial), births)
            total = trial.criterion + lessons.knowledge.price
            if total > least - self._rules.indistinct or not self._estimator.hardware.is_flawed:
                break
            least = total
        return trial

    def _chance_of(self, pool: Pool[DataT], trial: Solution) -> float:
        """The chance that its paths would fit random gains as well."""
        estimator, (spread, known) = self._estimator, _spread(self._lessons.knowledge)
        seen = estimator.observability(pool, trial)
        seen = seen._replace(
            dimensions=max(seen.dimensions, int(known)), left=max(seen.left, spread)
        )
        return chance_of_as_good(estimator.assumed, estimator.calibrated, trial, seen, self._rules)


def fit_still(estimator: LikelihoodEstimator[LookT, DataT], looks: list[LookT]) -> Fit:
    """The fit to looks that have no times. What it learns of the hardware is not kept."""
    if not looks:
        return estimator.nothing()
    slot = Slot(0, looks)
    pool = estimator.pool([slot])
    found = estimator.acquire(pool, pool.still)
    if estimator.learns_gains and found.count:
        learner = Learner(estimator := copy(estimator))
        window = Window(estimator, slot, pool, found)
        for _ in range(estimator.rules.few_slots):
            window.found = found = learner.taught(window)
    return estimator.as_fit(pool, estimator.assess(pool, found))


def _spread(knowledge: Knowledge) -> tuple[float, float]:
    """The share of the power that the gains' departures hold, and how many of them are known."""
    variance = float(np.mean([part.variances.sum() for part in knowledge.parts]))
    return variance / (1 + variance), sum(part.known for part in knowledge.parts)


def _lean(found: Solution, fewest: int, rules: Rules) -> Solution:
    """Without the paths that are weak beside one at their delay, or with their waveform."""
    if not found.correlated:
        return found
    if found.pilots:
        alike = np.sinc(np.subtract.outer(*[found.paths[:, DELAY]] * 2)) ** 2
    else:
        overlaps = np.abs(found.gains @ found.gains.conj().T) ** 2
        alike = overlaps / (np.outer(found.power, found.power) + 1e-300)
    kept = found.power >= rules.strong * (alike * found.power).max(axis=1)
    if kept.sum() < fewest:
        return found
    return replace(found, paths=found.paths[kept], gains=found.gains[kept])
