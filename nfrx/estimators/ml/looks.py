"""A look is what the chains deliver behind one W at one frequency, once whitened."""

import math
from functools import lru_cache
from typing import NamedTuple, Self

import numpy as np
from scipy.linalg.lapack import zheevd

from nfrx.estimators.ml.seeds import Seeds
from nfrx.kernels.search import Grid, Rules
from nfrx.kernels.solve import Stack
from nfrx.model.array import Array
from nfrx.model.covariance import above_rounding
from nfrx.model.whitening import Whitening
from nfrx.numeric import Complex, Real


class Front:
    """All that depends on W alone. Chains that whitening left out are rows of zeros, at the end."""

    def __init__(self, array: Array, whitening: Whitening) -> None:
        self.array, self.whitening = array, whitening
        transform, sensing = whitening
        self.chains, width = transform.shape
        if self.chains < width:
            spare = width - self.chains
            transform, sensing = (np.vstack([x, np.zeros((spare, x.shape[1]))]) for x in whitening)
        self.transform = transform
        self.sensing = sensing if array.gains is None else sensing * array.gains
        self.split = np.array([[self.sensing.real, self.sensing.imag]])
        self.adjoint, self.counted = transform.conj().T, np.array([self.chains], np.int64)
        self._atoms: dict[tuple[Seeds, float], Real] = {}

    def without(self, chain: int) -> "Front":
        kept = np.flatnonzero(np.arange(self.chains) != chain)
        return Front(self.array, Whitening(*(rows[kept] for rows in self.whitening)))

    def seed_atoms(self, seeds: Seeds, frequency_hz: float) -> Real:
        if (seeds, frequency_hz) not in self._atoms:
            self._atoms[seeds, frequency_hz] = seeds.project(self.sensing, frequency_hz)
        return self._atoms[seeds, frequency_hz]


class Band(NamedTuple):
    """Where in frequency a look lies."""

    centre_hz: float
    frequency_hz: float  # where its power lies
    level: float = 1.0  # of the signal there, over that of all the slot's bands


class Look(NamedTuple):
    front: Front
    band: Band
    stack: Stack  # of this one look
    floor: float = 0.0  # white noise that was added to it

    @classmethod
    def of(
        cls, front: Front, band: Band, covariance: Complex, snapshots: float, floor: float = 0.0
    ) -> Self:
        """From the whitened covariance, and the number of independent snapshots behind it."""
        stack = Stack(
            _scaled(front.split, band.level),
            _alone(math.tau * band.frequency_hz / front.array.speed_m_s),
            covariance[None],
            zheevd(covariance, 0)[0][None, ::-1].copy(),
            _alone(snapshots),
            front.counted,
        )
        return cls(front, band, stack, floor)

    def floored(self, share: float) -> Self:
        """With white noise of this share of its power added, if its eigenvalues never level off.

        Such a look has no noise to measure a path against, so each flaw would pass for one.
        """
        chains, values = self.front.chains, self.stack.eigenvalues[0].tolist()
        size = above_rounding(values[:chains])
        if size < 4 or values[size // 2] < 1e-12 * values[0]:
            return self
        # In four chains, several paths could fall like that, but hardly so steeply all the way.
        steps, least = (range(size // 2, size - 1), 4) if size > 4 else (range(1, 4), 10)
        for k in steps:  # a cliff only shows that there are few snapshots
            if not least * values[k] < values[k - 1] < 1e9 * values[k]:
                return self
        floor = share * sum(values) / chains
        added = np.diag(floor * (np.arange(len(values)) < chains))
        covariance, snapshots = self.stack.covariance[0] + added, self.stack.snapshots[0]
        return self.of(self.front, self.band, covariance, snapshots, floor)

    def goes_with(self, other: Self) -> bool:
        return self.front.split.shape == other.front.split.shape


class Looks:
    """Looks as the kernels take them. `count` is how many they were before any were merged."""

    def __init__(self, seeds: Seeds, rules: Rules, looks: list[Look], count: int) -> None:
        self.seeds, self.rules, self.distinct, self.count = seeds, rules, looks, count
        self.stack = looks[0].stack
        self._grid: Grid | None = None
        if len(looks) > 1:
            self.stack = Stack(*map(np.concatenate, zip(*(x.stack for x in looks), strict=True)))

    @property
    def averaging(self) -> float:
        """The snapshots behind each of the dimensions that the looks see."""
        rows = int(self.stack.chains.sum())
        seen = min(rows, self.stack.sensing.shape[3])
        return float(self.stack.snapshots @ self.stack.chains) / seen

    @property
    def grid(self) -> Grid:
        """The seeds behind these looks. They are projected only once a search asks."""
        if self._grid is None:
            atoms = [
                _scaled(front.seed_atoms(self.seeds, band.centre_hz), band.level)
                for front, band, *_ in self.distinct
            ]
            joined = np.concatenate(atoms, axis=1) if len(atoms) > 1 else atoms[0]
            self._grid = Grid(self.seeds.points, self.seeds.beams, joined)
        return self._grid


@lru_cache(256)
def _alone(value: float) -> Real:
    return np.array([value], np.float64)


def _scaled(amplitudes: Real, level: float) -> Real:
    return amplitudes if level == 1 else amplitudes * math.sqrt(level)


def merged(looks: list[Look]) -> list[Look]:
    """Looks that share W and frequency add up to one."""
    alike: dict[tuple[Front, Band], list[Look]] = {}
    for look in looks:
        alike.setdefault((look.front, look.band), []).append(look)
    return [_sum(group) if len(group) > 1 else group[0] for group in alike.values()]


def _sum(looks: list[Look]) -> Look:
    weights = np.concatenate([look.stack.snapshots for look in looks])
    covariances = np.concatenate([look.stack.covariance for look in looks])
    mean = np.tensordot(weights / weights.sum(), covariances, 1)
    floor = float(weights @ [look.floor for look in looks] / weights.sum())
    return Look.of(looks[0].front, looks[0].band, mean, weights.sum(), floor)
