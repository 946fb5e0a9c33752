"""How the estimator block calls clkl-ml and pilot-ml: through a tracker."""

from collections.abc import Iterator
from itertools import repeat
from typing import Any, Self

from nfrx.batch import Batch
from nfrx.blocks.fitters import Fitter
from nfrx.checks import ambiguity
from nfrx.estimators.ml.association import Association
from nfrx.estimators.ml.batches import BatchTracker
from nfrx.estimators.ml.clkl_ml import ClklMl
from nfrx.estimators.ml.pilot_ml import PilotMl
from nfrx.estimators.ml.pools import Slot
from nfrx.estimators.ml.tracker import Tracker
from nfrx.fit import Fit
from nfrx.messages import Covariance, Paths, Snapshots
from nfrx.model.array import Array
from nfrx.model.bands import is_wide
from nfrx.stream.block import Context


class TrackingFitter(Fitter):
    """clkl-ml or pilot-ml, over a window of slots."""

    def __init__(
        self,
        estimator: ClklMl | PilotMl,
        name: str,
        array: Array,
        context: Context,
        track: bool,
        holds_out: bool,
        refit_slots: int,
    ) -> None:
        super().__init__(estimator, name, array, context)
        self._ours = estimator
        self._tracker = (
            BatchTracker(estimator, refit_slots)
            if isinstance(estimator, ClklMl)
            else Tracker(estimator, refit_slots=refit_slots)
        )
        self._tracker.association = Association(array, estimator.rules) if track else None
        if holds_out:
            self._tracker.hold_out(refits=not context.facts.get("truth"))

    def prepare(self) -> None:
        facts, region = self._context.facts, self._ours.region
        if text := ambiguity.grating_lobes(self._array, region):
            self._context.warn("grating_lobes", text)
        elif (weights := facts.get("weights")) is not None:
            together = weights[: None if facts.get("window") == "auto" else facts.get("window", 1)]
            if text := ambiguity.ambiguous_weights(self._array, region, together):
                self._context.warn("ambiguous_weights", text)
        if text := self._ours.unsearched:
            self._context.say(f"note: {text}")
        self._ours.compile()
        if isinstance(self._ours, ClklMl):
            self._ours.prepare_grids()

    def take_over(self, earlier: Self) -> None:
        """The window begins again, and the paths keep their ids and the array its gains."""
        self._tracker.take_over(earlier._tracker)

    def __call__(
        self, seen: Batch[Covariance], snapshots: Batch[Snapshots] | None
    ) -> Iterator[Batch[Paths]]:
        tracker, own = self._tracker, seen.covariance if seen.newest is None else seen.newest
        tracker.window = seen.window or 1
        is_narrow = not is_wide(self._array, seen.offset_hz, seen.sample_rate_hz)
        if isinstance(tracker, BatchTracker) and (seen.samples is None or is_narrow):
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
        if isinstance(estimator := self._ours, PilotMl):
            if seen.offset_hz is None or seen.samples is None:
                raise self.no_tones(self._name)
            return estimator.look(seen.samples, seen.weights, seen.offset_hz)
        spectrum, snapshots = self._spectrum(seen), seen.newest_snapshots or seen.snapshots
        assert spectrum is not None
        return estimator.sub_band_looks(spectrum, seen.weights, snapshots)
