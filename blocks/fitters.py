"""How the estimator block calls a method: one look at a time, or through a window of looks."""

from collections.abc import Iterator
from dataclasses import fields, replace
from itertools import repeat
from typing import Any, Self

import numpy as np

from nfrx.accuracy.bounds import crb
from nfrx.batch import Batch
from nfrx.checks import ambiguity
from nfrx.errors import InputError
from nfrx.estimators.ml.base import Slot
from nfrx.estimators.ml.batches import BatchTracker
from nfrx.estimators.ml.holdout import Holdout
from nfrx.estimators.ml.tracker import Tracker, auto_slots
from nfrx.fit import Fit
from nfrx.limits import MAX_LOOKS
from nfrx.messages import Covariance, Paths, Snapshots
from nfrx.model.array import Array
from nfrx.model.bands import Spectrum, is_wide
from nfrx.numeric import Complex
from nfrx.stream.block import Context

_FIELDS = [field.name for field in fields(Fit)]


class Fitter:
    """One of the paper's methods, or a user's. Unless it `takes_looks`, it is given one a slot."""

    CALLS = ("estimate", "estimate_from_pilots", "estimate_from_array")

    def __init__(self, estimator: Any, name: str, array: Array, context: Context) -> None:
        self._estimator, self._name, self._array, self._context = estimator, name, array, context
        self._takes_looks = bool(getattr(estimator, "takes_looks", False))
        self._window: list[tuple[int, Complex, Complex]] = []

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
        estimator, count = self._estimator, seen.snapshots
        if snapshots is not None:
            if snapshots.weights is not None:
                raise self.no_elements(self._name)
            data, weights = self._looks_of(seen, snapshots.samples)
            fit = estimator.estimate_from_array(data, weights)
        elif hasattr(estimator, "estimate_from_pilots"):
            if seen.offset_hz is None or seen.samples is None:
                raise self.no_tones(self._name)
            data, weights = self._looks_of(seen, seen.samples)
            return self._checked(estimator.estimate_from_pilots(data, weights, seen.offset_hz))
        else:
            own = seen.covariance
            if self._takes_looks and seen.newest is not None:
                own, count = seen.newest, round(seen.newest_snapshots or count)
            data, weights = self._looks_of(seen, own)
            fit = estimator.estimate(data, weights, count)
        fit = self._checked(fit)
        if self._spectrum(seen):
            text = f"{self._name} takes this wide band at the carrier's wavelength; use clkl-ml"
            fit = replace(fit, doubts=fit.doubts | {"wide_band": text})
        if fit.angle_std_deg is not None or not self._array.is_line or not len(fit.power):
            return fit
        # The bound at the fit is what the data allow, which a coarser method may not reach.
        noise = max(fit.noise_power, 1e-9 * fit.power.sum()) or 1.0
        paths = fit.angle_deg, fit.range_m, fit.power
        bound = crb(self._array, weights, *paths, noise, count, "exact")
        return replace(fit, angle_std_deg=bound.angle_deg, range_std_m=bound.range_m)

    def _looks_of(self, seen: Covariance, data: Complex) -> tuple[Complex, Complex]:
        """A slot's data and W; or if the method takes looks, the window's stacks, oldest first."""
        if not self._takes_looks:
            return data, seen.weights
        slots = auto_slots(seen.weights.shape[1]) if seen.window == "auto" else seen.window or 1
        self._window = [
            (slot, earlier, weights)
            for slot, earlier, weights in (*self._window, (seen.slot, data, seen.weights))
            if slot > seen.slot - slots
            and (earlier.shape, weights.shape) == (data.shape, seen.weights.shape)
        ][-MAX_LOOKS:]
        _, stack, weights = zip(*self._window, strict=True)
        return np.array(stack), np.array(weights)

    def _checked(self, fit: object) -> Fit:
        if not isinstance(fit, Fit):
            raise InputError(f"{self._name} returned a {type(fit).__name__}; return an nfrx.Fit")
        fit = next(iter(self._as_paths(0, fit)))
        return replace(fit, looks=len(self._window)) if self._window and fit.looks == 1 else fit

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
        self._tracker = (BatchTracker if estimator.name == "clkl-ml" else Tracker)(estimator)
        if not track:
            self._tracker.association = None
        if holds_out:
            self._tracker.holdout = Holdout(estimator, not context.facts.get("truth"), track)

    def prepare(self) -> None:
        facts, region = self._context.facts, self._estimator.region
        if text := ambiguity.grating_lobes(self._array, region):
            self._context.warn("grating_lobes", text)
        elif (weights := facts.get("weights")) is not None:
            together = weights[: None if facts.get("window") == "auto" else facts.get("window", 1)]
            if text := ambiguity.ambiguous_weights(self._array, region, together):
                self._context.warn("ambiguous_weights", text)
        self._estimator.compile()

    def take_over(self, earlier: Self) -> None:
        """The window begins again, and the paths keep their ids."""
        self._tracker.association = earlier._tracker.association

    def __call__(
        self, seen: Batch[Covariance], snapshots: Batch[Snapshots] | None
    ) -> Iterator[Batch[Paths]]:
        tracker, own = self._tracker, seen.covariance if seen.newest is None else seen.newest
        tracker.window = seen.window or 1
        if isinstance(tracker, BatchTracker) and not (
            seen.samples is not None and is_wide(self._array, seen.offset_hz, seen.sample_rate_hz)
        ):
            newest = zip(seen.newest_snapshots or repeat(None), seen.snapshots, strict=False)
            counts = [independent or count for independent, count in newest]
            fits = tracker.follow_each(seen.slots, own, seen.weights, counts)
        else:
            slots = (Slot(slot.slot, self._looks(slot)) for slot in seen)
            fits = ((range(slot.number, slot.number + 1), tracker.follow(slot)) for slot in slots)
        for numbers, fit in fits:
            if not isinstance(fit, Fit):
                yield Batch(Paths, numbers, method=self._name, **fit)
                continue
            if tracker.is_cut_short and "short_window" not in self._context.warnings:
                text = f"a search can hold only {fit.looks:,} looks; shorten accumulator.window"
                self._context.warn("short_window", text)
            yield self._as_paths(numbers.start, fit)

    def _looks(self, seen: Covariance) -> list[Any]:
        """Of pilots, or of a wide band."""
        estimator, looks = self._estimator, []
        if estimator.name == "pilot-ml":
            if seen.offset_hz is None:
                raise self.no_tones(self._name)
            looks = estimator.look(seen.samples, seen.weights, seen.offset_hz)
        elif spectrum := self._spectrum(seen):
            snapshots = seen.newest_snapshots or seen.snapshots
            looks = estimator.sub_band_looks(spectrum, seen.weights, snapshots)
        return looks


def fitter_for(
    estimator: Any, name: str, array: Array, context: Context, track: bool, holds_out: bool
) -> Fitter:
    if getattr(estimator, "pools_looks", False):
        return PoolingFitter(estimator, name, array, context, track, holds_out)
    return Fitter(estimator, name, array, context)
