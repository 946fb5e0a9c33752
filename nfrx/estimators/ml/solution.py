"""A candidate fit of clkl-ml, with what is needed to weigh it against another."""

from typing import NamedTuple

from nfrx.fit import Fit
from nfrx.kernels.solve import ANGLE_DEG, ANGLE_STD_DEG, POWER, RANGE_M, RANGE_STD_M
from nfrx.numeric import Complex, Integer, Real


class Solution(NamedTuple):
    table: Real  # 7×d, with the rows that kernels.solve names
    noise_power: float
    score: float  # N·L plus a penalty for each parameter; lower is better
    explained: float  # the scaled power inside the paths' span; set where in doubt
    in_doubt: bool
    source_covariance: Complex | None = None

    @property
    def paths(self) -> int:
        return int(self.table.shape[1])

    def as_fit(self, ids: Integer | None = None) -> Fit:
        table = self.table
        return Fit(
            table[ANGLE_DEG],
            table[RANGE_M],
            table[POWER],
            self.noise_power,
            self.source_covariance,
            table[ANGLE_STD_DEG],
            table[RANGE_STD_M],
            ids,
        )
