"""DL-OMP (Zhang et al., 2024): pursuit in angle on two subarrays, and range by triangulation."""

import numpy as np

from nfrx.estimators.common.base import FullArrayEstimator, PathCount
from nfrx.estimators.paper.pursuit import principal_part, residual_of
from nfrx.estimators.paper.subarrays import Subarray, as_seen_from, split, triangulate
from nfrx.model.array import Array
from nfrx.model.region import Region
from nfrx.numeric import Complex, Real

DICTIONARY_UPDATES = 3


class DlOmp(FullArrayEstimator):
    """Each half's dictionary starts as plane waves, and learns the triangulated curvature."""

    name = "dl-omp"

    def __init__(self, array: Array, region: Region, paths: PathCount) -> None:
        super().__init__(array, region, paths)
        self._halves = split(array, region, parts=2, size=array.elements // 2)

    def _locate(self, samples: Complex, most: int) -> tuple[Real, Real]:
        array, samples = self._equalised(samples)
        residual = signal = principal_part(samples, most)
        c, u = np.zeros(most), np.zeros(most)
        for path in range(most):
            c[path], u[path] = self._strongest(residual)
            residual = residual_of(array.response(c[: path + 1], u[: path + 1]), signal)
        return c, u

    def _strongest(self, residual: Complex) -> tuple[float, float]:
        first, second = self._halves
        c, u = 0.0, 0.0
        for _ in range(1 + DICTIONARY_UPDATES):
            one, waveform = _match(first, residual[first.members], c, u)
            # Weighting by the first half's waveform makes the second half find the same path.
            two, _ = _match(second, residual[second.members] @ waveform.conj()[:, None], c, u)
            c, u = triangulate(self._halves, [one, two], self.region)
        return c, u


def _match(half: Subarray, samples: Complex, c: float, u: float) -> tuple[float, Complex]:
    """The best bearing for a wavefront curved like one from (c, u), and the waveform there."""
    local_c, local_u = as_seen_from(half.centre_m, c, u)
    bend = half.array.response(np.zeros(1), local_u * (1 - local_c**2), "fresnel")
    matched = half.plane_waves.conj().T @ (bend.conj() * samples)
    spectrum = np.vecdot(matched, matched).real
    peak = int(spectrum.argmax())
    return half.bearing(spectrum, peak), matched[peak]
