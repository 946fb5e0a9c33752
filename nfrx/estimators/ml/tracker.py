"""The streaming estimator: it acquires the paths, tracks them, and notices when they change."""

from collections import deque
from dataclasses import replace
from functools import cached_property
from statistics import fmean
from typing import Any, Literal

from numpy.typing import ArrayLike

from nfrx.checks.doubts import UNPREDICTED
from nfrx.errors import InputError
from nfrx.estimators.common.protocols import name_of
from nfrx.estimators.ml.association import Association
from nfrx.estimators.ml.base import DataT, LikelihoodEstimator, LookT, Slot
from nfrx.estimators.ml.change import ChangeDetector, Windows
from nfrx.estimators.ml.holdout import Holdout
from nfrx.estimators.ml.window import Window, tracked_alone
from nfrx.fit import Fit
from nfrx.limits import MAX_WINDOW

Length = int | Literal["auto"]


class Tracker:
    """Call it once a slot, in order. Each path keeps its `id` from slot to slot.

    It fits the last `window` slots together, with each path's Doppler and drift. With "auto", the
    window holds as many slots as agree with the newest.
    """

    def __init__(self, estimator: object, window: Length = 1) -> None:
        if not isinstance(estimator, LikelihoodEstimator):
            raise InputError(
                f"tracking needs the method clkl-ml or pilot-ml, not {name_of(estimator)}"
            )
        if window != "auto" and window not in range(1, MAX_WINDOW + 1):
            raise InputError(f'window must be 1 to {MAX_WINDOW:,} slots, or "auto", not {window!r}')
        self._estimator: LikelihoodEstimator[Any, Any] = estimator
        self.window, self._rules = window, estimator.rules
        self.holdout: Holdout[Any, Any] | None = None
        self._windows: Windows[Any, Any] = []
        self._missed: deque[float] = deque(maxlen=self._rules.few_slots)
        self._slot, self._changes = 0, ChangeDetector(self._estimator)

    @cached_property
    def association(self) -> Association | None:
        """It gives the paths their ids, unless a block that wants none has set it to None."""
        return Association(self._estimator.array, self._rules)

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

    def _windows_after(self, slot: Slot[LookT]) -> Windows[LookT, Any]:
        estimator, windows = self._estimator, self._windows
        alone = estimator.pool([slot])
        goes_on = windows and slot.looks[0].goes_with(windows[0].slots[-1].looks[0])
        if goes_on and self.window != 1:
            for window in windows:
                window.predict(slot, alone)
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
