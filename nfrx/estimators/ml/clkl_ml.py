"""clkl-ml: the paper's KL objective, summed over looks and minimised on exact spherical atoms."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cache, cached_property
from statistics import median_high
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from nfrx.checks.bars import with_bars
from nfrx.checks.doubts import Observability, beyond_the_region, touches_an_edge
from nfrx.errors import InputError
from nfrx.estimators.common.base import as_covariance
from nfrx.estimators.hardware.joint import Equations, Part, of_covariances
from nfrx.estimators.ml.base import Assessed, LikelihoodEstimator
from nfrx.estimators.ml.learning import fit_still
from nfrx.estimators.ml.looks import Band, Look, Looks, keep_falling, merged
from nfrx.estimators.ml.merging import merged_paths, without_squint
from nfrx.estimators.ml.motion import rates_of
from nfrx.estimators.ml.observability import observability
from nfrx.estimators.ml.pools import Pool, Slot, flattened
from nfrx.fit import Fit
from nfrx.kernels.covariances import TimedStack
from nfrx.kernels.evidence import Grid
from nfrx.kernels.fitting import TOGETHER, Series, fit_covariances
from nfrx.kernels.paths import DOPPLER
from nfrx.kernels.search import Effort
from nfrx.kernels.solution import Solution, Statistics
from nfrx.limits import MAX_DICTIONARY_ENTRIES, MAX_LOOKS, MAX_PATHS
from nfrx.model.array import Array
from nfrx.model.bands import SQUINT_RAD, Spectrum, loudest_bands, sub_bands
from nfrx.model.covariance import above_rounding, sample_covariance
from nfrx.model.region import Region
from nfrx.model.whitening import as_combiner
from nfrx.numeric import Complex, Real, each_look
from nfrx.rules import Rules

_NO_GRID = Grid(
    np.zeros((0, 3)), np.zeros((3, 0)), np.zeros(0, np.float32), np.zeros((2, 0, 0), np.float32)
)


class ClklMl(LikelihoodEstimator[Look, Looks]):
    """Greedy picks from a grid, each followed by Fisher scoring on every parameter.

    Where uncorrelated paths misfit, correlated ones are tried.
    """

    name = "clkl-ml"

    @staticmethod
    @cache
    def compile() -> None:
        """Compile or load the kernels now, so that no slot has to wait."""
        array = Array.ula(8, carrier_hz=1e9)
        echoes = array.steering([50, 100], math.inf).sum(axis=1, keepdims=True)
        ClklMl(array, Region(), paths=2).estimate(echoes @ echoes.conj().T, np.eye(8), snapshots=1)

    def prepare_grids(self) -> None:
        """Factorise the grid at the carrier now, so that no slot has to wait."""
        for estimator in filter(None, (self, self._wider)):
            estimator.grid_up_to(self.array.carrier_hz).factors(self.array.carrier_hz)

    def estimate(
        self,
        covariance: ArrayLike,
        combiner: ArrayLike,
        snapshots: ArrayLike,
        frequency_hz: ArrayLike | None = None,
    ) -> Fit:
        """Fit paths to the raw R = YYᴴ/N (K×K) behind the raw W (M×K), or to G×K×K and G×M×K.

        `snapshots` and `frequency_hz` are those of each look, or one for all.
        """
        return fit_still(self, self.observe(covariance, combiner, snapshots, frequency_hz))

    def observe(
        self,
        covariance: ArrayLike,
        combiner: ArrayLike,
        snapshots: ArrayLike,
        frequency_hz: ArrayLike | None = None,
    ) -> list[Look]:
        """Check and whiten the looks of `estimate`. Those that hold nothing are left out."""
        hz = self.array.carrier_hz if frequency_hz is None else frequency_hz
        given = each_look("covariance", covariance, combiner, snapshots=snapshots, frequency_hz=hz)
        looks: list[Look] = []
        for raw, weights, count, frequency in given:
            weights = as_combiner(self.array, weights, finite=False)
            if not looks:
                self.count_range(weights.shape[1], len(given))
            if not 1 <= count < math.inf:
                raise InputError(f"snapshots must be at least 1, not {count}")
            if not 0 < frequency < math.inf:
                raise InputError(f"frequency_hz must be positive, and absolute, not {frequency}")
            raw = as_covariance(raw, weights.shape[1])
            looks += self.look(raw, weights, count, Band(frequency, frequency))
        return looks

    def look(
        self, covariance: Complex, weights: Complex, snapshots: float, band: Band
    ) -> list[Look]:
        """The look for checked arguments, unless it holds nothing."""
        power = covariance.diagonal().real.tolist()
        combiner = self.whitened(weights, power)
        if not combiner.chains or sum(power) < 1e-290:
            return []
        white = combiner.transform @ covariance @ combiner.adjoint
        look = Look.of(combiner, band, white, snapshots)
        if self.lacks_noise(look.stack.eigenvalues[0, : combiner.chains].tolist(), snapshots):
            look = look.loaded(self.rules.loading * self.model_error)
        return [look]

    def lacks_noise(self, eigenvalues: list[float], snapshots: float) -> bool:
        """Whether a measured look has no noise to hold a path against, so that flaws would pass."""
        if not (self.model_error and snapshots > 2):
            return False
        return keep_falling(eigenvalues[: above_rounding(eigenvalues)], snapshots, self.rules)

    def sub_band_looks(
        self, spectrum: Spectrum, weights: Complex, independent: float
    ) -> list[Look]:
        """A look for each sub-band that holds power, of a slot with so many independent columns."""
        columns, frequency_hz = spectrum.columns, self.array.carrier_hz + spectrum.offset_hz
        power = np.vecdot(columns.T, columns.T).real.astype(float)
        bands = sub_bands(self.array, spectrum.offset_hz, SQUINT_RAD, len(power))
        levels = np.array([power[band].mean() for band in bands])
        kept, looks = loudest_bands(levels), []
        # The stronger a band is, the more of it is signal.
        levels = levels / levels[kept].mean() if len(kept) else levels
        share = independent / len(power) if not spectrum.of_time or len(bands) == 1 else 1.0
        for index in kept:
            band, hz = bands[index], frequency_hz[bands[index]]
            centroid_hz = float(np.average(hz, weights=power[band]))
            where = Band(float(hz.mean()), centroid_hz, levels[index])
            covariance = sample_covariance(columns[:, band])
            looks += self.look(covariance, weights, max(share * len(band), 1), where)
        return looks

    def pool(self, slots: Sequence[Slot[Look]], now: int | None = None) -> Pool[Looks]:
        given, times = flattened(slots, now)
        looks, times = merged(given, times, self.rules) if len(given) > 1 else (given, times)
        grid = self.grid_up_to(max([look.band.centre_hz for look in looks]))
        chains = min([look.combiner.chains for look in looks])
        self._require_within_limits(len(looks), chains)
        data = Looks(grid, looks, times, len(slots))
        most = self.most_paths(chains, data.distinct)
        if self.is_strict(looks):  # more paths than elements could only be drawing flaws
            most = min(most, max(chains * len({look.band.centre_hz for look in looks}) - 1, 1))
        counts = self.counts_within(most)
        return Pool(data, len(given), len(given) * chains, len(slots), *counts, self._still)

    def too_many(self, slots: Sequence[Slot[Look]]) -> bool:
        chains = slots[0].looks[0].combiner.split.shape[2]
        if self._is_within_limits(sum(len(slot.looks) for slot in slots), chains):
            return False
        return not self._is_within_limits(
            len(merged(*flattened(slots, None), self.rules)[0]), chains
        )

    def _is_within_limits(self, looks: int, chains: int) -> bool:
        """Whether the grid's atoms behind this many looks are within the limits."""
        points = max(grid.count for grid in self._grids.values())
        return looks <= MAX_LOOKS and looks * chains * points <= MAX_DICTIONARY_ENTRIES

    def _require_within_limits(self, looks: int, chains: int) -> None:
        if looks > 1 and not self._is_within_limits(looks, chains):
            raise InputError(
                f"{looks:,} looks are past the limit for a search of this region; use fewer, "
                "or narrow the region"
            )

    def search(self, pool: Pool[Looks], start: Solution, effort: Effort) -> Solution:
        looks = pool.data
        if not start.correlated and any(start.variance[DOPPLER:].tolist()):
            # An uncorrelated path has no phase that lasts from look to look, and so no Doppler.
            start = replace(start, variance=np.append(start.variance[:DOPPLER], [0, 0]))
        grid = (
            looks.grid(self.hardware.gains) if effort.additions or effort.relaxed[1] else _NO_GRID
        )
        return self.run_kernel(looks, looks.timed, grid, effort, start)[1]

    def run_kernel(
        self,
        like: Looks,
        looks: TimedStack,
        grid: Grid,
        effort: Effort,
        start: Solution,
        series: Series = TOGETHER,
    ) -> tuple[int, Solution]:
        """`fit_covariances`, with the penalty of a search of the grid that some looks have."""
        penalty = self._search_penalty(like)
        taken, outcome = fit_covariances(
            self.space,
            self.rules.compiled,
            looks,
            grid,
            penalty,
            self.paths == "auto",
            effort,
            start.start,
            series,
        )
        return taken, Solution.of(start.variance, outcome) if outcome else start

    def acquire(self, pool: Pool[Looks], variance: Real, greedy: bool = False) -> Solution:
        sources = self._uncorrelated(pool, Solution.empty(variance))
        statistics = sources.statistics
        if statistics.freedom and not statistics.misfit:
            return sources
        echoes = self._correlated(pool, variance, statistics, greedy)
        return echoes if echoes.count > 1 and echoes.criterion < sources.criterion else sources

    def needs_no_checks(self, pool: Pool[Looks], found: Solution) -> bool:
        """Whether it is a plain fit of sources to one ordinary look at a calibrated array."""
        look = pool.data.looks[0]
        is_ordinary = pool.looks == 1 and look.combiner.chains > 1 and not look.loading
        return (
            found.is_plain
            and is_ordinary
            and not (found.correlated or self.hardware.is_flawed or self.unsearched)
            and not self.may_have_aliases(look.combiner.chains)
        )

    def assess(self, pool: Pool[Looks], found: Solution) -> Assessed:
        if found.count and self.needs_no_checks(pool, found):
            return Assessed(found, {"doubts": {}, "path_error": 0.0, **self.of_hardware()})
        found = with_bars(found, pool.slots, self.rules)
        observable = self.observability(pool, found)
        assessed = self.checked(pool, found, observable)
        doubts = assessed.fields["doubts"]
        is_poor = not observable.is_blind and (
            {"misfit", "few_looks"} & doubts.keys()
            or (
                found.statistics.misfit
                and _misfit_power(found) > self.rules.most_flawed * found.power.sum()
            )
        )
        if is_poor or (found.correlated and touches_an_edge(self.space.bounds, found, self.rules)):
            doubts.update(self._beyond_the_region(pool.data.looks, found))
        return assessed

    def _of_sources(self, pool: Pool[Looks], assessed: Assessed) -> Fit:
        looks, fit = pool.data.looks, super()._of_sources(pool, assessed)
        if not self.is_strict(looks) or _middle_hz(looks) == self.array.carrier_hz:
            return fit
        return without_squint(self.assumed, fit, np.unique([x.band.centre_hz for x in looks]))

    def more_figures(self, pool: Pool[Looks], found: Solution) -> dict[str, Any]:
        return rates_of(found, True) if pool.slots > 1 else {}

    def merged(self, pool: Pool[Looks], found: Solution) -> Solution:
        """Paths with waveforms of their own draw one source only where its beam squints."""
        frequency_hz, times = _middle_hz(pool.data.looks), pool.data.timed[1]
        if not found.correlated and frequency_hz == self.array.carrier_hz:
            return found
        phase_rad = times.std() * found.paths[:, DOPPLER]
        return merged_paths(self.assumed, found, phase_rad, frequency_hz, self.rules)

    def joint_equations(self, pool: Pool[Looks], found: Solution, part: Part) -> Equations:
        equations = of_covariances(self.assumed, pool.data.timed, found, part)
        return equations.tempered(found.tempering)

    def observability(self, pool: Pool[Looks], found: Solution) -> Observability:
        return observability(self.array, pool.data, found, self.rules)

    def scatter(self, pool: Pool[Looks], found: Solution) -> float:
        return found.statistics.repeats if found.statistics.misfit else 1.0

    def own_error(self, pool: Pool[Looks], found: Solution) -> float:
        """The symbols' error is left out, since only the reconstructor knows it."""
        left = _misfit_power(found)
        return (left and left / (left + float(found.power.sum()))) + self.hardware.gain_error

    def _search_penalty(self, looks: Looks) -> float:
        """A path pays for its pick among the peaks, each of which spans two axes of the grid."""
        return math.log(max(looks.search_grid.count / self.rules.points_per_beam**2, math.e))

    def without_chain(self, looks: list[Look], chain: int) -> list[Look]:
        combiner, fewer = looks[0].combiner.without(chain), []
        kept = np.flatnonzero(np.arange(len(combiner.transform)) != chain)
        for _, band, stack, loading in looks:
            rest = np.zeros_like(stack.covariance[0])
            rest[:-1, :-1] = stack.covariance[0, kept][:, kept]
            fewer.append(Look.of(combiner, band, rest, stack.snapshots[0], loading))
        return fewer

    def _uncorrelated(self, pool: Pool[Looks], start: Solution) -> Solution:
        return self.search(pool, start, fresh_effort(pool, self.rules))

    def _correlated(
        self, pool: Pool[Looks], variance: Real, statistics: Statistics, greedy: bool
    ) -> Solution:
        """The search for echoes. Looks with few dimensions need many hypotheses."""
        rank = min(max(statistics.rank, 1), self.rules.max_waveforms)
        freedom = statistics.freedom or float(pool.data.stack.chains.sum()) * rank
        identifiable = int(2 * freedom - 1 + rank**2) // (len(self.space.axes) + 2 * rank)
        most = min(
            pool.most,
            max(identifiable, pool.fewest),
            max(MAX_PATHS // rank, self.rules.max_waveforms),
        )
        if most < max(pool.fewest, 2):
            return Solution.empty(variance)
        rules = self.rules
        beam = rules.given_beam if pool.fewest else rules.echo_beam
        width = 1 if greedy else max(int(beam / freedom), 1)
        patience = int(np.clip(freedom / rules.echo_patience, rules.patience, rules.echo_patience))
        effort = Effort(rules.echo_steps, max(pool.fewest, 1), most, most, width, patience)
        return self.search(pool, Solution.empty(variance, rank), effort)

    def _beyond_the_region(self, looks: list[Look], found: Solution) -> dict[str, str]:
        """A source far outside the region pulls no path to its edge, but only spoils the fit."""
        slots = [Slot(0, looks)]
        if self._wider is None or self._wider.too_many(slots):
            return {}
        self._wider.assume(self.hardware)
        pool = self._wider.pool(slots)
        wider = self._wider._uncorrelated(pool, Solution.empty(pool.still))
        text = wider.count and beyond_the_region(self.array, self.space.bounds, found, wider)
        return {"at_region_edge": text} if text else {}

    @cached_property
    def _wider(self) -> "ClklMl | None":
        """An estimator of one path in the whole view, down to half an aperture, if it is cheap."""
        if self.is_large:
            return None
        return ClklMl(self.array, Region(range_m=(self.array.aperture_m / 2, math.inf)), 1)


def fresh_effort(pool: Pool[Looks], rules: Rules) -> Effort:
    """The effort of a search for uncorrelated paths from nothing."""
    most = pool.most
    effort = Effort(rules.most_steps, pool.fewest, most, most, 1, rules.patience, (0, most))
    return effort._replace(lone_places=rules.lone_places, backtracks=True)


def _middle_hz(looks: list[Look]) -> float:
    return median_high([look.band.frequency_hz for look in looks])


def _misfit_power(found: Solution) -> float:
    """The power on each chain that passes for noise, and is really signal that the paths leave."""
    return found.statistics.unexplained * found.noise_power * found.statistics.misfit
