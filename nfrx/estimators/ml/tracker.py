"""Tracking: clkl-ml started from the last slot's fit, with a lasting id for each path."""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from nfrx.errors import InputError
from nfrx.estimators.base import Estimator, Observation
from nfrx.estimators.ml.clkl_ml import ClklMl
from nfrx.estimators.ml.identities import Identities
from nfrx.estimators.ml.solution import Solution
from nfrx.fit import Fit
from nfrx.kernels.solve import C, U


class Tracker:
    """Call `update` once a slot, in order. It searches afresh only when its fit is in doubt."""

    def __init__(self, estimator: Estimator) -> None:
        if not isinstance(estimator, ClklMl):
            raise InputError(f"tracking needs the method clkl-ml, not {estimator.name}")
        self._estimator, self._identities = estimator, Identities(estimator.array)
        self._last: Solution | None = None

    def update(self, covariance: ArrayLike, combiner: ArrayLike, snapshots: int) -> Fit:
        """As `estimate`, and the fit's `id` says which path is which."""
        estimator = self._estimator
        seen = estimator.observe(covariance, combiner, snapshots)
        if seen is None or estimator.paths not in ("auto", seen.most):
            # Too few chains are alive to follow the paths through this slot.
            fit = estimator.estimate(covariance, combiner, snapshots)
            c, u = np.cos(np.radians(fit.angle_deg)), 1 / fit.range_m
            return replace(fit, id=self._identities.assign(c.tolist(), u.tolist()))
        found = self._last = self._follow(seen)
        return found.as_fit(self._identities.assign(*found.table[C : U + 1].tolist()))

    def _follow(self, seen: Observation) -> Solution:
        estimator, rivals = self._estimator, []
        if self._last is not None and self._last.paths <= seen.most:
            followed = estimator.refine(seen, self._last)
            if not followed.in_doubt:
                return followed
            rivals.append(estimator.search(seen, followed))
        rivals.append(estimator.search(seen))
        return estimator.settle(seen, min(rivals, key=lambda rival: rival.score))
