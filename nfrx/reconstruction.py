"""From fitted paths and combined samples back to the channel at every element."""

from functools import cache
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg.lapack import zgesv

from nfrx.arrays import Complex, as_matrix, energy
from nfrx.errors import unknown
from nfrx.fit import Fit
from nfrx.metrics import ratio_db
from nfrx.model.array import Array
from nfrx.model.whitening import Whitening, as_combiner, whiten

Method = Literal["ls", "lmmse"]


class Reconstruction(NamedTuple):
    channel: Complex  # Ĥ, M×N
    residual_db: float  # the share of the whitened samples' power outside the paths' span


def reconstruct(
    array: Array, fit: Fit, samples: ArrayLike, combiner: ArrayLike, method: Method = "ls"
) -> Complex:
    """The channel Ĥ (M×N), from raw samples Y (K×N) and the raw combiner W (M×K).

    With A the fitted steering vectors, and D = WᴴA and Y whitened, "ls" gives Ĥ = A·D⁺·Y, and
    "lmmse" gives Ĥ = A·P·Dᴴ·(D·P·Dᴴ + N₀I)⁻¹·Y for the fitted source covariance P.
    """
    weights = as_combiner(array, combiner)
    y = as_matrix(samples, "samples", "chains × snapshots", weights.shape[1])
    steering = array.steering(fit.angle_deg, fit.range_m)
    return solve(steering, fit, y, whiten(array, weights, np.vecdot(y, y).tolist()), method).channel


def solve(
    steering: Complex, fit: Fit, samples: Complex, whitening: Whitening, method: Method
) -> Reconstruction:
    """`reconstruct`, unchecked, for callers that already hold A and the whitening."""
    y, atoms = whitening.transform.dot(samples), whitening.mixer.dot(steering)
    adjoint = atoms.conj().T
    gram = adjoint.dot(atoms)
    symbols = _solve_ridge(gram, 0.0, adjoint).dot(y)
    residual_db = ratio_db(energy(y - atoms.dot(symbols)), energy(y))
    if method == "lmmse":
        sources = np.diag(fit.power) if fit.source_covariance is None else fit.source_covariance
        symbols = _solve_ridge(sources.dot(gram), fit.noise_power, sources.dot(adjoint)).dot(y)
    elif method != "ls":
        raise unknown("reconstruction method", method, ["ls", "lmmse"])
    return Reconstruction(steering.dot(symbols), residual_db)


def _solve_ridge(matrix: Complex, ridge: float, right: Complex) -> Complex:
    """(matrix + ridge·I)⁻¹·right, with a floor under the ridge, since two paths may coincide."""
    if not right.size:
        return right
    ridge = max(ridge, 1e-12 * sum(matrix.diagonal().tolist()).real) or 1.0
    solution: Complex = zgesv(matrix + ridge * _identity(len(matrix)), right)[2]
    return solution


@cache
def _identity(size: int) -> Complex:
    return np.eye(size, dtype=np.complex128)
