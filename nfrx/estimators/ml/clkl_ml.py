"""clkl-ml: the paper's KL objective, summed over looks and minimised on exact spherical atoms."""

import math
from collections.abc import Callable
from functools import cache, cached_property, lru_cache, partial

import numpy as np
from numpy.typing import ArrayLike

from nfrx.checks.doubts import beyond_the_region, touches_an_edge
from nfrx.errors import InputError
from nfrx.estimators.base import as_covariance
from nfrx.estimators.ml import beam
from nfrx.estimators.ml.base import LikelihoodEstimator
from nfrx.estimators.ml.coherent import MAX_WAVEFORMS, Correlated
from nfrx.estimators.ml.looks import Band, Look, Looks, merged
from nfrx.estimators.ml.seeds import Seeds
from nfrx.estimators.ml.solution import Solution
from nfrx.estimators.ml.twins import untwinned
from nfrx.fit import Fit
from nfrx.kernels.manifold import MAIN_LOBE_RAD
from nfrx.kernels.scan import peaks
from nfrx.kernels.search import ALIKE, FINE, Grid, Rules
from nfrx.kernels.solve import FOLLOW, NEW_SOURCE, REFINE, SEARCH, Standing, fit_covariances
from nfrx.limits import MAX_PATHS
from nfrx.model.array import Array
from nfrx.model.bands import SQUINT_RAD, Spectrum, loudest_bands, sub_bands
from nfrx.model.covariance import sample_covariance
from nfrx.model.region import Region
from nfrx.model.whitening import as_combiner
from nfrx.numeric import Complex, Real, each_look

SPARE, RIVALS = 3.5, 12  # with fewer dimensions to spare, a path is started in this many places
MIN_POWERS = 8  # one chain shows only a power in each look, and fewer than this place nothing
WIDER_UP_TO_RAD3 = 16_000  # a line of 128 elements, or a panel of 24 × 24
MIN_FLOORED_CHAINS = 6
_NO_GRID = Grid(np.zeros((0, 3)), np.zeros((3, 0)), np.zeros((2, 0, 0), np.float32))
_NO_PATHS, _NO_ANSWER, _NO_RIVAL = Solution(), np.zeros((2, 0)), np.full((2, 3), math.nan)


class ClklMl(LikelihoodEstimator[Look, Looks]):
    """Greedy picks from a grid of seeds, each followed by Fisher scoring on every parameter.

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
        looks = self.observe(covariance, combiner, snapshots, frequency_hz)
        if not looks:
            return self.nothing()
        pool = self.pool(looks)
        return self.as_fit(pool, self.search(pool))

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
        front = self.front(weights, power)
        if not front.chains or sum(power) < 1e-290:
            return []
        white = front.transform.dot(covariance).dot(front.adjoint)
        look = Look.of(front, band, white, snapshots)
        if self.model_error and snapshots > 2.5:
            look = look.floored(3 * self.model_error)
        return [look]

    def sub_band_looks(
        self, spectrum: Spectrum, weights: Complex, independent: float
    ) -> list[Look]:
        """A look for each sub-band that holds power, of a slot with so many independent columns."""
        columns, frequency_hz = spectrum.columns, self.array.carrier_hz + spectrum.offset_hz
        power = np.vecdot(columns.T, columns.T).real.astype(float)
        bands = sub_bands(self.array, spectrum.offset_hz, SQUINT_RAD, len(power))
        levels = np.array([power[band].mean() for band in bands])
        kept, looks = loudest_bands(levels), []
        # The stronger a band is, the more of it is signal. In a few columns, chance decides that.
        levels = levels / levels[kept].mean() if len(kept) else levels
        if len(kept) and levels[kept].std() < 1.5 / math.sqrt(len(bands[0])):
            levels = np.ones(len(bands))
        share = independent / len(power) if not spectrum.of_time or len(bands) == 1 else 1.0
        for index in kept:
            band, hz = bands[index], frequency_hz[bands[index]]
            where = Band(
                float(hz.mean()), float(np.average(hz, weights=power[band])), levels[index]
            )
            looks += self.look(
                sample_covariance(columns[:, band]), weights, max(share * len(band), 1), where
            )
        return looks

    def pool(self, looks: list[Look]) -> Looks:
        distinct = merged(looks) if len(looks) > 1 else looks
        highest_hz = max([look.band.centre_hz for look in distinct])
        chains = min([look.front.chains for look in distinct])
        return Looks(*self._plan(highest_hz, chains, len(distinct)), distinct, len(looks))

    @cached_property
    def _plan(self) -> Callable[[float, int, int], tuple[Seeds, Rules]]:
        @lru_cache(64)
        def plan(highest_hz: float, chains: int, looks: int) -> tuple[Seeds, Rules]:
            seeds = self.seeds_up_to(highest_hz)
            if looks > 1 and not self.has_room(looks, chains):
                raise InputError(
                    f"{looks:,} looks are past the limit for a search of this region; use fewer, "
                    "or narrow the region"
                )
            return seeds, self.rules(seeds, self.most_paths(chains, looks))

        return plan

    def too_many(self, looks: list[Look]) -> bool:
        chains = looks[0].front.split.shape[2]
        if self.has_room(len(looks), chains):
            return False
        return not self.has_room(len({(look.front, look.band) for look in looks}), chains)

    def search(self, pool: Looks, start: Solution | None = None) -> Solution:
        if start is not None and start.correlated:
            return self._correlated(pool, self.refine(pool, start, FINE))
        plain = self._uncorrelated(pool, start or _NO_PATHS)
        spare = plain.standing.room - plain.standing.parameters / 2
        if plain.paths == 1 and (spare < SPARE or self.array.is_sparse):
            plain = self._among_rivals(pool, plain)
        if not plain.standing.misfit and plain.standing.dimensions:
            return plain
        correlated = self._correlated(pool, Solution(correlated=True, standing=plain.standing))
        if correlated.paths < 2 or correlated.score >= plain.score:
            return plain
        # That search may merely have found uncorrelated paths which the first one missed.
        apart = Solution(
            correlated.points,
            np.diag(np.sqrt(correlated.power + 0j)),
            False,
            correlated.noise_power,
        )
        if correlated.factor.shape[1] == correlated.paths:
            return min(correlated, self._uncorrelated(pool, apart), key=lambda fit: fit.score)
        return correlated

    def refine(
        self, pool: Looks, start: Solution, tolerance: float, watch: bool = False
    ) -> Solution:
        found = self._solve(
            pool, FOLLOW if watch and not start.correlated else REFINE, tolerance, start
        )
        found.rival = start.rival
        return found

    def as_fit(self, pool: Looks, found: Solution) -> Fit:
        chains, looks = pool.distinct[0].front.chains, len(pool.distinct)
        blind = chains == 1 and looks < MIN_POWERS
        if pool.distinct[0].floor:  # it has a signal for certain, and no noise to judge a fit by
            blind = not found.paths or chains * looks < MIN_FLOORED_CHAINS
        if self.model_error and self.paths == "auto":
            frequency_hz = pool.distinct[len(pool.distinct) // 2].band.frequency_hz
            if found.correlated or frequency_hz != self.array.carrier_hz:
                found = untwinned(self.array, found, frequency_hz, self.model_error)
        fit = self.described(pool, found, {}, blind)
        in_doubt = not blind and ("misfit" in fit.doubts or "few_looks" in fit.doubts)
        if in_doubt or (found.correlated and touches_an_edge(found)):
            fit.doubts.update(self._beyond_the_region(pool, found))
        return self.padded(fit)

    def without_chain(self, looks: list[Look], chain: int) -> list[Look]:
        front, fewer = looks[0].front.without(chain), []
        kept = np.flatnonzero(np.arange(len(front.transform)) != chain)
        for _, band, stack, floor in looks:
            rest = np.zeros_like(stack.covariance[0])
            rest[:-1, :-1] = stack.covariance[0, kept][:, kept]
            fewer.append(Look.of(front, band, rest, stack.snapshots[0], floor))
        return fewer

    def prediction_errors(self, pool: Looks, found: Solution) -> Real:
        """With S = Σ⁻¹, the LMMSE prediction of chain k misses by (S·y)ₖ/Sₖₖ."""
        chains, power = pool.distinct[0].front.chains, 0.0
        errors, white = np.zeros(chains), np.eye(chains)
        for front, band, stack, floor in pool.distinct:
            atoms = front.whitening.sensing @ self.array.at(found.points, band.frequency_hz)
            sources = atoms @ found.factor * math.sqrt(band.level)
            r = stack.covariance[0, :chains, :chains] - floor * white
            s = np.linalg.inv(sources @ sources.conj().T + found.noise_power * white)
            errors += (s @ r @ s).diagonal().real / s.diagonal().real ** 2
            power += r.trace().real / chains
        return errors / power

    def _beyond_the_region(self, pool: Looks, found: Solution) -> dict[str, str]:
        """A source far outside the region pulls no path to its edge, but only spoils the fit."""
        if self._wider is None or self._wider.too_many(pool.distinct):
            return {}
        wider = self._wider._uncorrelated(self._wider.pool(pool.distinct), _NO_PATHS)
        text = beyond_the_region(self.array, self.space.bounds, found, wider)
        return {"at_region_edge": text} if text else {}

    @cached_property
    def _wider(self) -> "ClklMl | None":
        """For one path in the whole view, down to a third of an aperture; if that is cheap."""
        width_rad, height_rad, _ = np.linalg.norm(self.array.spread_rad, axis=1)
        if width_rad**2 * max(height_rad, 1) > WIDER_UP_TO_RAD3:  # the seeds grow as this
            return None
        return ClklMl(self.array, Region(range_m=(self.array.aperture_m / 3, math.inf)), 1)

    def _among_rivals(self, pool: Looks, found: Solution) -> Solution:
        """In few dimensions, or on a sparse array, a path has many optima. Try each likely seed."""
        fall, power = gains = np.zeros((2, len(pool.seeds.points)))
        self._solve(pool, NEW_SOURCE, math.inf, _NO_PATHS, gains)
        fits, noise = [found], found.noise_power
        for seed in peaks(fall, pool.seeds.places, RIVALS, MAIN_LOBE_RAD / 3, 0.8).tolist():
            start = Solution(pool.seeds.points[[seed]], np.sqrt(power[[[seed]]] + 0j), False, noise)
            fits.append(self._solve(pool, REFINE, FINE, start))
        best = min(fits, key=lambda fit: fit.standing.cost)
        limit = best.standing.cost + ALIKE * best.standing.inflation
        for other in fits:
            if other.standing.cost < limit and best.excludes(other.points[0], self.space.axes):
                best.rival = np.array([best.points[0], other.points[0]])
        return best

    def _correlated(self, pool: Looks, start: Solution) -> Solution:
        """The search for echoes. The fewer dimensions the looks have, the more rivals it needs."""
        rules, standing = pool.rules, start.standing
        rank = min(max(standing.rank, 1), MAX_WAVEFORMS)
        chains = pool.stack.chains
        dimensions = standing.room or float(chains.sum()) * rank
        room = int(2 * dimensions - 1 + rank**2) // (len(self.space.axes) + 2 * rank)
        most = min(rules.most, max(room, rules.fewest), max(MAX_PATHS // rank, MAX_WAVEFORMS))
        if most < max(rules.fewest, 2):
            return start
        width = int(np.clip((200 if rules.fewest else 110) / dimensions, 1, 24))
        problem = Correlated(partial(self._solve, pool), pool.seeds, self.array.spread_rad, rank)
        patience = int(np.clip(dimensions / 8, 3, 8)) if not start.paths else 3
        if not start.paths:
            start = Solution(correlated=True)
        found = beam.grown(
            problem, start, max(rules.fewest, 1), most, beam.Breadth(width, 0.0, patience)
        )
        return beam.settled(problem, found, rules.fewest) if found.paths > 1 else found

    def _solve(
        self, pool: Looks, task: int, tolerance: float, start: Solution, answer: Real = _NO_ANSWER
    ) -> Solution:
        grid = _NO_GRID if task == REFINE else pool.grid
        paths = start.points, start.factor, start.correlated, start.noise_power
        paths, standing, spread, pull = fit_covariances(
            self.space, pool.stack, grid, pool.rules, task, tolerance, paths, answer
        )
        return Solution(*paths, Standing._make(standing), spread, pull)

    def _uncorrelated(self, pool: Looks, start: Solution) -> Solution:
        rival = _NO_RIVAL.copy()
        found = self._solve(pool, SEARCH, FINE, start, rival)
        found.rival = None if math.isnan(rival[0, 0]) else rival
        return found
