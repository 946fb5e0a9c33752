"""The error in predicting what a fit has not seen: NMSE where there is no reference."""

import math
from dataclasses import replace
from typing import Generic

from nfrx.estimators.ml.base import LikelihoodEstimator
from nfrx.estimators.ml.pools import DataT, LookT, Slot
from nfrx.estimators.ml.window import Window
from nfrx.kernels.solution import Solution
from nfrx.numeric import ratio_db


class Holdout(Generic[LookT, DataT]):
    """A window has predicted its newest slot already. That is a fair test if its W was new.

    Otherwise a try is noisy and costs a fit. Unless `refits` is off, a run begins with one in every
    slot, and thins them out. It does so sooner where one costs much beside a slot.
    """

    def __init__(
        self, estimator: LikelihoodEstimator[LookT, DataT], refits: bool, tracked: bool
    ) -> None:
        self._estimator, self._rules, self._refits = estimator, estimator.rules, refits
        is_costly = tracked or estimator.is_large or estimator.name == "pilot-ml"
        self._first_tries = self._rules.costly_tries if is_costly else self._rules.first_tries

    def error_db(self, window: Window[LookT, DataT]) -> float | None:
        """Over the mean power of a chain, for the window's newest slot."""
        estimator, (*earlier, newest) = self._estimator, window.slots
        combiner, stride = newest.looks[0].combiner, self._stride(newest.number)
        others = [slot for slot in earlier if slot.looks[0].combiner is not combiner]
        if others and len(others) == len(earlier):
            error = window.missed
        elif not self.is_due(newest.number):
            return None
        elif others:
            found = estimator.refine(estimator.pool(others, newest.number), window.found)
            error = float(estimator.errors_on(newest, found)[: combiner.chains].mean())
        elif combiner.chains > 2 or (combiner.chains == 2 and len(newest.looks) > 1):
            chain = newest.number // stride % combiner.chains
            error = self._without_a_chain(newest, window.found, chain)
        else:
            return None
        return ratio_db(error, 1.0) if math.isfinite(error) else None

    def is_due(self, slot: int) -> bool:
        """Whether this slot is worth a refit."""
        return self._refits and not slot % self._stride(slot)

    def _stride(self, slot: int) -> int:
        return min(1 + slot // self._first_tries, self._rules.longest_pause)

    def _without_a_chain(self, slot: Slot[LookT], found: Solution, chain: int) -> float:
        """The error on all chains, plus what that on one chain grows by once it is left out.

        On average that is the left-out chain's own error, but it is far less noisy.
        """
        estimator, chains = self._estimator, slot.looks[0].combiner.chains
        fewer = estimator.pool([Slot(0, estimator.without_chain(slot.looks, chain))])
        if found.is_conclusive and fewer.allows(found) and not slot.looks[0].loading:
            refit = estimator.refine(fewer, replace(found, variance=fewer.still))
        else:  # its picks may rest on the very chain that is left out
            greedy = found.count > chains or found.is_crowded
            refit = estimator.acquire(fewer, fewer.still, greedy)
        unseen = estimator.errors_on(slot, refit)
        seen = estimator.errors_on(slot, found)[:chains]
        error = max(seen.mean() + unseen[chain] - seen[chain], seen.mean() / 2)
        # The power is known from K chains only, which on average inflates a ratio by K/(K − 1).
        # A guess that is unrelated to the data misses twice the power, and no try counts as worse.
        return min(float(error) * (1 - 1 / chains), 2.0)
