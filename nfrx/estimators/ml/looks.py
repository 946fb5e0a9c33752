"""A look is what the chains deliver behind one W at one frequency, once whitened."""

import math
from collections.abc import Iterable
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple, Self

import numpy as np
from scipy.linalg.lapack import zheevd

from nfrx.kernels.covariances import Stack
from nfrx.kernels.evidence import Grid
from nfrx.kernels.grid import SearchGrid
from nfrx.model.array import Array
from nfrx.model.whitening import Whitening
from nfrx.numeric import Complex, Real
from nfrx.rules import Rules


class Combiner:
    """One W, whitened. Chains that whitening left out are rows of zeros, at the end."""

    def __init__(self, array: Array, whitening: Whitening) -> None:
        self.array, self.whitening = array, whitening
        self.chains, (transform, sensing) = len(whitening.transform), whitening.padded()
        self.transform, self.sensing = transform, sensing
        self.split = np.array([[self.sensing.real, self.sensing.imag]])
        self.adjoint, self.counted = transform.conj().T, np.array([self.chains], np.int64)
        self._atoms: dict[tuple[SearchGrid, float], Real] = {}
        self._gains: Complex | None = None  # the gains for which the atoms were projected

    @property
    def sees_all(self) -> bool:
        """Whether one look behind it shows every element."""
        return self.chains >= self.array.elements

    def without(self, chain: int) -> "Combiner":
        kept = np.flatnonzero(np.arange(self.chains) != chain)
        return Combiner(self.array, Whitening(*(rows[kept] for rows in self.whitening)))

    def grid_atoms(self, grid: SearchGrid, frequency_hz: float, gains: Complex | None) -> Real:
        if gains is not self._gains:
            self._atoms, self._gains = {}, gains
        if (grid, frequency_hz) not in self._atoms:
            sensing = self.sensing if gains is None else self.sensing * gains
            self._atoms[grid, frequency_hz] = grid.project(sensing, frequency_hz)
        return self._atoms[grid, frequency_hz]


class Band(NamedTuple):
    """Where in frequency a look lies."""

    centre_hz: float
    frequency_hz: float  # where its power lies
    level: float = 1.0  # the signal's power there, over its mean in all the slot's bands


class Look(NamedTuple):
    combiner: Combiner
    band: Band
    stack: Stack  # of this one look
    loading: float = 0.0  # white noise that was added to it

    @classmethod
    def of(
        cls,
        combiner: Combiner,
        band: Band,
        covariance: Complex,
        snapshots: float,
        loading: float = 0.0,
    ) -> Self:
        """The look that has this whitened covariance, of so many independent snapshots."""
        stack = Stack(
            _scaled(combiner.split, band.level),
            _alone(math.tau * band.frequency_hz / combiner.array.speed_m_s),
            covariance[None],
            eigenvalues_of([covariance]),
            _alone(snapshots),
            combiner.counted,
        )
        return cls(combiner, band, stack, loading)

    def loaded(self, share: float) -> Self:
        """The same look, with white noise added that has this share of its power."""
        chains, values = self.combiner.chains, self.stack.eigenvalues[0].tolist()
        loading = share * sum(values) / chains
        added = np.diag(loading * (np.arange(len(values)) < chains))
        covariance, snapshots = self.stack.covariance[0] + added, self.stack.snapshots[0]
        return self.of(self.combiner, self.band, covariance, snapshots, loading)

    def goes_with(self, other: Self) -> bool:
        return self.combiner.split.shape == other.combiner.split.shape


class Looks:
    """Looks at their times, as the kernels take them. Some may have been merged."""

    def __init__(self, grid: SearchGrid, looks: list[Look], times: Real, slots: int) -> None:
        self.looks, self.search_grid, stack, distinct = looks, grid, looks[0].stack, 1
        if len(looks) > 1:
            stack = Stack(*map(np.concatenate, zip(*(x.stack for x in looks), strict=True)))
            distinct = len({(look.combiner, look.band) for look in looks})
        self.stack = stack
        self.distinct = distinct  # how many of the looks differ in their W or frequency
        self.timed = stack, times, distinct / len(looks), slots
        self._grid: Grid | None = None
        self._gains: Complex | None = None

    def grid(self, gains: Complex | None) -> Grid:
        """The search grid behind these looks. It is projected only once a search asks."""
        if self._grid is None or gains is not self._gains:
            self._gains = gains
            atoms = [
                _scaled(combiner.grid_atoms(self.search_grid, band.centre_hz, gains), band.level)
                for combiner, band, *_ in self.looks
            ]
            joined = np.concatenate(atoms, axis=1) if len(atoms) > 1 else atoms[0]
            grid = self.search_grid
            self._grid = Grid(grid.points, grid.places, grid.range_cost, joined)
        return self._grid


def eigenvalues_of(covariances: Iterable[Complex]) -> Real:
    """Each covariance's eigenvalues, falling. NumPy's own call would cost more than the work."""
    return np.array([zheevd(covariance, 0)[0][::-1] for covariance in covariances])


def keep_falling(values: list[float], snapshots: float, rules: Rules) -> bool:
    """Whether a look's lesser eigenvalues keep falling, where those of noise would be level.

    A cliff down to rounding does not count, since it only shows that the snapshots are few.
    """
    size = len(values)
    if size < rules.few_chains or values[size // 2] < 1e-12 * values[0]:
        return False
    ratios = [above / max(below, 1e-300) for above, below in pairwise(values)]
    if ratios[-2] <= rules.falling:
        return False
    # In few chains, several paths could fall like that, but hardly so steeply all the way.
    is_few = size == rules.few_chains
    lesser = ratios if is_few else ratios[size // 2 - 1 : -1]
    if all((rules.steep_in_few if is_few else rules.steep) < ratio < 1e9 for ratio in lesser):
        return True
    # The eigenvalues of noise lie between (1 − edge)² and (1 + edge)², by Marchenko and Pastur.
    edge, last = math.sqrt(size / snapshots), ratios[-3:]
    of_noise = ((1 + edge) / (1 - edge)) ** 2 if edge < 0.5 else math.inf
    is_past_noise = min(last) > rules.falling and math.prod(last) > rules.past_noise * of_noise
    return size > 2 * len(last) and is_past_noise


@lru_cache(256)
def _alone(value: float) -> Real:
    return np.array([value], np.float64)


def _scaled(amplitudes: Real, level: float) -> Real:
    return amplitudes if level == 1 else amplitudes * math.sqrt(level)


def merged(looks: list[Look], times: Real, rules: Rules) -> tuple[list[Look], Real]:
    """Looks that share W and frequency add up to one, within each of a few steps in time."""
    step = math.ceil((1 - times[0]) / rules.time_steps)
    alike: dict[tuple[Combiner, Band, float], list[int]] = {}
    for index, (look, time) in enumerate(zip(looks, times.tolist(), strict=True)):
        alike.setdefault((look.combiner, look.band, -time // step), []).append(index)
    if len(alike) == len(looks):
        return looks, times
    groups = alike.values()
    sums = [_sum([looks[i] for i in group]) if group[1:] else looks[group[0]] for group in groups]
    return sums, np.array([times[group].mean() for group in groups])


def _sum(looks: list[Look]) -> Look:
    weights = np.concatenate([look.stack.snapshots for look in looks])
    covariances = np.concatenate([look.stack.covariance for look in looks])
    mean = np.tensordot(weights / weights.sum(), covariances, 1)
    loading = float(weights @ [look.loading for look in looks] / weights.sum())
    return Look.of(looks[0].combiner, looks[0].band, mean, weights.sum(), loading)
