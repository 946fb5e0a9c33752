"""Looks at known pilots, and what they can show at one delay."""

import math
from typing import NamedTuple, Self

import numpy as np

from nfrx.estimators.ml.looks import Combiner
from nfrx.estimators.ml.screening import GridAtoms, screened_grid, whole_grid
from nfrx.kernels.grid import SearchGrid
from nfrx.kernels.paths import DELAY
from nfrx.kernels.pilots import (
    PilotModel,
    Sounding,
)
from nfrx.model.array import Array
from nfrx.model.tones import Tones
from nfrx.numeric import Complex, Real, energy
from nfrx.rules import Rules


class PilotLook(NamedTuple):
    combiner: Combiner
    tones: Tones
    samples: Complex  # K×F, whitened
    loading: float = 0.0

    def goes_with(self, other: Self) -> bool:
        return self.tones is other.tones and self.samples.shape == other.samples.shape


class Soundings:
    """G looks at the same tones. With `free`, each has a phase and a timing of its own."""

    def __init__(
        self, array: Array, grid: SearchGrid, looks: list[PilotLook], times: Real, free: bool
    ) -> None:
        self._array, self.grid, self.looks, self.free = array, grid, looks, free
        self.tones, self.rows = looks[0].tones, sum(look.combiner.chains for look in looks)
        tones, samples = self.tones, np.concatenate([look.samples for look in looks])
        distinct = {look.combiner: look.combiner.chains for look in looks}
        self.seen = min(sum(distinct.values()), array.elements)  # dimensions at one delay
        self._whole: GridAtoms | None = None
        self._gains: Complex | None = None  # for which that was projected
        numbers = self.rows * len(tones.offset)
        self.sounding = Sounding(
            np.concatenate([look.combiner.split for look in looks]),
            times,
            samples,
            numbers,
            energy(samples) / numbers,
            tones.offset,
            tones.wavenumber,
            tones.share,
            np.multiply(tones.band_hz, math.tau / array.speed_m_s),
            tones.in_band,
        )

    def on_grid(
        self, gains: Complex | None, conjugates: Complex, mixtures: Complex, rules: Rules
    ) -> GridAtoms:
        """The atoms to hold a residual against. See `screened_grid` for the arguments."""
        grid, tones = self.grid, self.tones
        if grid.count * len(self.sounding.samples) * len(tones.band_hz) > rules.most_atoms:
            array = self._array.responding(gains, self._array.amplitude)
            sensing = np.array([look.combiner.sensing for look in self.looks])
            return screened_grid(grid, array, sensing, tones, conjugates, mixtures, rules.shortlist)
        if self._whole is None or gains is not self._gains:
            combiners = [look.combiner for look in self.looks]
            self._whole, self._gains = whole_grid(grid, combiners, tones, gains), gains
        return self._whole

    def taken_at_a_delay(self, paths: Real, gains: Complex, axes: int, rules: Rules) -> float:
        """The most complex dimensions at one delay that paths with so many axes take up."""
        power = np.abs(gains[:, 0]) ** 2
        matters = power > rules.faint * power.max(initial=0)
        most = self.most_at_a_delay(paths[matters], gains[matters], rules)
        return most * (1 + axes / 2)

    def most_at_a_delay(self, paths: Real, gains: Complex, rules: Rules) -> int:
        """The most paths within a cell of a strong one's delay; at least 1."""
        power, delay = np.abs(gains[:, 0]) ** 2, self.tones.wrapped(paths[:, DELAY])
        strong = power >= rules.strong * power.max(initial=0)
        return int((np.abs(np.subtract.outer(delay[strong], delay)) < 1).sum(axis=1).max(initial=1))


def errors_of(sounding: Sounding, model: PilotModel) -> Real:
    """What a model leaves on each chain, over the mean power."""
    left = np.vecdot(model.residual, model.residual).real.reshape(len(sounding.times), -1)
    return np.asarray(left.mean(axis=0) / len(sounding.offset) / sounding.power)
