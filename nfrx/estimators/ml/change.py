"""The automatic window: a test for a change in the paths, and a back-off where no fit locks.

The test asks whether the old slots and the new cost less apart than together. So there are one or
two windows: the oldest, and a younger rival for as long as that has the lower total. The last of
them is the leader, whose fit is reported.
"""

from operator import attrgetter
from typing import Generic

import numpy as np

from nfrx.checks.bars import with_bars
from nfrx.estimators.ml.base import LikelihoodEstimator
from nfrx.estimators.ml.pools import DataT, LookT, Pool, Slot
from nfrx.estimators.ml.window import Window
from nfrx.kernels.solution import Solution
from nfrx.model.points import INVERSE_RANGE
from nfrx.rules import Rules

Windows = list[Window[LookT, DataT]]
_TOTAL = attrgetter("total")


def auto_slots(chain_looks: int, rules: Rules) -> int:
    """The most slots in an automatic window, where each has so many chains × looks."""
    return max(rules.auto_chain_looks // chain_looks, rules.few_slots)


class ChangeDetector(Generic[LookT, DataT]):
    """Before slot `paused_until`, it fits each slot alone."""

    def __init__(self, estimator: LikelihoodEstimator[LookT, DataT]) -> None:
        self._estimator = estimator
        self._pause = self.paused_until = 0

    def windows_after(
        self, windows: Windows[LookT, DataT], slot: Slot[LookT], alone: Pool[DataT]
    ) -> Windows[LookT, DataT]:
        """The next windows, from those that have predicted this slot, whose pool is `alone`."""
        oldest, leader, chains = windows[0], windows[-1], slot.looks[0].combiner.chains
        rules = self._estimator.rules
        length = auto_slots(chains * len(slot.looks), rules)
        greedy = not oldest.has_locked and (leader.found.count > chains or leader.found.is_crowded)
        greedy |= leader.found.count >= rules.hopeless_paths

        def begun() -> Window[LookT, DataT]:
            found = self._estimator.acquire(alone, alone.still, greedy)
            return Window(self._estimator, slot, alone, found)

        if self._is_paused(slot.number, leader):
            return [begun()]
        is_full = len(oldest.slots) >= length
        lost_to_one_slot = is_full and leader is not oldest and len(leader.slots) == 1
        if (oldest.is_lost and not oldest.streak) or lost_to_one_slot:
            self._back_off(oldest, slot.number, length)
            return [begun()]

        windows, earlier, held = [leader] if is_full else windows, leader.found, len(leader.slots)
        for window in windows:
            window.add(slot, length)
        # Fits to a few looks are too often wrong for the test to end a window that is young.
        may_end = len(windows) == 1 and (leader.was_locked or held >= length)
        if leader.surprised or not leader.was_locked:
            rival = begun()
            rival.before = leader.total_before(earlier, held) + rules.indistinct
            is_noise = not (rival.found.count or leader.was_locked)  # any one look may pass for it
            if not (is_noise or _only_misfit_differs(rival.found, earlier, rules)):
                windows = [*windows, rival]
        if may_end and (winner := min(windows, key=_TOTAL)) is not leader:
            if held >= length or winner.found.is_conclusive:  # else more slots are the only hope
                self._back_off(leader, slot.number, length)
            return [winner]
        return _searched(windows, length)

    def _back_off(self, ended: Window[LookT, DataT], slot: int, length: int) -> None:
        """Each window that ends with no lock doubles the pause before the next attempt.

        One chain never pauses, since its looks show nothing alone.
        """
        if not ended.has_locked and ended.slots[-1].looks[0].combiner.chains > 1:
            self._pause = min(2 * max(self._pause, length), self._estimator.rules.longest_pause)
            self.paused_until = slot + 1 + self._pause

    def _is_paused(self, slot: int, leader: Window[LookT, DataT]) -> bool:
        """One good prediction ends the pause, and a lock forgets its length."""
        if leader.streak:
            self.paused_until = 0
        if leader.has_locked:
            self._pause = 0
        return slot < self.paused_until


def _searched(windows: Windows[LookT, DataT], length: int) -> Windows[LookT, DataT]:
    """Let the windows search from nothing. The oldest is kept until the leader has locked."""
    oldest = windows[0]
    for window in windows if oldest.has_locked else [oldest]:
        window.acquire(length)
    leader = min(windows, key=_TOTAL)
    return [leader] if leader is oldest or leader.has_locked else [oldest, leader]


def _only_misfit_differs(alone: Solution, earlier: Solution, rules: Rules) -> bool:
    """Whether a slot's own fit has its strongest path where an earlier one that misfits had.

    Two parts that misfit by different amounts cost less apart, though no source has moved. Ending
    the window there doubles the error for a talker in a room. Echoes may change in gain alone.
    """
    if earlier.correlated or not (earlier.statistics.misfit and alone.count and earlier.count):
        return False
    here, there = alone.power.argmax(), earlier.power.argmax()
    apart_rad = np.angle(np.exp(1j * (alone.paths[here] - earlier.paths[there])[:INVERSE_RANGE]))
    deviation = with_bars(alone, 1, rules).deviation[here, :INVERSE_RANGE]
    return bool((abs(apart_rad) <= rules.bars * deviation).all())
