"""How the estimator block calls a method that has no tracker: slot by slot."""

from collections.abc import Iterator
from dataclasses import fields, replace
from itertools import repeat
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from nfrx.accuracy.bounds import crb
from nfrx.batch import Batch
from nfrx.blocks.looks import Looks, stacked_with
from nfrx.errors import InputError
from nfrx.estimators.common.protocols import (
    AnyEstimator,
    FromArray,
    FromCovariance,
    takes_looks,
    wants_pilots,
)
from nfrx.fit import Fit, without_paths
from nfrx.messages import Covariance, Paths, Snapshots
from nfrx.model.array import Array
from nfrx.model.bands import Spectrum
from nfrx.numeric import Complex, as_matrix
from nfrx.stream.block import Context

_FIELDS = [field.name for field in fields(Fit)]


class Fitter:
    """clkl, or a method of a user's. Unless it `takes_looks`, it is given one a slot."""

    def __init__(self, estimator: AnyEstimator, name: str, array: Array, context: Context) -> None:
        self._estimator, self._name, self._array, self._context = estimator, name, array, context
        self._takes_looks = takes_looks(estimator)
        self._window = Looks()

    def prepare(self) -> None:
        """Before the first slot."""
        facts = self._context.facts
        is_idle = facts.get("window", 1) not in (1, "auto") and facts.get("fixed_weights") is False
        if is_idle and not self._takes_looks:
            self._context.warn(
                "idle_window",
                f"{self._name} takes one look, so its window holds only slots that share a "
                "combiner, and this one changes; use clkl-ml, --set combiner.mode=fixed, or give "
                "your class `takes_looks = True`",
            )

    def __call__(
        self, seen: Batch[Covariance], snapshots: Batch[Snapshots] | None
    ) -> Iterator[Batch[Paths]]:
        for slot, x in zip(seen, snapshots or repeat(None), strict=False):
            yield self._as_paths(slot.slot, self._fit(slot, x))

    def take_over(self, earlier: Self) -> None:
        """After a change of the estimator's settings."""
        self._window = earlier._window

    def _as_paths(self, slot: int, fit: Fit) -> Batch[Paths]:
        given = {name: getattr(fit, name) for name in _FIELDS}
        return Batch.of(Paths(slot=slot, method=self._name, **given))

    def _fit(self, seen: Covariance, snapshots: Snapshots | None) -> Fit:
        estimator, has_pilots = self._estimator, self._has_pilots(seen)
        if snapshots is not None and isinstance(estimator, FromArray):
            if snapshots.weights is not None:
                raise self.no_elements(self._name)
            data, weights = self._looks_of(seen, snapshots.samples)
            fit = self._checked(estimator.estimate_from_array(data, weights))
            return self._described(fit, seen, weights, seen.snapshots)
        if wants_pilots(estimator, has_pilots):
            if seen.offset_hz is None or seen.samples is None:
                raise self.no_tones(self._name)
            data, weights = self._looks_of(seen, seen.samples)
            return self._checked(estimator.estimate_from_pilots(data, weights, seen.offset_hz))
        assert isinstance(estimator, FromCovariance)
        own, count = seen.covariance, seen.snapshots
        if self._pools(seen) and seen.newest is not None:
            own, count = seen.newest, round(seen.newest_snapshots or count)
        data, weights = self._looks_of(seen, own)
        fit = self._checked(estimator.estimate(data, weights, count))
        return self._described(fit, seen, weights, count)

    def _has_pilots(self, seen: Covariance) -> bool:
        return seen.offset_hz is not None

    def _pools(self, seen: Covariance) -> bool:
        return self._takes_looks

    def _described(self, fit: Fit, seen: Covariance, weights: Complex, snapshots: int) -> Fit:
        """With a doubt if the band is wide, and with error bars if the method gave none."""
        if not len(fit.power):
            return fit
        if self._spectrum(seen):
            text = f"{self._name} takes this wide band at the carrier's wavelength; use clkl-ml"
            fit = replace(fit, doubts=fit.doubts | {"wide_band": text})
        if fit.angle_std_deg is not None or not self._array.is_line:
            return fit
        # The bound at the fit is what the data allow, which a coarser method may not reach.
        noise = max(fit.noise_power, 1e-9 * fit.power.sum()) or 1.0
        paths = fit.angle_deg, fit.range_m, fit.power
        bound = crb(self._array, weights, *paths, noise, snapshots, "exact")
        return replace(fit, angle_std_deg=bound.angle_deg, range_std_m=bound.range_m)

    def _looks_of(self, seen: Covariance, data: Complex) -> list[Complex]:
        """A slot's data and W; or if the method takes looks, the window's stacks, oldest first."""
        if self._pools(seen):
            return stacked_with(self._window, seen, data, seen.weights)
        self._window.keep_newest(0)
        return [data, seen.weights]

    def _checked(self, answer: object) -> Fit:
        if isinstance(answer, np.ndarray):
            answer = without_paths(channel=self._as_channel(answer))
        if not isinstance(answer, Fit):
            raise InputError(
                f"{self._name} returned a {type(answer).__name__}; return an nfrx.Fit, or Ĥ as a "
                "NumPy array"
            )
        fit = next(iter(self._as_paths(0, answer)))
        is_counted = fit.looks > 1 or fit.basis is not None or not self._window
        return fit if is_counted else replace(fit, looks=len(self._window))

    def _as_channel(self, answer: ArrayLike) -> Complex:
        name = f"the Ĥ that {self._name} returned"
        return as_matrix(answer, name, "elements × columns", self._array.elements)

    def _spectrum(self, seen: Covariance) -> Spectrum | None:
        if seen.samples is None:
            return None
        return Spectrum.if_wide(self._array, seen.samples, seen.offset_hz, seen.sample_rate_hz)

    @staticmethod
    def no_elements(name: str) -> InputError:
        return InputError(
            f"{name} needs the full array's samples X, but this source has only the "
            "combined chains Y; use clkl-ml, clkl or p-somp"
        )

    @staticmethod
    def no_tones(name: str) -> InputError:
        return InputError(
            f"{name} needs tones, but this source's columns are times; set source.tone_spacing_hz "
            "or source.offset_hz if they are subcarriers, or else use clkl-ml"
        )
