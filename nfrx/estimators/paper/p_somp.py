"""P-SOMP (Cui and Dai, 2022), with beam-depth range sampling."""

import math
from functools import cached_property
from itertools import islice

import numpy as np
from numpy.typing import ArrayLike

from nfrx.errors import InputError
from nfrx.estimators.common.base import Estimator, PathCount, as_covariance, as_pilot_looks
from nfrx.estimators.paper.grids import beam_depth_grid, codebook_size, steering_table
from nfrx.estimators.paper.pursuit import pursue
from nfrx.fit import Fit, sorted_fit
from nfrx.limits import MAX_DICTIONARY_ENTRIES
from nfrx.model.array import Array
from nfrx.model.region import Region
from nfrx.model.whitening import as_combiner, whitened_looks
from nfrx.numeric import Complex, each_look, energy


class PSomp(Estimator):
    """Simultaneous matching pursuit over a polar codebook."""

    name = "p-somp"
    takes_looks = True

    def __init__(self, array: Array, region: Region, paths: PathCount) -> None:
        super().__init__(array, region, paths)
        self._require_room(codebook_size(array, region))
        self._c, self._u = beam_depth_grid(array, region)

    def most_paths(self, chains: int, looks: int = 1) -> int:
        """With pilots, each chain of each look is one more equation."""
        return chains * looks - 1

    def estimate_from_pilots(
        self, tones: ArrayLike, combiner: ArrayLike, offset_hz: ArrayLike
    ) -> Fit:
        """As published: all the looks' chains are the rows of one problem, and share one phase."""
        looks = whitened_looks(self.array, *as_pilot_looks(self.array, tones, combiner))
        sensing, samples = (np.concatenate(stack)[None] for stack in looks)
        return self._fit(sensing, samples / math.sqrt(samples.shape[2]))

    def estimate(self, covariance: ArrayLike, combiner: ArrayLike, snapshots: int) -> Fit:
        """From R (K×K) or a stack, whose square root stands in for the unknown snapshots."""
        if not 1 <= np.min(snapshots) < math.inf:
            raise InputError(f"snapshots must be at least 1, not {snapshots}")
        behind: dict[bytes, tuple[Complex, list[Complex]]] = {}
        for own, given in each_look("covariance", covariance, combiner):
            weights = as_combiner(self.array, given)
            self.count_range(chains := weights.shape[1])
            alike = behind.setdefault(weights.tobytes(), (weights, []))[1]
            alike.append(as_covariance(own, chains))
        stack, covariances = zip(*behind.values(), strict=True)
        roots = np.array([_root(np.mean(alike, axis=0)) for alike in covariances])
        return self._fit(*whitened_looks(self.array, roots, np.array(stack)))

    @cached_property
    def _steering(self) -> Complex:
        return steering_table(self.array, self._c, self._u)

    def _fit(self, sensing: Complex, roots: Complex) -> Fit:
        """For whitened looks, each with signals of its own."""
        if sensing[..., 0].size * len(self._c) > MAX_DICTIONARY_ENTRIES:
            raise InputError("p-somp cannot hold so many looks; shorten accumulator.window")
        rows, scale = sensing.any(axis=2).sum(axis=1), float(np.abs(roots).max())
        if rows.max() < 2 or scale < 1e-150:
            return self.padded(None)
        roots = roots / scale
        atoms = (sensing.astype(np.complex64) @ self._steering).astype(np.complex128)
        count = min(int(self.paths), rows.max() - 1)
        chosen = [atom for atom, _ in islice(pursue(atoms, roots), count)]

        duals = np.linalg.pinv(atoms[..., chosen], 1e-6)
        symbols = duals @ roots
        noise = energy(roots - atoms[..., chosen] @ symbols) / (rows - len(chosen)).clip(0).sum()
        power = np.vecdot(symbols, symbols).real - noise * np.vecdot(duals, duals).real
        power, noise = power.mean(axis=0).clip(0) * scale**2, noise * scale**2
        return self.padded(sorted_fit(self._c[chosen], self._u[chosen], power, noise))


def _root(covariance: Complex) -> Complex:
    """Its rows are exactly zero for the chains that are."""
    values, vectors = np.linalg.eigh(covariance)
    return np.asarray(vectors * np.sqrt(values.clip(0)) * (covariance.diagonal() != 0)[:, None])
