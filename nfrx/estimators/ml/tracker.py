"""The streaming estimator: it acquires the paths, tracks them, and notices when they change."""

from collections import deque
from copy import copy
from dataclasses import replace
from functools import cached_property
from statistics import fmean
from typing import Any, Literal

from numpy.typing import ArrayLike

from nfrx.checks.doubts import UNPREDICTED
from nfrx.errors import InputError
from nfrx.estimators.common.protocols import name_of
from nfrx.estimators.ml.association import Association
from nfrx.estimators.ml.base import Assessed, LikelihoodEstimator
from nfrx.estimators.ml.change import ChangeDetector, Windows, auto_slots
from nfrx.estimators.ml.expectation import Optimism
from nfrx.estimators.ml.holdout import Holdout
from nfrx.estimators.ml.learning import Learner
from nfrx.estimators.ml.pools import DataT, LookT, Slot
from nfrx.estimators.ml.window import Window, tracked_alone
from nfrx.fit import Fit
from nfrx.limits import MAX_WINDOW

Length = int | Literal["auto"]


class Tracker:
    """Call it once a slot, in order. Each path keeps its `id` from slot to slot.

    It fits the last `window` slots together, with each path's Doppler and drift. With "auto", the
    window holds as many slots as agree with the newest. While a full window predicts its slots
    well, it is fitted only once in `refit_slots`, and the others get its prediction.
    """

    def __init__(self, estimator: object, window: Length = 1, refit_slots: int = 1) -> None:
        if not isinstance(estimator, LikelihoodEstimator):
            raise InputError(
                f"tracking needs the method clkl-ml or pilot-ml, not {name_of(estimator)}"
            )
        if window != "auto" and window not in range(1, MAX_WINDOW + 1):
            raise InputError(f'window must be 1 to {MAX_WINDOW:,} slots, or "auto", not {window!r}')
        if refit_slots not in range(1, MAX_WINDOW + 1):
            raise InputError(f"refit_slots must be 1 to {MAX_WINDOW:,}, not {refit_slots!r}")
        self._refit_slots, self._tested_error = refit_slots, 1.0
        self._assessed: Assessed  # the leader's last fit
        self._estimator: LikelihoodEstimator[Any, Any] = copy(estimator)
        self._learner, self._optimism = Learner(self._estimator), Optimism(self._estimator)
        self.window, self._rules = window, estimator.rules
        self._holdout: Holdout[Any, Any] | None = None
        self._windows: Windows[Any, Any] = []
        self._missed: deque[float] = deque(maxlen=self._rules.few_slots)
        self._slot, self._changes = 0, ChangeDetector(self._estimator)

    @cached_property
    def association(self) -> Association | None:
        """It gives the paths their ids, unless a block that wants none has set it to None."""
        return Association(self._estimator.array, self._rules)

    def hold_out(self, refits: bool) -> None:
        """Give each fit its `holdout_db`. See `Holdout` for `refits`."""
        self._holdout = Holdout(self._estimator, refits, bool(self.association))

    def take_over(self, earlier: "Tracker") -> None:
        """Keep the paths' ids, and what another has learnt of the same array."""
        self.association = earlier.association
        self._learner.take_over(earlier._learner)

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

    def follow(self, slot: Slot[LookT]) -> Fit:
        """The fit at a slot of whitened looks. Slots may be skipped."""
        self._slot, holdout_db = slot.number + 1, None
        if slot.looks:
            self._windows = self._windows_after(slot)
            if not self._windows[-1].is_coasting:
                self._learn()
            fit = self._fit_of(leader := self._windows[-1])
            holdout_db = self._holdout.error_db(leader) if self._holdout else None
            if not leader.is_coasting:
                self._tested_error = self._optimism.error(leader, holdout_db, bool(fit.doubts))
            path_error = max(fit.path_error or 0, self._tested_error)
            if self._has_failed(leader, holdout_db) and "few_looks" not in fit.doubts:
                fit.doubts.setdefault("misfit", UNPREDICTED)
        else:
            fit, path_error = self._estimator.nothing(), 1.0
        ids = self.association.assign(fit) if self.association else None
        return replace(fit, id=ids, holdout_db=holdout_db, path_error=path_error)

    def _fit_of(self, window: Window[LookT, DataT]) -> Fit:
        """A prediction has the error bars and the doubts of the last fit."""
        if window.is_coasting:
            moved = replace(
                self._assessed.found, paths=window.found.paths, gains=window.found.gains
            )
            self._assessed = self._assessed._replace(found=moved)
        else:
            self._assessed = self._estimator.assess(window.pool, window.found)
        return self._estimator.as_fit(window.pool, self._assessed)

    def _learn(self) -> None:
        """Learn from the oldest window. A young one may lead only while flaws are unknown."""
        oldest, leader = self._windows[0], self._windows[-1]
        teacher = leader if leader.found.is_conclusive else oldest
        stays_alone = self.window == 1 or self._slot <= self._changes.paused_until
        if not ((len(teacher.slots) > 1 or stays_alone) and self._learner.is_due(teacher)):
            return
        before = teacher.found
        teacher.found = self._learner.taught(teacher, behind=teacher.total - leader.total)
        if teacher is not leader and teacher.found is not before:
            leader.found = self._estimator.refine(leader.pool, leader.found)
            if teacher.total < leader.total:
                self._windows = [teacher]

    @property
    def is_cut_short(self) -> bool:
        """Whether a limit on the search keeps a fixed window shorter than was asked."""
        return self.window != "auto" and any(window.cut_short for window in self._windows)

    def _has_failed(self, window: Window[LookT, DataT], holdout_db: float | None) -> bool:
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
            and found.errors.mean() < self._rules.lock_share
        )

    @property
    def _predicts_badly(self) -> bool:
        return fmean(self._missed or [0]) > self._rules.unforeseen

    def _require(self, method: str, other_call: str) -> None:
        if self._estimator.name != method:
            raise InputError(f"a tracker of {self._estimator.name} is called with {other_call}")

    def _is_due(self, slot: Slot[LookT]) -> bool:
        """A fit is due after `refit_slots`, and sooner in proportion where predictions age fast."""
        window, error = self._windows[0], self._assessed.fields["path_error"]
        ahead, most = slot.number - window.fitted_slot, self._refit_slots - 1
        return bool(ahead > most or ahead * window.ageing > most * self._rules.stale * error)

    def _windows_after(self, slot: Slot[LookT]) -> Windows[LookT, Any]:
        estimator, windows = self._estimator, self._windows
        alone = estimator.pool([slot])
        goes_on = windows and slot.looks[0].goes_with(windows[0].slots[-1].looks[0])
        if goes_on and self.window != 1:
            for window in windows:
                window.predict(slot, alone)
            chain_looks = slot.looks[0].combiner.chains * len(slot.looks)
            length = auto_slots(chain_looks, self._rules) if self.window == "auto" else self.window
            if len(windows) == 1 and windows[0].may_coast(length) and not self._is_due(slot):
                windows[0].coast(slot, length)
                return windows
            if self.window == "auto":
                return self._changes.windows_after(windows, slot, alone)
            windows[-1].add(slot, self.window)
            windows[-1].acquire(self.window)
            return windows[-1:]
        last = windows[-1].found if goes_on and self.association else None
        if last is None or last.moves or not alone.allows(last):
            found = estimator.acquire(alone, alone.still)
        else:
            found = tracked_alone(estimator, slot.number, alone, last)
        return [Window(estimator, slot, alone, found)]
