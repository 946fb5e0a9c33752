"""Correlated paths, as a problem for the beam search: Σ = D·B·Bᴴ·Dᴴ + N₀I with all of B free."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from nfrx.estimators.ml.beam import Proposal
from nfrx.estimators.ml.seeds import Seeds
from nfrx.estimators.ml.solution import Solution
from nfrx.kernels.manifold import MAIN_LOBE_RAD
from nfrx.kernels.scan import peaks
from nfrx.kernels.solve import NEW_ECHO, NEW_SOURCE, REFINE
from nfrx.numeric import Real

MAX_WAVEFORMS = 8
WORTH_TRYING = 0.3  # of the best seed's gain


@dataclass
class Correlated:
    """The first `rank` paths each bring a waveform, and the rest are echoes."""

    solve: Callable[..., Solution]  # a task, a tolerance, a start, and where to put the answer
    seeds: Seeds
    spread_rad: Real
    rank: int

    def refined(self, start: Solution, tolerance: float) -> Solution:
        return self.solve(REFINE, tolerance, start)

    def proposals(self, parent: Solution, count: int, share: float) -> Iterator[Proposal]:
        new = parent.factor.shape[1] < self.rank
        fall, power = gains = np.zeros((2, len(self.seeds.points)))
        parent = self.solve(NEW_SOURCE if new else NEW_ECHO, math.inf, parent, gains)
        for seed in peaks(
            fall, self.seeds.beams, count, MAIN_LOBE_RAD / 2, max(share, WORTH_TRYING)
        ).tolist():
            start = partial(_added, parent, self.seeds.points[seed], power[seed] if new else None)
            yield Proposal(parent.standing.cost - float(fall[seed]), start)


def _added(parent: Solution, point: Real, power: float | None) -> Solution:
    """With a waveform of this power; or as an echo, whose gain the first step will find."""
    paths, rank = parent.factor.shape
    factor = np.zeros((paths + 1, rank + (power is not None)), np.complex128)
    factor[:paths, :rank], factor[paths, -1] = parent.factor, math.sqrt(power or 0)
    return Solution(np.concatenate([parent.points, [point]]), factor, True, parent.noise_power)
