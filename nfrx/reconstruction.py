"""From fitted paths and combined samples back to the channel at every element."""

from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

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
    return solve(steering, fit, y, whiten(array, weights, y.any(axis=1)), method).channel


def solve(
    steering: Complex, fit: Fit, samples: Complex, whitening: Whitening, method: Method
) -> Reconstruction:
    """`reconstruct`, unchecked, for callers that already hold A and the whitening."""
    y = whitening.transform @ samples
    atoms = whitening.mixer @ steering
    adjoint = atoms.conj().T
    gram, matched = adjoint @ atoms, adjoint @ y
    symbols = _ridge_inverse(gram, 0.0) @ matched
    residual_db = ratio_db(energy(y - atoms @ symbols), energy(y))
    if method == "lmmse":
        sources = np.diag(fit.power) if fit.source_covariance is None else fit.source_covariance
        symbols = _ridge_inverse(sources @ gram, fit.noise_power) @ sources @ matched
    elif method != "ls":
        raise unknown("reconstruction method", method, ["ls", "lmmse"])
    return Reconstruction(steering @ symbols, residual_db)


def _ridge_inverse(matrix: Complex, ridge: float) -> Complex:
    """(matrix + ridge·I)⁻¹, with a floor under the ridge, since two paths may coincide."""
    loaded = matrix.copy()
    diagonal = loaded.reshape(-1)[:: len(matrix) + 1]
    diagonal += max(ridge, 1e-12 * sum(diagonal.tolist()).real) or 1.0
    return np.linalg.inv(loaded)
