"""A candidate fit, with what is needed to weigh it against another."""

import math
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from nfrx.kernels.solve import Standing
from nfrx.numeric import Complex, Integer, Real

_NONE, _NO_FACTOR = np.zeros((0, 3)), np.zeros((0, 0), np.complex128)
UNTRIED = Standing(math.inf, math.inf, math.inf, 0.0, 0.0, 0, 0, 1.0, 0.0, True, True)


@dataclass(eq=False, slots=True)
class Solution:
    """d paths in no order. Their signals have the covariance factor·factorᴴ."""

    points: Real = field(default_factory=lambda: _NONE)
    factor: Complex = field(default_factory=lambda: _NO_FACTOR)
    correlated: bool = False
    noise_power: float = 0.0

    standing: Standing = UNTRIED
    spread: Real = field(default_factory=lambda: _NONE)  # as `deviations` gives them
    pull: Real = field(default_factory=lambda: _NONE)
    rival: Real | None = None  # 2×3: one path's point, and another that fits as well

    # Of pilot-ml, whose factor is a column of gains. The rest belongs to the looks in `of`.
    delay: Real | None = None
    turns: Real = field(default_factory=lambda: _NONE)
    residual: Real = field(default_factory=lambda: _NONE)
    of: object = None

    @property
    def paths(self) -> int:
        return len(self.points)

    @property
    def score(self) -> float:
        return self.standing.score

    @property
    def power(self) -> Real:
        return np.asarray(np.vecdot(self.factor, self.factor).real)

    @property
    def is_conclusive(self) -> bool:
        """Whether it holds, and has dimensions to spare in which it could have failed."""
        return not self.standing.misfit and self.standing.room >= self.standing.parameters + 1

    def excludes(self, point: Real, axes: Integer) -> bool:
        """Whether a point lies well outside the first path's error bars, on some free axis."""
        apart = point - self.points[0]
        apart[0] = ((apart[0] + math.pi) % math.tau - math.pi) * math.cos(self.points[0, 1])
        bars = self.spread[0, : len(axes)] * math.sqrt(self.standing.inflation)
        return bool((np.abs(apart[axes]) > 5 * bars).any())

    def without(self, path: int) -> Self:
        """A start with one path fewer."""
        kept = np.arange(self.paths) != path
        factor = self.factor[kept]
        if not self.correlated:
            factor = factor[:, kept]
        elif factor.shape[1] > len(factor) and self.delay is None:
            left, values, _ = np.linalg.svd(factor, full_matrices=False)
            factor = left * values
        delay = None if self.delay is None else self.delay[kept]
        return replace(
            self, points=self.points[kept], factor=factor.copy(), delay=delay, standing=UNTRIED
        )
