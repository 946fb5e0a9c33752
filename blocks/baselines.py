"""How the estimator block gives a baseline the same looks as our methods get."""

from dataclasses import replace
from typing import Self

from nfrx.blocks.fitters import Fitter
from nfrx.blocks.looks import Looks, stacked_with
from nfrx.estimators.common.protocols import AnyEstimator
from nfrx.fit import Fit
from nfrx.messages import Covariance, Snapshots
from nfrx.model.array import Array
from nfrx.model.pooled import pooled_channel
from nfrx.stream.block import Context


class BaselineFitter(Fitter):
    """Where the looks are pilots that share one phase, Ĥ too comes from all of them."""

    def __init__(
        self, estimator: AnyEstimator, name: str, array: Array, context: Context, is_free: bool
    ) -> None:
        super().__init__(estimator, name, array, context)
        self._is_free, self._tones = is_free, Looks()

    def take_over(self, earlier: Self) -> None:
        super().take_over(earlier)
        self._tones = earlier._tones

    def _has_pilots(self, seen: Covariance) -> bool:
        """No baseline aligns its looks, so pilots with phases of their own are unknown symbols."""
        return seen.offset_hz is not None and not self._is_free

    def _pools(self, seen: Covariance) -> bool:
        """No baseline can tell which slots agree, so an automatic window gives it the newest."""
        return seen.window != "auto"

    def _fit(self, seen: Covariance, snapshots: Snapshots | None) -> Fit:
        fit = super()._fit(seen, snapshots)
        if seen.samples is None or not (self._has_pilots(seen) and len(fit.power)):
            return fit
        if snapshots is None:
            fit = self._described(fit, seen, seen.weights, seen.samples.shape[1] * fit.looks)
        if not self._pools(seen) or seen.window is None:
            return fit
        looks = stacked_with(self._tones, seen, seen.samples, seen.weights)
        steering = self._array.steering(fit.angle_deg, fit.range_m)
        return replace(fit, channel=pooled_channel(self._array, steering, *looks))
