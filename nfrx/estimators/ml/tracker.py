"""Tracking: each fit starts from the last, and each path has a lasting id."""

from typing import Any

from numpy.typing import ArrayLike

from nfrx.errors import InputError
from nfrx.estimators.ml.base import LikelihoodEstimator
from nfrx.estimators.ml.identities import Identities
from nfrx.estimators.ml.window import Window
from nfrx.fit import Fit


class Tracker:
    """Call it once a slot, in order. It searches afresh only when its fit is in doubt."""

    def __init__(self, estimator: object) -> None:
        if not isinstance(estimator, LikelihoodEstimator):
            name = getattr(estimator, "name", type(estimator).__name__)
            raise InputError(f"tracking needs the method clkl-ml or pilot-ml, not {name}")
        self._estimator: Any = estimator
        self._window = Window(estimator, 1, track=True)
        self._identities, self._slot = Identities(estimator.array), 0

    def update(
        self,
        covariance: ArrayLike,
        combiner: ArrayLike,
        snapshots: ArrayLike,
        frequency_hz: ArrayLike | None = None,
    ) -> Fit:
        """As clkl-ml's `estimate`, and the fit's `id` says which path is which."""
        self._require("clkl-ml", "update_from_pilots")
        return self._follow(self._estimator.observe(covariance, combiner, snapshots, frequency_hz))

    def update_from_pilots(
        self, tones: ArrayLike, combiner: ArrayLike, offset_hz: ArrayLike
    ) -> Fit:
        """As pilot-ml's `estimate_from_pilots`, with ids too."""
        self._require("pilot-ml", "update")
        return self._follow(self._estimator.observe(tones, combiner, offset_hz))

    def _require(self, method: str, other_call: str) -> None:
        if self._estimator.name != method:
            raise InputError(f"a tracker of {self._estimator.name} is called with {other_call}")

    def _follow(self, looks: list[Any]) -> Fit:
        self._slot += 1
        fit = self._window.fit(self._slot, looks)
        vars(fit)["id"] = self._identities.assign(fit)
        return fit
