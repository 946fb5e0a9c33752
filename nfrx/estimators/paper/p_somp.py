"""P-SOMP (Cui and Dai, 2022) on the compressed covariance, with beam-depth range sampling."""

from functools import cached_property
from itertools import islice

import numpy as np

from nfrx.estimators.common.base import CovarianceEstimator, Observation, PathCount
from nfrx.estimators.paper.grids import beam_depth_grid, codebook_size, steering_table
from nfrx.estimators.paper.pursuit import pursue
from nfrx.fit import Fit, sorted_fit
from nfrx.model.array import Array
from nfrx.model.region import Region
from nfrx.numeric import Complex, energy


class PSomp(CovarianceEstimator):
    """Matching pursuit over a polar codebook. A square root of R stands in for the snapshots."""

    name = "p-somp"

    def __init__(self, array: Array, region: Region, paths: PathCount) -> None:
        super().__init__(array, region, paths)
        self._require_room(codebook_size(array, region))
        self._c, self._u = beam_depth_grid(array, region)

    @cached_property
    def _steering(self) -> Complex:
        return steering_table(self.array, self._c, self._u)

    def _fit(self, seen: Observation) -> Fit:
        values, vectors = np.linalg.eigh(seen.covariance)
        root = vectors * np.sqrt(np.maximum(values, 0))
        atoms = (seen.whitening.sensing.astype(np.complex64) @ self._steering).astype(np.complex128)
        chosen = [atom for atom, _ in islice(pursue(atoms, root), seen.most)]

        duals = np.linalg.pinv(atoms[:, chosen], 1e-6)
        symbols = duals @ root
        noise = energy(root - atoms[:, chosen] @ symbols) / (len(root) - len(chosen))
        power = np.maximum(
            np.vecdot(symbols, symbols).real - noise * np.vecdot(duals, duals).real, 0
        )
        return sorted_fit(self._c[chosen], self._u[chosen], power * seen.scale, noise * seen.scale)
