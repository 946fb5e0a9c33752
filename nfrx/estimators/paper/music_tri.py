"""MUSIC on three subarrays, and range by triangulation (Haghshenas et al., 2025)."""

import numpy as np
from scipy.optimize import linear_sum_assignment

from nfrx.errors import InputError
from nfrx.estimators.common.base import FullArrayEstimator, PathCount
from nfrx.estimators.paper.subarrays import Subarray, split, triangulate
from nfrx.model.array import Array
from nfrx.model.region import Region
from nfrx.numeric import Complex, Real


class MusicTri(FullArrayEstimator):
    """Subarrays hold 5/16 of the elements: 20 of 64. Their bearings are paired by waveform."""

    name = "music-tri"

    def __init__(self, array: Array, region: Region, paths: PathCount) -> None:
        super().__init__(array, region, paths)
        size = array.elements * 5 // 16
        if size <= int(paths):
            raise InputError(
                f"music-tri needs subarrays of more than {paths} elements, but those of this "
                f"array have {size}; ask for fewer paths or use another method"
            )
        self._parts = split(array, region, parts=3, size=size)

    def _locate(self, samples: Complex, most: int) -> tuple[Real, Real]:
        samples = self._equalised(samples)[1]
        found = [_music(part, samples[part.members], most) for part in self._parts]
        middle = found[1][1]
        paired = [
            bearings[linear_sum_assignment(np.abs(middle @ waveforms.conj().T), maximize=True)[1]]
            for bearings, waveforms in found
        ]
        points = [
            triangulate(self._parts, list(path), self.region) for path in zip(*paired, strict=True)
        ]
        c, u = np.transpose(points)
        return c, u


def _music(part: Subarray, samples: Complex, paths: int) -> tuple[Real, Complex]:
    """The bearings nearest to the signal subspace, and the waveform from each (d×N)."""
    signal = np.linalg.eigh(samples @ samples.conj().T)[1][:, -paths:]
    matched = signal.conj().T @ part.plane_waves
    spectrum = np.vecdot(matched.T, matched.T).real
    edged = np.pad(spectrum, 1, constant_values=-1)
    is_peak = (spectrum > edged[:-2]) & (spectrum >= edged[2:])
    peaks = np.resize(np.lexsort((-spectrum, ~is_peak)), paths)
    bearings = np.array([part.bearing(spectrum, peak) for peak in peaks.tolist()])
    return bearings, np.linalg.pinv(part.array.response(bearings, 0.0), 1e-3) @ samples
