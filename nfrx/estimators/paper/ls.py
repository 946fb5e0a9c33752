"""Least squares with no geometry, which is the baseline of every paper on channel estimation."""

import numpy as np
from numpy.typing import ArrayLike

from nfrx.estimators.common.base import Estimator, as_covariance, as_pilot_looks
from nfrx.fit import Fit, without_paths
from nfrx.model.pooled import RCOND, pooled_channel
from nfrx.model.whitening import as_combiner, whiten
from nfrx.numeric import Complex, each_look


class LeastSquares(Estimator):
    """Of all the channels that fit the looks best, the one with the least power."""

    name = "ls"
    counts_paths = takes_looks = takes_any_array = True

    def count_range(self, chains: int, looks: int = 1) -> tuple[int, int]:
        return 0, 0

    def estimate_from_pilots(
        self, tones: ArrayLike, combiner: ArrayLike, offset_hz: ArrayLike
    ) -> Complex:
        """Ĥ (M×F), from one look or a stack of them that share one phase."""
        looks = as_pilot_looks(self.array, tones, combiner)
        return pooled_channel(self.array, np.eye(self.array.elements, dtype=complex), *looks)

    def estimate(self, covariance: ArrayLike, combiner: ArrayLike, snapshots: int) -> Fit:
        """Unknown symbols are new in each look, so only the last says anything of them."""
        *_, (own, given) = each_look("covariance", covariance, combiner)
        weights = as_combiner(self.array, given)
        live = as_covariance(own, weights.shape[1]).diagonal().tolist()
        return without_paths(basis=np.linalg.pinv(whiten(self.array, weights, live).sensing, RCOND))
