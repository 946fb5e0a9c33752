"""Whitening: the change of basis after which the noise on the chains is white."""

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg.lapack import zpotrf, ztrtri

from nfrx.errors import InputError
from nfrx.limits import MAX_CHAINS
from nfrx.model.array import Array
from nfrx.numeric import Complex, Integer, Real, as_matrix, energy, is_shared

_LEAST_SHARE = 1e-10  # of the loudest chain's noise; a chain that adds less repeats the others


class Whitening(NamedTuple):
    """T·C·Tᴴ = I, for the chains' noise covariance C = WᴴW, or WᴴQW with coloured noise Q.

    K′ < K where chains are dead or repeat each other. Data and combiner must change together.
    """

    transform: Complex  # T, K′×K: whitened samples are T·Y
    sensing: Complex  # T·Wᴴ, K′×M: whitened atoms are sensing·a

    def padded(self) -> "Whitening":
        """With rows of zeros, at the end, for the chains that were left out."""
        chains, width = self.transform.shape
        if chains == width:
            return self
        return Whitening(*(np.pad(rows, ((0, width - chains), (0, 0))) for rows in self))


def as_combiner(array: Array, combiner: ArrayLike, finite: bool = True) -> Complex:
    """`combiner` as a checked M×K matrix."""
    weights = as_matrix(combiner, "the combiner", "elements × chains", array.elements, finite)
    if weights.shape[1] > MAX_CHAINS:
        raise InputError(f"the combiner has {weights.shape[1]} chains; the limit is {MAX_CHAINS}")
    return weights


def whiten(array: Array, weights: Complex, live: Sequence[object] | None = None) -> Whitening:
    """The whitening of W (M×K). Chains whose entry in `live` (K) is zero are left out."""
    if live is not None and not all(live):
        mask = np.array(live, bool)
        part = whiten(array, weights * mask)
        return Whitening(part.transform * mask, part.sensing)
    adjoint, colour = weights.conj().T, array.noise_covariance
    if colour is None:
        noise: Complex = adjoint.dot(weights)
    elif len(colour) == array.elements:
        noise = adjoint @ colour @ weights
    elif len(colour) == len(adjoint):
        used = weights.any(axis=0)
        noise = colour * np.outer(used, used)
    else:
        raise InputError(
            f"the noise covariance has {len(colour)} rows, which is neither the "
            f"{array.elements} elements nor the {len(adjoint)} chains; calibrate again"
        )
    transform = _inverse_root(noise, _LEAST_SHARE * max(noise.diagonal().real.tolist()))
    return Whitening(transform, transform.dot(adjoint))


def _inverse_root(noise: Complex, least: float) -> Complex:
    """L⁻¹ for LLᴴ = noise, without the chains that add less than `least` to those before them."""
    root, failed = zpotrf(noise, lower=1)
    sizes = root.diagonal().real.tolist()[: failed - 1 if failed else None]
    if not failed and min(sizes) ** 2 > least:
        return np.ascontiguousarray(ztrtri(root, lower=1, overwrite_c=1)[0])
    if len(noise) == 1:
        return np.zeros((0, 1), np.complex128)
    idle = next((k for k, size in enumerate(sizes) if size**2 <= least), len(sizes))
    rest = np.delete(np.delete(noise, idle, axis=0), idle, axis=1)
    return np.insert(_inverse_root(rest, least), idle, 0, axis=1)


def whitened_looks(array: Array, samples: Complex, weights: Complex) -> tuple[Complex, Complex]:
    """The sensing matrices (G×K×M) and samples (G×K×N) of G looks. Idle chains give zeros."""
    (transform, sensing), _ = Whitener(array).each(weights, np.vecdot(samples, samples).real)
    return np.broadcast_to(sensing, weights.mT.shape), transform @ samples


class Whitener:
    """`whiten`, which returns the very same result for as long as its arguments stay the same."""

    def __init__(self, array: Array) -> None:
        self._array = array
        self._last: tuple[object, Whitening] | None = None

    def __call__(self, weights: Complex, live: Sequence[object]) -> Whitening:
        key, last = (weights.tobytes(), bytes(map(bool, live))), self._last
        if last is None or last[0] != key:
            last = self._last = key, whiten(self._array, as_combiner(self._array, weights), live)
        return last[1]

    def each(self, weights: Complex, power: Real) -> tuple[Whitening, Integer]:
        """For a stack of W, and each chain's power (S×K): padded whitenings, and their chains.

        One W that is shared gives a stack of one.
        """
        count = 1 if is_shared(weights) and power.all() else len(weights)
        found = [self(weights[0], power[0].tolist())]
        # The rest have the first one's shape, so one sum shows whether they too are finite.
        rest = np.asarray(weights[1:count], np.complex128)
        whitened = partial(whiten, self._array) if energy(rest) < math.inf else self
        found += map(whitened, rest, power[1:count].tolist())
        stacks = map(np.array, zip(*(whitening.padded() for whitening in found), strict=True))
        return Whitening(*stacks), np.array([len(whitening.transform) for whitening in found])
