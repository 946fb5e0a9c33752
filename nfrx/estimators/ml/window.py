"""A window: some slots that are taken to show the same paths, and the fit that follows them."""

from collections import deque
from collections.abc import Iterator
from dataclasses import replace
from statistics import fmean, median
from typing import Generic

import numpy as np

from nfrx.estimators.ml.base import LikelihoodEstimator, Progress
from nfrx.estimators.ml.looks import Combiner
from nfrx.estimators.ml.motion import advanced, learnt, unpinned
from nfrx.estimators.ml.pools import DataT, LookT, Pool, Slot
from nfrx.kernels.paths import COLUMNS, DOPPLER, DRIFT
from nfrx.kernels.search import Effort
from nfrx.kernels.solution import Solution
from nfrx.model.recent import Recent
from nfrx.numeric import Real, energy
from nfrx.rules import Rules


class Window(Generic[LookT, DataT]):
    """It begins as one slot and its fit. For each later one, call `predict`, and then
    either `coast`, or `add` and `acquire`.

    `before` is the criterion of the past before it, so that windows of any length can be compared.
    """

    def __init__(
        self,
        estimator: LikelihoodEstimator[LookT, DataT],
        slot: Slot[LookT],
        pool: Pool[DataT],
        found: Solution,
    ) -> None:
        self._estimator, self._rules, self.before = estimator, estimator.rules, 0.0
        self.pool, self.found = pool, found
        self.slots: Recent[Slot[LookT]] = Recent()
        self.slots.add(slot.number, slot, 1)
        self.missed = 1.0  # the share of the newest slot's power that it did not predict
        self.streak = 0  # slots in a row that it has predicted
        self.has_locked = False  # whether it has ever had a streak of `lock_slots`
        self.was_locked = False  # whether it was locked before the newest slot
        self.surprised = False  # whether that slot was a surprise
        self.cut_short = False  # whether a limit, and not its length, has ended it
        self._predicted: float | None = None  # the newest slot's criterion; see `total_before`
        self._ahead = found  # the fit, as it was predicted for the newest slot
        self.fitted_slot = slot.number  # the slot of its last fit
        self.age = 1  # fits since it began, or last lost its lock
        self._is_growing, self._is_settled = True, False
        self._search: Iterator[Progress] | None = None  # a search from nothing that is under way
        self._mismatches: deque[float] = deque(maxlen=self._rules.few_slots)
        self._ageing: deque[float] = deque(maxlen=self._rules.few_slots)
        self._last_mismatch: dict[Combiner, float] = {}  # for each W in the window

    @property
    def total(self) -> float:
        return self.before + self.found.criterion

    @property
    def is_locked(self) -> bool:
        """Whether its fit has passed a test that a wrong one would have failed."""
        return self.streak >= self._rules.lock_slots or self.found.is_conclusive

    @property
    def ageing(self) -> float:
        """The share of the channel's power by which a prediction has lately worsened in each slot.

        As in a Kalman filter, a prediction is worse than the fit by the square of their difference.
        """
        return fmean(self._ageing or [0])

    @property
    def is_coasting(self) -> bool:
        """Whether its newest slot has only been predicted."""
        return self.fitted_slot < self.slots[-1].number

    @property
    def is_lost(self) -> bool:
        """Whether it has taken on very many paths, and has searched, but never locked."""
        is_old = len(self.slots) >= self._rules.few_slots and not (self.has_locked or self._search)
        return is_old and (self.found.count >= self._rules.hopeless_paths or self.found.is_crowded)

    def predict(self, slot: Slot[LookT], alone: Pool[DataT]) -> None:
        """Hold the fit against a slot that it has not seen, whose pool is `alone`."""
        combiner, own, self.was_locked = slot.looks[0].combiner, self.found, self.is_locked
        chains = combiner.chains
        seen = self._estimator.predicted(alone, self._advanced_to(slot))
        self._ahead = seen.found
        self.missed, explained = seen.errors[:chains].mean(), 1 - own.errors[:chains].mean()
        has_paths = chains > 1 and own.count and not own.is_crowded
        is_predicted = has_paths and 1 - self.missed > self._rules.lock_share * explained > 0
        is_lost = self.streak >= self._rules.lock_slots and not is_predicted
        self.streak = self.streak + 1 if is_predicted else 0
        self.has_locked |= self.streak >= self._rules.lock_slots
        mismatch, usual = seen.mismatch, own.statistics.mismatch
        self._is_settled = not own.statistics.misfit and mismatch < self._rules.settled * usual
        # A poor model predicts some combiners worse than others. So where the paths misfit, the
        # mismatch is also held against what it was the last time that this combiner was used.
        before = self._last_mismatch.get(combiner, 0) * own.statistics.misfit
        self.surprised = mismatch > self._rules.surprise * max(
            median(self._mismatches or [usual]), before
        )
        self.surprised |= is_lost  # in strong noise, no change can double the mismatch
        self._mismatches.append(mismatch)
        held = {earlier.looks[0].combiner for earlier in self.slots} & self._last_mismatch.keys()
        self._last_mismatch = {w: self._last_mismatch[w] for w in held} | {combiner: mismatch}
        self._predicted = seen.criterion if before and self.surprised else None

    def may_coast(self, length: int) -> bool:
        """Whether it is full and calm, and has predicted the slot about as well as it fits."""
        is_idle = self.age >= length and self._search is None
        return is_idle and self._is_calm and self._is_settled and self.streak > 0

    def coast(self, slot: Slot[LookT], length: int) -> None:
        """Take in the slot, and keep the prediction as its fit."""
        self._hold(slot, length)
        self.found = self._ahead

    def add(self, slot: Slot[LookT], length: int) -> None:
        """Take in the slot, and follow the paths with bounded effort."""
        estimator, start, is_calm = self._estimator, self._advanced_to(slot), self._is_calm
        self._hold(slot, length)
        pool = self.pool = estimator.pool(self.slots)
        unfitted, self.fitted_slot = slot.number - self.fitted_slot, slot.number
        self.age += 1
        if not (is_calm and self.age > length and self.age % self._rules.search_every):
            start = self._with_learnt_rates(start, start.variance)
        if is_calm and self.age % self._rules.search_every:
            self.found = self._refined(start)
        else:
            self.found = estimator.search(pool, start, tracking_effort(pool, start, self._rules))
        self._ageing.append(_apart(self._ahead, self.found) / unfitted)
        self._is_growing = self.found.count > start.count
        if self.was_locked and not self.is_locked:
            self.age = 2

    def acquire(self, length: int) -> None:
        """Search from nothing whenever its fits have doubled, and keep the best.

        A search is spared while a filling window predicts about as well as it fits. One that takes
        more than a slot's share of work goes on in the next slots.
        """
        rules, age, is_allowed = self._rules, self.age, self.pool.allows(self.found)
        is_due = age > 1 and (age.bit_count() == 1 or age == length)
        is_spared = self._is_settled and self.streak and rules.few_slots < age <= length
        if not is_allowed or (is_due and not is_spared):
            self._search = self._searched(is_allowed)
        fits, work = [self.found] if is_allowed else [], 0
        while self._search is not None and (work < rules.search_work or not fits):
            if (step := next(self._search, None)) is None:
                self._search = None
            else:
                work += step.work
                fits += [step.found] if step.found else []
        self.found = min(fits, key=lambda fit: fit.criterion)

    def _searched(self, is_allowed: bool) -> Iterator[Progress]:
        """Search for still paths, and then for moving ones. Each fit is as at the newest slot."""
        estimator, pool, began = self._estimator, self.pool, self.slots[-1].number
        variance = pool.still.copy()
        variance[DRIFT:] = self.found.variance[DRIFT:]
        if self.found.pilots:  # the other rates would make each step three times as dear
            variance[DRIFT:] *= np.arange(DRIFT, COLUMNS) == DOPPLER
        variance[DOPPLER] = max(variance[DOPPLER], estimator.unit_variance[DOPPLER])
        if not (is_allowed and self.found.moves and self.age > self._rules.few_slots):
            for work, still in estimator.acquiring(pool, pool.still):
                is_late = still is not None and self.pool is not pool
                yield Progress(work, self._refined(still) if still and is_late else still)
            if still and still.is_conclusive and not still.pilots:  # pilots cannot tell a misfit
                return
        for work, moving in estimator.acquiring(pool, variance) if pool.slots > 1 else ():
            if moving is not None:
                moving = advanced(estimator.space, moving, self.slots[-1].number - began)
                moving = self._refined(self._with_learnt_rates(moving, self.found.variance))
            yield Progress(work, moving)

    def _refined(self, found: Solution) -> Solution:
        return replace(self._estimator.refine(self.pool, found), rival=found.rival)

    def total_before(self, earlier: Solution, held: int) -> float:
        """The total without the newest slot, from the `earlier` fit to the `held` slots.

        A misfit counts only once, however often a combiner shows it. So a slot whose combiner has
        been used before hardly adds to the total. If such a slot was a surprise, its part of the
        total is therefore taken from its prediction.
        """
        if self._predicted is not None and self.found.statistics.misfit:
            return self.total - self._predicted
        remaining = self.slots[:-1]
        if len(remaining) == held:
            return self.before + earlier.criterion
        if not remaining:
            return self.before
        pool = self._estimator.pool(remaining)
        return self.before + self._estimator.refine(pool, earlier).criterion

    @property
    def _is_calm(self) -> bool:
        return self.was_locked and not (self.surprised or self._is_growing)

    def _hold(self, slot: Slot[LookT], length: int) -> None:
        slots = self.slots
        slots.add(slot.number, slot, length)
        while len(slots) > 1 and self._estimator.too_many(slots):
            slots.keep_newest(len(slots) - 1)
            self.cut_short = True

    def _advanced_to(self, slot: Slot[LookT]) -> Solution:
        return advanced(self._estimator.space, self.found, slot.number - self.slots[-1].number)

    def _with_learnt_rates(self, found: Solution, earlier: Real) -> Solution:
        if not found.count or self.pool.slots == 1:
            return replace(found, variance=self.pool.still)
        unit = self._estimator.unit_variance
        linearised = self._estimator.refine(self.pool, unpinned(found, unit), steps=0)
        return replace(learnt(linearised, unit, earlier, self._rules), rival=found.rival)


def _apart(predicted: Solution, fitted: Solution) -> float:
    """How far a prediction was from the fit, as a share of the newest slot's pilots' power.

    Unknown symbols allow no such test.
    """
    if predicted.model is None or fitted.model is None:
        return 0.0
    newest = fitted.model.fitted[-len(predicted.model.fitted) :]
    return energy(newest - predicted.model.fitted) / (energy(newest) or 1)


def tracked_alone(
    estimator: LikelihoodEstimator[LookT, DataT], slot: int, pool: Pool[DataT], last: Solution
) -> Solution:
    """The fit to one slot, from the last one's. It is searched for afresh only when in doubt."""
    rules = estimator.rules
    if last.is_plain and slot % rules.search_every:
        found = estimator.refine(pool, last)
    else:
        found = estimator.search(pool, last, tracking_effort(pool, last, rules))
    if found.correlated and not found.pilots and found.count <= found.gains.shape[1]:
        found = min(found, estimator.refine(pool, found.apart()), key=lambda fit: fit.criterion)
    is_worse = found.statistics.mismatch > rules.surprise * last.statistics.mismatch
    has_no_test = found.pilots or not found.statistics.freedom
    if (is_worse and has_no_test) or found.statistics.misfit or found.count != last.count:
        return min(found, estimator.acquire(pool, pool.still), key=lambda fit: fit.criterion)
    return found


def tracking_effort(pool: Pool[DataT], start: Solution, rules: Rules) -> Effort:
    """A few births, and any deaths. If no path can be born, the weakest may move instead.

    A path that has a rival is tried elsewhere, so that its doubt can end.
    """
    if start.count and len(start.rival):
        rank = int(np.count_nonzero(start.power > start.power[start.with_rival]))
    else:
        rank = start.count - (0 < start.count == pool.most)
    relaxed = (rank, rank + 1) if rank < start.count else (0, 0)
    return Effort(rules.steps, pool.fewest, pool.most, rules.births, relaxed=relaxed)
