"""The streaming estimator: it acquires the paths, tracks them, and notices when they change."""

from collections import deque
from dataclasses import replace
from operator import attrgetter
from statistics import fmean
from typing import Any, Literal

from numpy.typing import ArrayLike

from nfrx.checks.doubts import UNPREDICTED
from nfrx.errors import InputError
from nfrx.estimators.ml.association import Association
from nfrx.estimators.ml.base import LikelihoodEstimator, Pool, Slot
from nfrx.estimators.ml.holdout import Holdout
from nfrx.estimators.ml.window import Window, holds, only_misfit_differs, tracking_effort
from nfrx.fit import Fit
from nfrx.kernels.solution import Solution
from nfrx.kernels.thresholds import (
    AUTO_CHAIN_LOOKS,
    CHANGE,
    FEW_SLOTS,
    LOCK_SHARE,
    LONGEST_PAUSE,
    SEARCH_EVERY,
    SURPRISE,
    UNFORESEEN,
)
from nfrx.limits import MAX_WINDOW

Length = int | Literal["auto"]
_TOTAL = attrgetter("total")


def auto_slots(chain_looks: int) -> int:
    """The most slots in an automatic window, where each has so many chains × looks."""
    return max(AUTO_CHAIN_LOOKS // chain_looks, FEW_SLOTS)


class BackOff:
    """Each window that ends with no lock doubles the wait for the next attempt."""

    def __init__(self) -> None:
        self._pause = self.until = 0

    def after(self, ended: Window, slot: int, length: int) -> None:
        """One chain is never made to wait, since its looks show nothing alone."""
        if not ended.has_locked and ended.slots[-1].looks[0].combiner.chains > 1:
            self._pause = min(2 * max(self._pause, length), LONGEST_PAUSE)
            self.until = slot + self._pause

    def is_paused(self, slot: int, leader: Window) -> bool:
        """One good prediction ends the wait, and a lock forgets it."""
        self.until = 0 if leader.streak else self.until
        self._pause = 0 if leader.has_locked else self._pause
        return slot < self.until


class Tracker:
    """Call it once a slot, in order. Each path keeps its `id` from slot to slot.

    It fits the last `window` slots together, with each path's Doppler and drift. With "auto", the
    window holds as many slots as agree with the newest.
    """

    def __init__(self, estimator: object, window: Length = 1) -> None:
        if not isinstance(estimator, LikelihoodEstimator):
            name = getattr(estimator, "name", type(estimator).__name__)
            raise InputError(f"tracking needs the method clkl-ml or pilot-ml, not {name}")
        if window != "auto" and window not in range(1, MAX_WINDOW + 1):
            raise InputError(f'window must be 1 to {MAX_WINDOW:,} slots, or "auto", not {window!r}')
        self._estimator: LikelihoodEstimator[Any, Any] = estimator
        self.window = window
        self.association: Association | None = Association(estimator.array)
        self.holdout: Holdout | None = None
        self._windows: list[Window] = []  # the oldest; and a younger one, while that leads
        self._missed: deque[float] = deque(maxlen=FEW_SLOTS)
        self._slot, self._back_off = 0, BackOff()

    def update(
        self,
        covariance: ArrayLike,
        combiner: ArrayLike,
        snapshots: ArrayLike,
        frequency_hz: ArrayLike | None = None,
    ) -> Fit:
        """As clkl-ml's `estimate`, for the next slot."""
        self._require("clkl-ml", "update_from_pilots")
        looks = self._estimator.observe(covariance, combiner, snapshots, frequency_hz)
        return self.follow(Slot(self._slot, looks))

    def update_from_pilots(
        self, tones: ArrayLike, combiner: ArrayLike, offset_hz: ArrayLike
    ) -> Fit:
        """As pilot-ml's `estimate_from_pilots`, for the next slot."""
        self._require("pilot-ml", "update")
        return self.follow(Slot(self._slot, self._estimator.observe(tones, combiner, offset_hz)))

    def follow(self, slot: Slot[Any]) -> Fit:
        """The fit at a slot of whitened looks. Slots may be skipped."""
        self._slot, holdout_db = slot.number + 1, None
        if slot.looks:
            self._windows = self._with(slot)
            leader = self._windows[-1]
            fit = self._estimator.as_fit(leader.pool, leader.found)
            holdout_db = self.holdout.error_db(leader) if self.holdout else None
            if self._has_failed(leader, holdout_db) and "few_looks" not in fit.doubts:
                fit.doubts.setdefault("misfit", UNPREDICTED)
        else:
            fit = self._estimator.nothing()
        ids = self.association.assign(fit) if self.association else None
        return replace(fit, id=ids, holdout_db=holdout_db)

    @property
    def is_cut_short(self) -> bool:
        """Whether a limit on the search keeps a fixed window shorter than was asked."""
        return self.window != "auto" and any(window.cut_short for window in self._windows)

    def _has_failed(self, window: Window, holdout_db: float | None) -> bool:
        """Whether the last tests on unseen data were as bad as a guess of 0, and not by noise.

        Where a look shows every element, that only means that the echoes have changed.
        """
        if len(window.slots) > 1:
            self._missed.clear()  # those were of other fits
        if holdout_db is not None or len(window.slots) > 1:
            self._missed.append(window.missed if holdout_db is None else 10 ** (holdout_db / 10))
        found = window.found
        return (
            self._predicts_badly
            and not (found.is_conclusive or window.slots[-1].looks[0].combiner.sees_all)
            and found.errors.mean() < LOCK_SHARE
        )

    @property
    def _predicts_badly(self) -> bool:
        return fmean(self._missed or [0]) > UNFORESEEN

    def _require(self, method: str, other_call: str) -> None:
        if self._estimator.name != method:
            raise InputError(f"a tracker of {self._estimator.name} is called with {other_call}")

    def _with(self, slot: Slot[Any]) -> list[Window]:
        """The windows once this slot is in. The last is the one to report."""
        windows, alone, look = self._windows, self._estimator.pool([slot]), slot.looks[0]
        if not (windows and look.goes_with(windows[0].slots[-1].looks[0])):
            return [self._begun(slot, alone)]
        if self.window == 1:
            return [self._followed(slot, alone, windows[-1].found)]
        for window in windows:
            window.predict(slot, alone)
        if self.window == "auto":
            length = auto_slots(look.combiner.chains * len(slot.looks))
            return self._with_change_test(slot, alone, length)
        windows[-1].add(slot, self.window)
        windows[-1].acquire(self.window)
        return windows[-1:]

    def _with_change_test(self, slot: Slot[Any], alone: Pool[Any], length: int) -> list[Window]:
        """Do the old slots and the new cost less apart than together?

        That may end a window that was locked, or is full. Until then it only chooses what to
        report, since fits to a few looks are too often wrong.
        """
        windows, oldest, leader = self._windows, self._windows[0], self._windows[-1]
        greedy = not oldest.has_locked and leader.found.count > slot.looks[0].combiner.chains
        if self._back_off.is_paused(slot.number, leader):
            return [self._begun(slot, alone, greedy)]
        is_full = len(oldest.slots) >= length
        if oldest.is_hopeless or (is_full and len(leader.slots) == 1 and leader is not oldest):
            self._back_off.after(oldest, self._slot, length)
            return [self._begun(slot, alone, greedy)]
        if is_full:
            windows, oldest = [leader], leader

        earlier, held = leader.found, len(leader.slots)
        may_end = leader is oldest and (oldest.was_locked or held >= length)
        for window in windows:
            window.add(slot, length)
        if leader.surprised or not leader.was_locked:
            newest = self._begun(slot, alone, greedy, leader.total_before(earlier, held) + CHANGE)
            is_noise = not (newest.found.count or leader.was_locked)  # any one look may pass for it
            if not (is_noise or only_misfit_differs(newest.found, earlier)):
                windows = [*windows, newest]
        if may_end and (leader := min(windows, key=_TOTAL)) is not oldest:
            if held >= length or leader.found.is_conclusive:  # else more slots are the only hope
                self._back_off.after(oldest, self._slot, length)
            return [leader]
        for window in windows if oldest.has_locked else [oldest]:
            window.acquire(length)
        leader = min(windows, key=_TOTAL)
        return [leader] if leader is oldest or leader.has_locked else [oldest, leader]

    def _begun(
        self, slot: Slot[Any], pool: Pool[Any], greedy: bool = False, before: float = 0.0
    ) -> Window:
        found = self._estimator.acquire(pool, pool.still, greedy)
        return Window(self._estimator, slot, pool, found, before)

    def _followed(self, slot: Slot[Any], pool: Pool[Any], last: Solution) -> Window:
        """A window of one slot. A tracked fit is searched for afresh only when it is in doubt."""
        if self.association is None or last.moves or not pool.allows(last):
            return self._begun(slot, pool)
        if holds(last) and slot.number % SEARCH_EVERY:
            found = self._estimator.refine(pool, last)
        else:
            found = self._estimator.search(pool, last, tracking_effort(pool, last))
        followed = Window(self._estimator, slot, pool, found)
        is_worse = found.statistics.mismatch > SURPRISE * last.statistics.mismatch
        has_no_test = found.pilots or not found.statistics.freedom
        if (is_worse and has_no_test) or found.statistics.misfit or found.count != last.count:
            return min(followed, self._begun(slot, pool), key=_TOTAL)
        return followed
