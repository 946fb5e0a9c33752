"""How the estimator block calls a method: one look at a time, or through a window of looks."""

import math
from dataclasses import fields, replace
from typing import Any

from nfrx.bounds import crb
from nfrx.checks import foresight
from nfrx.errors import InputError
from nfrx.estimators.ml.base import Slot
from nfrx.estimators.ml.holdout import Holdout
from nfrx.estimators.ml.looks import Band
from nfrx.estimators.ml.tracker import Tracker
from nfrx.fit import Fit
from nfrx.messages import Covariance, Paths, Snapshots
from nfrx.model.array import Array
from nfrx.model.bands import Spectrum
from nfrx.numeric import energy
from nfrx.stream.block import Context


class Fitter:
    """One of the paper's methods, or a user's. It is given one look in each slot."""

    CALLS = ("estimate", "estimate_from_pilots", "estimate_from_array")

    def __init__(self, estimator: Any, name: str, array: Array, context: Context) -> None:
        self._estimator, self._name, self._array, self._context = estimator, name, array, context

    def prepare(self) -> None:
        """Before the first slot."""
        facts = self._context.facts
        if facts.get("window", 1) not in (1, "auto") and facts.get("fixed_weights") is False:
            self._context.warn(
                "idle_window",
                f"{self._name} takes one look, so its window holds only slots that share a "
                "combiner, and this one changes; use clkl-ml, or --set combiner.mode=fixed",
            )

    def __call__(self, seen: Covariance, snapshots: Snapshots | None) -> Fit:
        estimator = self._estimator
        if snapshots is not None:
            if snapshots.weights is not None:
                raise self.no_elements(self._name)
            fit = estimator.estimate_from_array(snapshots.samples, seen.weights)
        elif hasattr(estimator, "estimate_from_pilots"):
            if seen.offset_hz is None:
                raise self.no_tones(self._name)
            return self._checked(
                estimator.estimate_from_pilots(seen.samples, seen.weights, seen.offset_hz)
            )
        else:
            fit = estimator.estimate(seen.covariance, seen.weights, seen.snapshots)
        fit = self._checked(fit)
        if self._spectrum(seen):
            text = f"{self._name} takes this wide band at the carrier's wavelength; use clkl-ml"
            fit = replace(fit, doubts=fit.doubts | {"wide_band": text})
        if fit.angle_std_deg is not None or not self._array.is_line or not len(fit.power):
            return fit
        # The bound at the fit is what the data allow, which a coarser method may not reach.
        noise = max(fit.noise_power, 1e-9 * fit.power.sum()) or 1.0
        paths = fit.angle_deg, fit.range_m, fit.power
        bound = crb(self._array, seen.weights, *paths, noise, seen.snapshots, "exact")
        return replace(fit, angle_std_deg=bound.angle_deg, range_std_m=bound.range_m)

    def _checked(self, fit: object) -> Fit:
        if not isinstance(fit, Fit):
            raise InputError(f"{self._name} returned a {type(fit).__name__}; return an nfrx.Fit")
        given = {field.name: getattr(fit, field.name) for field in fields(Fit)}
        return Paths(slot=0, method=self._name, **given)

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


class PoolingFitter(Fitter):
    """clkl-ml or pilot-ml, over a window of slots."""

    def __init__(
        self,
        estimator: Any,
        name: str,
        array: Array,
        context: Context,
        track: bool,
        holds_out: bool,
    ) -> None:
        super().__init__(estimator, name, array, context)
        self._tracker = Tracker(estimator)
        if not track:
            self._tracker.association = None
        if holds_out:
            self._tracker.holdout = Holdout(estimator, not context.facts.get("truth"), track)
        self._at_carrier = Band(array.carrier_hz, array.carrier_hz)

    def prepare(self) -> None:
        facts, region = self._context.facts, self._estimator.region
        if text := foresight.grating_lobes(self._array, region):
            self._context.warn("grating_lobes", text)
        elif (weights := facts.get("weights")) is not None:
            together = weights[: None if facts.get("window") == "auto" else facts.get("window", 1)]
            if text := foresight.ambiguous_weights(self._array, region, together):
                self._context.warn("ambiguous_weights", text)
        self._estimator.compile()

    def __call__(self, seen: Covariance, snapshots: Snapshots | None) -> Fit:
        self._tracker.window = seen.window or 1
        fit = self._tracker.follow(Slot(seen.slot, self._looks(seen)))
        if self._tracker.is_cut_short and "short_window" not in self._context.warnings:
            text = f"a search can hold only {fit.looks:,} looks; shorten accumulator.window"
            self._context.warn("short_window", text)
        return fit

    def _looks(self, seen: Covariance) -> list[Any]:
        estimator, snapshots = self._estimator, seen.newest_snapshots or seen.snapshots
        if estimator.name == "pilot-ml":
            if seen.offset_hz is None:
                raise self.no_tones(self._name)
            looks = estimator.look(seen.samples, seen.weights, seen.offset_hz)
        elif spectrum := self._spectrum(seen):
            looks = estimator.sub_band_looks(spectrum, seen.weights, snapshots)
        else:
            own = seen.covariance if seen.newest is None else seen.newest
            if not energy(own) < math.inf:
                raise InputError("the covariance holds NaN or infinite values")
            looks = estimator.look(own, seen.weights, snapshots, self._at_carrier)
        return list(looks)


def fitter_for(
    estimator: Any, name: str, array: Array, context: Context, track: bool, holds_out: bool
) -> Fitter:
    if getattr(estimator, "pools_looks", False):
        return PoolingFitter(estimator, name, array, context, track, holds_out)
    return Fitter(estimator, name, array, context)
