"""Tracking: clkl-ml started from the last slot's fit, with a lasting id for each path."""

from dataclasses import replace
from itertools import count
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import linear_sum_assignment

from nfrx.arrays import Integer
from nfrx.errors import InputError
from nfrx.estimators.base import Estimator, Observation
from nfrx.estimators.clkl_ml import ClklMl
from nfrx.estimators.kernels.solve import C
from nfrx.estimators.solution import Solution
from nfrx.fit import Fit

COAST_SLOTS = 10  # a path that returns within this many slots keeps its id


class _Track(NamedTuple):
    id: int
    c: float
    last_seen: int


class Tracker:
    """Call `update` once a slot, in order. It searches afresh only when its fit is in doubt."""

    def __init__(self, estimator: Estimator) -> None:
        if not isinstance(estimator, ClklMl):
            raise InputError(f"tracking needs the method clkl-ml, not {estimator.name}")
        self._estimator = estimator
        self._gate = estimator.array.beamwidth / 2
        self._last: Solution | None = None
        self._ids: Integer = np.empty(0, np.int64)
        self._coasting: list[_Track] = []
        self._new_ids, self._slot = count(), 0

    def update(self, covariance: ArrayLike, combiner: ArrayLike, snapshots: int) -> Fit:
        """As `estimate`, and the fit's `id` says which path is which."""
        self._slot += 1
        seen = self._estimator.observe(covariance, combiner, snapshots)
        last = self._last
        if seen is None or (self._estimator.paths not in ("auto", seen.most)):
            # Too few chains are alive to follow the paths through this slot.
            fit = self._estimator.estimate(covariance, combiner, snapshots)
            return replace(fit, id=np.array([next(self._new_ids) for _ in fit.power], np.int64))
        if last is None or last.paths > seen.most:
            found = self._estimator.settle(seen, self._estimator.search(seen))
        else:
            found = self._follow(seen, last)
        self._identify([] if last is None else last.table[C].tolist(), found.table[C].tolist())
        self._last = found
        return found.as_fit(self._ids)

    def _follow(self, seen: Observation, last: Solution) -> Solution:
        estimator = self._estimator
        followed = estimator.refine(seen, last)
        if not followed.in_doubt:
            return followed
        rivals = estimator.search(seen, followed), estimator.search(seen)
        return estimator.settle(seen, min(rivals, key=lambda rival: rival.score))

    def _identify(self, before: list[float], after: list[float]) -> None:
        """Hand each id to the nearest path within half a beamwidth; the others get new ones."""
        if len(before) == len(after) and all(
            abs(old - new) < self._gate for old, new in zip(before, after, strict=True)
        ):
            return
        tracks = [
            _Track(i, c, self._slot - 1) for i, c in zip(self._ids.tolist(), before, strict=True)
        ]
        tracks += [lost for lost in self._coasting if self._slot - lost.last_seen <= COAST_SLOTS]
        apart = np.abs(np.subtract.outer(after, [track.c for track in tracks])) / self._gate
        stale = np.array([track.last_seen < self._slot - 1 for track in tracks])
        pairs = zip(*linear_sum_assignment(np.where(apart < 1, apart**2 + stale, 3)), strict=True)
        kept = {path: tracks[track].id for path, track in pairs if apart[path, track] < 1}
        ids = [kept[path] if path in kept else next(self._new_ids) for path in range(len(after))]
        self._ids = np.array(ids, np.int64)
        self._coasting = [track for track in tracks if track.id not in ids]
