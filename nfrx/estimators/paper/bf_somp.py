"""BF-SOMP (Hussain et al., 2025): pursuit over the beam-depth codebook, on every element."""

import math
from functools import cached_property
from itertools import islice

import numpy as np

from nfrx.estimators.common.base import FullArrayEstimator, PathCount
from nfrx.estimators.paper.grids import beam_depth_grid, codebook_size, steering_table
from nfrx.estimators.paper.pursuit import pursue
from nfrx.model.array import Array
from nfrx.model.region import Region
from nfrx.model.whitening import whiten
from nfrx.numeric import Complex, Real, energy

# A path between the codebook's points leaves about this share of its power. That is no new path.
GRID_MISMATCH = 0.1


class BfSomp(FullArrayEstimator):
    """With paths="auto" it stops once the residual is noise: σ²·(M + 2√(M·ln M/N)) a snapshot."""

    name = "bf-somp"
    counts_paths = True

    def __init__(self, array: Array, region: Region, paths: PathCount) -> None:
        super().__init__(array, region, paths)
        self._require_room(codebook_size(array, region))
        self._c, self._u = beam_depth_grid(array, region)

    @cached_property
    def _whitening(self) -> Complex | None:
        colour, elements = self.array.noise_covariance, self.array.elements
        if colour is None or len(colour) != elements:
            return None
        return whiten(self.array, np.eye(elements, dtype=np.complex128)).sensing

    @cached_property
    def _atoms(self) -> Complex:
        table = steering_table(self.array, self._c, self._u)
        return table if self._whitening is None else self._whitening.astype(np.complex64) @ table

    def _locate(self, samples: Complex, most: int) -> tuple[Real, Real]:
        if self._whitening is not None:
            samples = self._whitening @ samples
        total = left = energy(samples)
        floor = _noise_energy(samples)
        chosen = []
        for atom, after in islice(pursue(self._atoms, samples), most):
            is_done = left <= floor or left - after < GRID_MISMATCH * (total - left)
            if self.paths == "auto" and is_done:
                break
            chosen.append(atom)
            left = after
        return self._c[chosen], self._u[chosen]


def _noise_energy(samples: Complex) -> float:
    """The most that noise alone should hold. Most of M orthogonal beams see nothing else."""
    elements, snapshots = samples.shape
    beams = np.mean(np.abs(np.fft.fft(samples, axis=0, norm="ortho")) ** 2, axis=1)
    variance = np.median(beams) / (1 - 1 / (9 * snapshots)) ** 3  # a χ² median is below its mean
    margin = 2 * math.sqrt(elements * math.log(elements) / snapshots)
    return float(snapshots * variance * (elements + margin))
