"""From slot to slot: which looks are fitted together, and when a search is worth its cost."""

import math
from collections import deque
from typing import Generic, Literal, NamedTuple

from nfrx.estimators.ml.base import LikelihoodEstimator, Look, Pool
from nfrx.estimators.ml.solution import Solution
from nfrx.fit import Fit
from nfrx.kernels.search import ALIKE, COARSE, FINE
from nfrx.kernels.solve import Standing

Length = int | Literal["auto"]

AUTO_CHAIN_LOOKS = 128  # an automatic window holds 16 looks of 8 chains, or 128 of one
JUMP = 6.0  # a shortfall of this much in each dimension is a strain of 60
FORESEEN, UNFORESEEN = 0.35, 0.8  # errors of prediction, as shares of the power
FEW_SLOTS = 4  # up to here, each slot is a large part of the window


class _Slot(NamedTuple, Generic[Look]):
    number: int
    looks: list[Look]


class Window(Generic[Look, Pool]):
    """Fits the last `length` slots together; or with "auto", as many as agree with the newest.

    With `track`, even a window of one slot starts from the last slot's fit.
    """

    def __init__(
        self, estimator: LikelihoodEstimator[Look, Pool], length: Length, track: bool
    ) -> None:
        self._estimator, self.length, self._track = estimator, length, track
        self._slots: deque[_Slot[Look]] = deque()
        self.last: Solution | None = None
        self.cut_short = False  # whether a limit, and not the length, has ended the window
        self._held = self._since_search = self._since_afresh = self._afresh_over = 0
        self._afresh_inflation, self._wary = 1.0, False
        self._errors: deque[float] = deque(maxlen=2)  # in predicting the last slots

    def fit(self, number: int, looks: list[Look]) -> Fit:
        """Take in one slot's looks, and fit the window that ends with it."""
        if not looks:
            return self._estimator.nothing()
        self._held = len(self._slots)
        self._slide(_Slot(number, looks))
        if len(self._slots) == 1 or self.last is None:
            pool = self._estimator.pool(looks)
            found = self._fit_one(pool)
        elif self.length == "auto":
            pool, found = self._fit_if_alike(self._estimator.pool(looks), self.last)
        else:
            pool = self._pooled()
            found = self._search_if_due(pool, self._estimator.refine(pool, self.last, FINE))
        self.last = found
        return self._estimator.as_fit(pool, found)

    def looks(self) -> list[Look]:
        return [look for slot in self._slots for look in slot.looks]

    def _slide(self, slot: _Slot[Look]) -> None:
        slots, newest, length = self._slots, slot.looks[0], self.length
        if slots and not newest.goes_with(slots[-1].looks[0]):
            slots.clear()
            self.last = None
        if length == "auto":
            length = max(AUTO_CHAIN_LOOKS // (newest.front.chains * len(slot.looks)), FEW_SLOTS)
        slots.append(slot)
        while slots[0].number <= slot.number - length:
            slots.popleft()
        while len(slots) > 1 and self._estimator.too_many(self.looks()):
            slots.popleft()
            self.cut_short = self.length != "auto"

    def _pooled(self) -> Pool:
        return self._estimator.pool(self.looks())

    def _fit_one(self, pool: Pool) -> Solution:
        """A slot by itself. A tracked fit is searched for only when it is in doubt."""
        estimator, rivals = self._estimator, []
        if self._track and self.last is not None and estimator.may_start(pool, self.last):
            followed = estimator.refine(pool, self.last, FINE, watch=True)
            if not followed.standing.restless:
                return followed
            rivals.append(estimator.search(pool, followed))
        return self._afresh(pool, rivals)

    def _afresh(self, pool: Pool, rivals: list[Solution]) -> Solution:
        found = min([*rivals, self._estimator.search(pool)], key=lambda rival: rival.score)
        self._since_search = self._since_afresh = 0
        self._afresh_over, self._afresh_inflation = len(self._slots), found.standing.inflation
        return found

    def _search_if_due(self, pool: Pool, followed: Solution, surprised: bool = False) -> Solution:
        """Around the fit once a quarter of the window is new, and afresh once all of it is."""
        self._since_search += 1
        self._since_afresh += 1
        slots, standing = len(self._slots), followed.standing
        if not self._estimator.may_start(pool, followed):
            return self._afresh(pool, [])
        if not (surprised or 4 * self._since_search >= slots or self._has_changed(standing)):
            return followed
        if followed.is_conclusive and not surprised:
            followed = self._estimator.refine(pool, followed, FINE, watch=True)
            if not followed.standing.restless and followed.rival is None:
                self._since_search = 0
                return followed
        near = self._estimator.search(pool, followed)
        turned_over = self._since_afresh >= self._afresh_over or slots <= FEW_SLOTS
        if turned_over or self._has_changed(near.standing):
            return self._afresh(pool, [near])
        self._since_search = 0
        return near

    def _has_changed(self, standing: Standing) -> bool:
        """Whether the misfit is unlike that of the last search from nothing."""
        return abs(math.log(standing.inflation / self._afresh_inflation)) > 1

    def _fit_if_alike(self, alone: Pool, last: Solution) -> tuple[Pool, Solution]:
        """The window's fit; or the newest slot's own, if the channel has jumped or drifted."""
        estimator, sure = self._estimator, last.is_conclusive and last.paths > 0
        if self._held >= estimator.slots_to_trust and (
            (last.correlated and self._was_unforeseen(alone, last))
            or (sure and self._has_moved(alone, last, unseen=True))
        ):
            return self._restart(alone, None)
        pool = self._pooled()
        found = estimator.refine(pool, last, FINE)
        surprised = _surprising(last.standing, found.standing, self._held, len(self._slots))
        found = self._search_if_due(pool, found, surprised)
        if surprised:
            own = estimator.search(alone)
            kept = (len(self._slots) - 1) / self._held  # the oldest slot may just have left
            if (sure or own.paths) and found.score > kept * last.score + own.score + ALIKE:
                return self._restart(alone, own)
        if not sure and self._has_moved(alone, found, unseen=False):
            return self._restart(alone, None)
        self._wary = self._wary and len(self._slots) < FEW_SLOTS
        return pool, found

    def _was_unforeseen(self, alone: Pool, last: Solution) -> bool:
        """Whether echoes that have been predicting each new slot well fail to predict this one."""
        error = float(self._estimator.prediction_errors(alone, last).mean())
        trusted = len(self._errors) == 2 and max(self._errors) < FORESEEN
        self._errors.append(error)
        return trusted and error > UNFORESEEN

    def _has_moved(self, alone: Pool, fit: Solution, unseen: bool) -> bool:
        """Whether the paths fit the newest slot far better elsewhere: an F-test, where it can tell.

        A fit to which that slot is `unseen` has an error of its own. After a window that died
        young, less is asked, since the channel is probably on the move.
        """
        held = self._estimator.refine(alone, fit, math.inf).standing
        used = held.parameters / 2
        far_off = held.misfit and held.shortfall > JUMP * held.dimensions + ALIKE
        if unseen and far_off and used < held.dimensions:
            return True
        if held.dimensions < 1.5 * used + 2:
            return False
        free = self._estimator.refine(alone, fit, COARSE).standing
        gain = (held.shortfall - free.shortfall) * (1 - used / held.dimensions * free.misfit)
        chance = used + (0.0 if self._wary and free.misfit else 3.5 * math.sqrt(used) + 2)
        return gain > chance * (1 + unseen / (len(self._slots) - 1))

    def _restart(self, alone: Pool, own: Solution | None) -> tuple[Pool, Solution]:
        self._wary = len(self._slots) <= FEW_SLOTS
        self._errors.clear()
        while len(self._slots) > 1:
            self._slots.popleft()
        self._since_search = self._since_afresh = self._afresh_over = 0
        return alone, self._fit_one(alone) if own is None else own


def _surprising(before: Standing, after: Standing, held: int, slots: int) -> bool:
    """Whether a new slot has added more to the shortfall than the `held` ones did on average."""
    expected = max(before.shortfall / held, before.dimensions / held)
    added = after.shortfall - before.shortfall * (slots - 1) / held
    return added > expected + 3 * math.sqrt(after.dimensions / slots) + ALIKE
