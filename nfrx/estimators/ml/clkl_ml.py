"""clkl-ml: the paper's KL objective, minimised to the end on exact spherical atoms."""

import math
from functools import cached_property

import numpy as np
from scipy.linalg.lapack import zheevd

from nfrx.errors import InputError
from nfrx.estimators.base import CovarianceEstimator, Observation, PathCount
from nfrx.estimators.ml.coherent import fit_correlated
from nfrx.estimators.ml.solution import Solution
from nfrx.estimators.paper.grids import seed_count, seed_grid, steering_table
from nfrx.fit import Fit
from nfrx.kernels.likelihood import FLOOR
from nfrx.kernels.manifold import Space, project
from nfrx.kernels.search import Rules
from nfrx.kernels.solve import solve
from nfrx.model.array import Array
from nfrx.model.region import Region
from nfrx.model.whitening import Whitening
from nfrx.numeric import Real

_NO_PATHS = Solution(np.empty((7, 0)), 0.0, math.inf, 0.0, True)
_NO_SEARCH = np.empty(0)


class ClklMl(CovarianceEstimator):
    """Greedy picks from a grid of seeds, each followed by Fisher scoring on every parameter.

    Where uncorrelated paths misfit, correlated ones are tried. With `model_error_db`, a further
    path or the correlated model must explain that share of the power explained so far.
    """

    name = "clkl-ml"
    counts_paths = True

    def __init__(
        self, array: Array, region: Region, paths: PathCount, *, model_error_db: float = -math.inf
    ) -> None:
        super().__init__(array, region, paths)
        if not model_error_db <= 0:
            raise InputError(f"model_error_db must be 0 or less, not {model_error_db}")
        self._require_room(seed_count(array, region))
        self._model_error = 10 ** (model_error_db / 10)
        self._seeds = np.array(seed_grid(array, region))
        # The more places are searched, the better noise can pass for a path in one of them.
        self._search_penalty = math.log(max(self._seeds.shape[1] / 20, math.e))
        self._last: tuple[Whitening, Space] | None = None

    @staticmethod
    def compile() -> None:
        """Compile or load the kernels now, so that no slot has to wait."""
        array = Array.ula(8, carrier_hz=1e9)
        echoes = array.steering([50, 100], math.inf).sum(axis=1, keepdims=True)
        small = ClklMl(array, Region.whole_view(array), paths=2)
        small.estimate(echoes @ echoes.conj().T, np.eye(8), snapshots=1)

    def search(self, seen: Observation, start: Solution = _NO_PATHS) -> Solution:
        """The best uncorrelated paths within reach of `start`; by default, from nothing."""
        # With k paths in, the noise is the mean of the K − k smallest eigenvalues.
        values = zheevd(seen.covariance, compute_v=0)[0]
        noise_levels = np.maximum(values.cumsum() / np.arange(1, len(values) + 1), FLOOR)
        if self._model_error:
            # Model error shares its path's waveform, so it adds no rank. A further uncorrelated
            # path must bring a waveform of its own, or else pass as a correlated one.
            waveforms = np.count_nonzero(values > self._model_error**2 * len(values))
            seen = seen._replace(most=min(seen.most, max(seen.fewest, int(waveforms), 1)))
        return self._solve(seen, start, noise_levels[::-1].copy())

    def refine(self, seen: Observation, start: Solution) -> Solution:
        """`start` moved to the nearest optimum, with no search."""
        return self._solve(seen, start, _NO_SEARCH)

    def settle(self, seen: Observation, plain: Solution) -> Solution:
        """`plain`, unless it misfits and the search for correlated paths does better."""
        if not plain.in_doubt:
            return plain
        correlated = fit_correlated(self._space(seen.whitening), seen, self._rules(seen), plain)
        if correlated is plain:
            return plain
        # That search may merely have found uncorrelated paths which the first one missed.
        return min(correlated, self.search(seen, correlated), key=lambda found: found.score)

    def _fit(self, seen: Observation) -> Fit:
        return self.settle(seen, self.search(seen)).as_fit()

    def _solve(self, seen: Observation, start: Solution, noise_levels: Real) -> Solution:
        space, noise = self._space(seen.whitening), start.noise_power or seen.scale
        rules = self._rules(seen)
        return Solution(
            *solve(space, seen.covariance, seen.scale, rules, start.table, noise, noise_levels)
        )

    def _rules(self, seen: Observation) -> Rules:
        penalty = 1.5 * math.log(seen.snapshots) + self._search_penalty
        return Rules(seen.snapshots, seen.fewest, seen.most, penalty, self._model_error)

    @cached_property
    def _seed_steering(self) -> tuple[Real, Real]:
        table = steering_table(self.array, *self._seeds).T
        return table.real.copy(), table.imag.copy()

    def _space(self, whitening: Whitening) -> Space:
        last = self._last
        if last is None or last[0] is not whitening:
            array, mixer = self.array, whitening.mixer
            seed_atoms = project(mixer, *self._seed_steering)
            if array.gains is not None:
                mixer = mixer * array.gains
            space = Space(
                mixer.real.copy(),
                mixer.imag.copy(),
                array.positions_m,
                array.wavenumber_rad_m,
                array.beamwidth,
                np.array([self.region.cosine, self.region.inverse_range]),
                self._seeds,
                *seed_atoms,
            )
            last = self._last = whitening, space
        return last[1]
