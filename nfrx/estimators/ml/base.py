"""What the two maximum-likelihood estimators share: geometry, and the way from looks to a fit."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, Generic, Literal, NamedTuple, cast, get_args
from weakref import ref

import numpy as np

from nfrx.checks.ambiguity import Aliases, hollow
from nfrx.checks.bars import with_blind_floor
from nfrx.checks.doubts import PATTERN, Observability, doubts_about
from nfrx.errors import InputError, unknown
from nfrx.estimators.common.base import Estimator, PathCount
from nfrx.estimators.hardware.belief import Hardware
from nfrx.estimators.hardware.joint import Equations, Part
from nfrx.estimators.ml.looks import Combiner
from nfrx.estimators.ml.merging import repeats_in_delay
from nfrx.estimators.ml.motion import unit_variance
from nfrx.estimators.ml.pools import DataT, LookT, Pool, Slot
from nfrx.fit import Fit, with_weak_apart
from nfrx.kernels.describe import FIGURES, ON_A_LINE, describe_paths
from nfrx.kernels.grid import SearchGrid
from nfrx.kernels.manifold import Space
from nfrx.kernels.paths import COLUMNS
from nfrx.kernels.search import Effort
from nfrx.kernels.solution import Solution
from nfrx.model.array import Array
from nfrx.model.points import INVERSE_RANGE
from nfrx.model.region import Region
from nfrx.model.whitening import as_combiner, whiten
from nfrx.numeric import Complex, Real
from nfrx.rules import rules_in_force

Gains = Literal["learn", "fixed"]
_ALL_ONE = np.zeros(0, complex)


class Assessed(NamedTuple):
    """A solution that has been checked. The checks still hold once its paths have moved on."""

    found: Solution  # with the deviations that are to be reported
    fields: dict[str, Any]  # the fit's doubts, its expected error and the hardware


class Prediction(NamedTuple):
    """How a fit does on a slot that it has not seen."""

    found: Solution  # the fit, at that slot's own phase and timing
    errors: Real  # each chain's prediction error, over the mean power
    mismatch: float
    criterion: float  # infinite where a fit cannot misfit, since nothing then needs it


class Progress(NamedTuple):
    """A step of a search from nothing."""

    work: int  # the paths that it has tried, times the chains of all looks
    found: Solution | None = None  # the result, once the search has ended


class LikelihoodEstimator(Estimator, ABC, Generic[LookT, DataT]):
    """Fits the same paths to several looks, on any array.

    A path with less than `model_error_db` of the power of all stronger ones is a weak path.

    A tracker that learns the hardware has a copy of its own, in which it calls `assume`.
    """

    counts_paths = takes_looks = takes_any_array = True
    shares_phase = False  # whether the looks have one phase

    def __init__(
        self,
        array: Array,
        region: Region,
        paths: PathCount,
        *,
        model_error_db: float = -math.inf,
        gains: Gains = "fixed",
    ) -> None:
        super().__init__(array, region, paths)
        if not model_error_db <= 0:
            raise InputError(f"model_error_db must be 0 or less, not {model_error_db}")
        if gains not in get_args(Gains):
            raise unknown("gains", gains, get_args(Gains))
        self.rules, self.learns_gains = rules_in_force(), gains == "learn"
        self.learns_amplitude = False
        self.model_error = 10 ** (model_error_db / 10)
        bounds, (x, y, z) = self.region.bounds(array), self.region.facing(array).tolist()
        axes = np.flatnonzero(bounds[:, 0] < bounds[:, 1])
        geometry = array.elements_m, array.wavenumber_rad_m, (x, y, z), bounds, axes
        self.space = Space(*geometry, spreads=False, gains=_ALL_ONE)
        self.assume(Hardware(array.gains, array.amplitude))
        self._still = np.where(np.isin(np.arange(COLUMNS), axes), math.inf, 0.0)
        if INVERSE_RANGE in axes:
            self._still[INVERSE_RANGE] = (self.rules.nearness * bounds[INVERSE_RANGE, 1]) ** 2
        self.unit_variance = unit_variance(array, self.space)
        self._figures = ON_A_LINE if array.is_line else FIGURES
        self._grids: dict[float, SearchGrid] = {}
        self.grid_up_to(array.carrier_hz)  # refuse now what is too large
        self._combiners: dict[tuple[bytes, bytes], ref[Combiner]] = {}
        self._last_key: object = None
        self._last_combiner: Combiner

    @abstractmethod
    def observe(self, *data: Any, **named: Any) -> list[LookT]:
        """Check the arguments of the method's public call, and whiten them into looks."""

    @abstractmethod
    def pool(self, slots: Sequence[Slot[LookT]], now: int | None = None) -> Pool[DataT]:
        """These slots, ready to be fitted. Paths are given as at slot `now`, or the last."""

    @abstractmethod
    def search(self, pool: Pool[DataT], start: Solution, effort: Effort) -> Solution:
        """The best paths within this effort of `start`, under its prior."""

    @abstractmethod
    def acquire(self, pool: Pool[DataT], variance: Real, greedy: bool = False) -> Solution:
        """The best paths from nothing, under a prior with these variances.

        If `greedy`, it follows one hypothesis where it would have grown several.
        """

    @abstractmethod
    def too_many(self, slots: Sequence[Slot[LookT]]) -> bool:
        """Whether a fit to these slots would be past a limit."""

    @abstractmethod
    def without_chain(self, looks: list[LookT], chain: int) -> list[LookT]:
        """Looks behind one W, as they would be without one of its whitened chains."""

    @abstractmethod
    def assess(self, pool: Pool[DataT], found: Solution) -> Assessed: ...

    @abstractmethod
    def more_figures(self, pool: Pool[DataT], found: Solution) -> dict[str, Any]:
        """The fields of a fit that only this method has, with an entry for each path."""

    @abstractmethod
    def merged(self, pool: Pool[DataT], found: Solution) -> Solution:
        """The fit with one path for each source. It is `found` itself if nothing merges."""

    @abstractmethod
    def joint_equations(self, pool: Pool[DataT], found: Solution, part: Part) -> Equations:
        """The normal equations of a fit's paths and these elements' gains, with no priors."""

    @abstractmethod
    def observability(self, pool: Pool[DataT], found: Solution) -> Observability: ...

    @abstractmethod
    def scatter(self, pool: Pool[DataT], found: Solution) -> float:
        """The factor, at least 1, by which the criterion overstates what it shows of gains."""

    @abstractmethod
    def own_error(self, pool: Pool[DataT], found: Solution) -> float:
        """The share of the channel's power that a fit expects its paths to miss."""

    def shifter_costs(self, pool: Pool[DataT], found: Solution, of_gains: float) -> Real | None:
        """The cost of each of SHIFTER_NOISES, unless these looks cannot show the shifters."""
        return None

    def predicted(self, pool: Pool[DataT], found: Solution) -> Prediction:
        """How well a fit predicts the pool of one slot, to which it has been carried on."""
        seen = self.refine(pool, replace(found, variance=pool.still), steps=0)
        return Prediction(found, seen.errors, seen.statistics.mismatch, seen.criterion)

    def acquiring(
        self, pool: Pool[DataT], variance: Real, greedy: bool = False
    ) -> Iterator[Progress]:
        """`acquire` in steps, so that it can be spread over slots. By default it takes one step."""
        yield Progress(0, self.acquire(pool, variance, greedy))

    def errors_on(self, slot: Slot[LookT], found: Solution) -> Real:
        """What a fit leaves on each chain of a slot, over the mean power there."""
        return self.predicted(self.pool([slot]), found).errors

    def left_of_newest(self, slot: Slot[LookT], found: Solution) -> float:
        """The share of its newest slot's power that a fit leaves."""
        return float(self.errors_on(slot, found)[: slot.looks[0].combiner.chains].mean())

    def assume(self, hardware: Hardware) -> None:
        """Fit behind this hardware from now on."""
        gains, amplitude = hardware.gains, hardware.amplitude
        self.hardware, self.assumed = hardware, self.array.responding(gains, amplitude)
        self.calibrated = self.array.responding(self.array.gains, amplitude)
        for_kernels = _ALL_ONE if gains is None else np.array(gains, complex)
        self.space = self.space._replace(spreads=amplitude == "spherical", gains=for_kernels)

    def refine(self, pool: Pool[DataT], start: Solution, steps: int | None = None) -> Solution:
        """`start`, moved towards the nearest optimum. With no steps, it is only evaluated."""
        steps = self.rules.steps if steps is None else steps
        return self.search(pool, start, Effort(steps))

    def recounted(self, pool: Pool[DataT], start: Solution, births: int = 0) -> Solution:
        """`start` refined, without the paths that no longer pay, and with up to so many more."""
        effort = Effort(self.rules.steps, max(pool.fewest, 1), pool.most, births)
        return replace(self.search(pool, start, effort), rival=start.rival)

    def nothing(self) -> Fit:
        """The fit to looks that hold nothing."""
        return self.padded(None)

    def grid_up_to(self, frequency_hz: float) -> SearchGrid:
        """A search grid that is fine enough at this frequency."""
        step = max(math.ceil(2 * math.log2(frequency_hz / self.array.carrier_hz) - 0.5), 0)
        if step not in self._grids:
            highest_hz = self.array.carrier_hz * 2 ** (step / 2)
            normal = np.array(self.space.normal)
            self._grids[step] = SearchGrid(
                self.array, self.space.bounds, normal, highest_hz, self.rules
            )
        return self._grids[step]

    def counts_within(self, most: int) -> tuple[int, int]:
        """The fewest and most paths, for looks that can hold so many."""
        if self.paths == "auto":
            return 0, most
        return min(int(self.paths), most), min(int(self.paths), most)

    def whitened(self, weights: Complex, live: list[complex] | list[float]) -> Combiner:
        """W, whitened over its live chains. Looks that have the same W share the result."""
        key = weights.tobytes(), bytes(map(bool, live))
        if key == self._last_key:  # comparing is faster than hashing
            return self._last_combiner
        if (combiner := self._combiners.get(key, lambda: None)()) is None:
            whitening = whiten(self.array, as_combiner(self.array, weights), live)
            # A weak dictionary would do this in callbacks, in which Python swallows a Ctrl-C.
            for gone in [key for key, held in self._combiners.items() if held() is None]:
                del self._combiners[gone]
            self._combiners[key] = ref(combiner := Combiner(self.array, whitening))
        self._last_key, self._last_combiner = key, combiner
        return combiner

    def is_strict(self, looks: list[LookT]) -> bool:
        """Whether to count only paths that a flawed array could not have made.

        Behind fewer chains than elements, even a doubtful path helps to fill in what is unseen.
        """
        return self.paths == "auto" and self.model_error > 0 and looks[0].combiner.sees_all

    def named(self, figures: Real) -> dict[str, Any]:
        """The rows of `describe_paths` that a fit on this array has, by their names."""
        paths = dict(zip(self._figures, figures, strict=False))
        if (span := self.region.azimuth_deg) and span[1] < span[0]:
            paths["azimuth_deg"] %= 360
        return paths

    def of_hardware(self) -> dict[str, Any]:
        """The fields of a fit that say what has been learnt of the hardware."""
        fields: dict[str, Any] = {}
        if self.learns_gains:
            gains, ones = self.hardware.gains, np.ones(self.array.elements, complex)
            fields["element_gains"] = ones if gains is None else gains
        if self.learns_amplitude:
            fields["amplitude"] = self.hardware.amplitude
        return fields

    def checked(self, pool: Pool[DataT], found: Solution, observable: Observability) -> Assessed:
        """The checks that both methods make, of a solution that has its error bars."""
        arrays = self.assumed, self.calibrated
        of_all = self.of_hardware()
        of_all["doubts"] = doubts_about(*arrays, self.space.bounds, found, observable, self.rules)
        of_all["path_error"] = self.own_error(pool, found) if found.count else 1.0
        found = with_blind_floor(*arrays, found, self.hardware.phase_variance)
        if self.unsearched and found.errors.mean() > self.rules.lock_share:
            of_all["doubts"]["at_region_edge"] = f"the paths explain little; {self.unsearched}"
        if alias := self._alias(pool, found):
            of_all["doubts"].setdefault("ambiguous", alias)
        return Assessed(found, of_all)

    def as_fit(self, pool: Pool[DataT], assessed: Assessed) -> Fit:
        return self.padded(self._of_sources(pool, assessed))

    def _of_sources(self, pool: Pool[DataT], assessed: Assessed) -> Fit:
        """The fit as it is reported: one path for each source, and the weak ones apart."""
        found, of_all = assessed.found, dict(assessed.fields)
        of_all["doubts"] = dict(of_all["doubts"])
        if self.paths != "auto" or not self.model_error:
            return Fit(**self._fields(pool, found), **of_all)
        if (sources := self.merged(pool, found)) is not found:
            of_all["drawn"] = Fit(**self._fields(pool, found))
        if found.pilots and repeats_in_delay(self.assumed, sources, self.rules):
            of_all["doubts"]["tone_pattern"] = PATTERN
        return with_weak_apart(Fit(**self._fields(pool, sources), **of_all), self.model_error)

    def may_have_aliases(self, chains: int) -> bool:
        """Whether a flawed array, behind so many chains, could pass one direction for another."""
        return bool(self.model_error) and (self.array.is_sparse or chains <= self.rules.few_chains)

    def _alias(self, pool: Pool[DataT], found: Solution) -> str | None:
        looks = cast(Any, pool.data).looks
        if not self.may_have_aliases(looks[-1].combiner.chains):
            return None
        combiners = list(dict.fromkeys(look.combiner for look in looks))
        whole = [combiner for combiner in combiners if combiner.sees_all]
        sensing = np.array([combiner.sensing for combiner in whole[:1] or combiners])
        gains = 1 if self.hardware.gains is None else self.hardware.gains
        return self._aliases.doubt(sensing * gains, found, self.shares_phase)

    @cached_property
    def is_large(self) -> bool:
        """Whether a search of the array's whole view costs much beside a slot's other work."""
        width_rad, height_rad, _ = np.linalg.norm(self.array.beamspace_rad, axis=1)
        return bool(width_rad**2 * max(height_rad, 1) > self.rules.large_rad3)

    @cached_property
    def unsearched(self) -> str | None:
        """Advice on the region, if it leaves out a likely place."""
        return hollow(self.array, self.region)

    @cached_property
    def _aliases(self) -> Aliases:
        return Aliases(self.array.responding(None, "uniform"), self.region, self.rules)

    def _fields(self, pool: Pool[DataT], found: Solution) -> dict[str, Any]:
        order, table = describe_paths(
            self.space, found.paths, found.gains, found.deviation, self.rules.bars
        )
        fields = self.named(table)
        fields |= {key: column[order] for key, column in self.more_figures(pool, found).items()}
        if found.correlated and not found.pilots:
            fields["source_covariance"] = found.gains[order] @ found.gains[order].conj().T
        return fields | {"noise_power": found.noise_power, "looks": pool.looks}
