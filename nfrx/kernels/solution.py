"""A fit as the estimators pass it around: the record of paths, and how well it does."""

import math
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

import numpy as np
from scipy.linalg.lapack import dpotrf, dpotri

from nfrx.kernels.compiler import generic
from nfrx.kernels.paths import COLUMNS, DELAY, DRIFT
from nfrx.kernels.pilots import PilotModel
from nfrx.numeric import Complex, Integer, Real
from nfrx.rules import KernelRules

_NONE = np.zeros((0, COLUMNS))


class Statistics(NamedTuple):
    criterion: float = math.inf  # by which fits are compared; lower is better
    mismatch: float = math.inf  # the cost that is left for each dimension, up to a factor
    freedom: float = 0.0  # complex dimensions in which the fit could fail; 0 if it is untestable
    repeats: float = 1.0  # how often the looks show each of those
    parameters: int = 0  # the number of real parameters
    rank: int = 1  # the signal's rank
    dispersion: float = 1.0
    unexplained: float = 0.0  # the share of the noise that is really misfit
    misfit: bool = False  # whether that is more than chance
    is_plain: bool = False  # see `is_plain`


@generic
def is_plain(freedom: float, misfit: bool, pull: Real, rival: Real, rules: KernelRules) -> bool:
    """Whether a fit could be tested and has passed, with no rival and no path held at a bound.

    Such a fit needs no further search, and raises no doubt of its own.
    """
    is_held = False
    for path in range(len(pull)):
        for axis in range(pull.shape[1]):
            is_held = is_held or abs(pull[path, axis]) >= rules.indistinct
    return freedom > 0 and not (misfit or is_held or len(rival) > 0)


# Plain tuples, since numba is slow to hand over named ones. `Solution` names their fields.
Start = tuple[Real, Complex, bool, float, Real]  # paths, gains, correlated, noise power, variance
Fitted = tuple[
    tuple[Real, Complex, bool, float],  # as in the start
    tuple[float, float, float, float, int, int, float, float, bool, bool],  # `Statistics`
    tuple[Real, Real, Real, Real, Real, Real, Real, float],  # from the deviation to the tempering
]


@dataclass(eq=False, slots=True)
class Solution:
    """d paths in no order, as `paths` explains them."""

    paths: Real
    gains: Complex
    correlated: bool
    noise_power: float  # 0 if it is not known yet
    variance: Real  # the prior variance of each column

    statistics: Statistics = Statistics()  # noqa: RUF009
    deviation: Real = field(default_factory=lambda: _NONE)  # as `deviations` gives them
    pull: Real = field(default_factory=lambda: _NONE)
    rival: Real = field(default_factory=lambda: _NONE)  # two rows that fit alike, or none
    errors: Real = field(default_factory=lambda: _NONE)  # each chain's, over the mean power
    information: Real = field(default_factory=lambda: _NONE)  # of the posterior
    gradient: Real = field(default_factory=lambda: _NONE)
    scores: Real = field(default_factory=lambda: _NONE)  # of each observation
    tempering: float = 1.0  # the factor by which those three overstate the evidence
    model: PilotModel | None = None  # with its residual, if the fit is to pilots
    crowding: float = 0.0  # the share of the dimensions at one delay that its paths take up

    @classmethod
    def empty(cls, variance: Real, waveforms: int = 0) -> Self:
        """No paths yet. They will share so many waveforms, or with none, each have its own."""
        return cls(_NONE, np.zeros((0, max(waveforms, 1)), complex), waveforms > 0, 0.0, variance)

    @classmethod
    def of(cls, variance: Real, outcome: Fitted) -> Self:
        """From what a kernel returns."""
        (paths, gains, correlated, noise), statistics, details = outcome
        return cls(paths, gains, correlated, noise, variance, Statistics(*statistics), *details)

    @property
    def start(self) -> Start:
        """As a kernel takes it, to search on from here."""
        return self.paths, self.gains, self.correlated, self.noise_power, self.variance

    @property
    def count(self) -> int:
        return len(self.paths)

    @property
    def criterion(self) -> float:
        return self.statistics.criterion

    @property
    def power(self) -> Real:
        return np.asarray(np.vecdot(self.gains, self.gains).real)

    @property
    def pilots(self) -> bool:
        return self.model is not None

    @property
    def is_crowded(self) -> bool:
        """Whether it has more paths at one delay than the looks could place."""
        return self.crowding > 1

    @property
    def moves(self) -> bool:
        """Whether any rate is free."""
        return bool(self.variance[DRIFT:].any())

    @property
    def is_plain(self) -> bool:
        return self.statistics.is_plain

    @property
    def is_conclusive(self) -> bool:
        """Whether it reaches the noise, with dimensions to spare in which it could have failed."""
        statistics = self.statistics
        return not statistics.misfit and statistics.freedom >= statistics.parameters + 1

    @property
    def with_rival(self) -> int:
        """The path that `rival` is about."""
        return int(np.linalg.norm(self.paths[:, :DELAY] - self.rival[0, :DELAY], axis=1).argmin())

    def apart(self) -> Self:
        """The same paths, each with a waveform of its own."""
        return replace(self, gains=np.sqrt(self.power[:, None] + 0j), correlated=False)

    def parameters_of(self, columns: range) -> tuple[Integer, Integer]:
        """Those of these columns that are free, and their places among the parameters (·×d)."""
        free = np.flatnonzero(self.variance)
        width = len(free) + (2 * self.gains.shape[1] if self.correlated else 1)
        chosen = np.flatnonzero((columns.start <= free) & (free < columns.stop))
        return free[chosen], chosen[:, None] + width * np.arange(self.count)

    def covariance(self) -> Real:
        """The information's inverse, but for zeros where it says nothing of a parameter."""
        diagonal = self.information.diagonal()
        scale = (diagonal > 0) / np.sqrt(np.where(diagonal > 0, diagonal, 1))
        unit = self.information * scale * scale[:, None]
        np.fill_diagonal(unit, 1 + 1e-12)
        root, failed = dpotrf(unit, lower=1)
        lower = np.eye(len(unit)) if failed else dpotri(root, lower=1)[0]
        return np.asarray((lower + np.tril(lower, -1).T) * scale * scale[:, None])
