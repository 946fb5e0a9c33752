"""Fitting an array's element gains and its noise colour from measured covariances."""

from dataclasses import replace

import numpy as np

from nfrx.errors import InputError
from nfrx.model.array import Array
from nfrx.numeric import Complex, energy


def fit_gains(
    array: Array, covariance: Complex, angle_deg: float, range_m: float
) -> tuple[Complex, float]:
    """Gains g (M) from the covariance (M×M) of one source at a known place.

    R = p·(g∘a)(g∘a)ᴴ + N₀Q, so g∘a is the principal eigenvector of R once Q is whitened away.
    The gains have unit mean power. Also returns the share of the power that the source explains.
    """
    colour = np.eye(array.elements) if array.noise_covariance is None else array.noise_covariance
    root = np.linalg.cholesky(colour)
    inverse = np.linalg.inv(root)
    values, vectors = np.linalg.eigh(inverse @ covariance @ inverse.conj().T)
    if not values[-1] > 2 * values[-2]:
        raise InputError(
            "no single source stands out in this capture; calibrate on one strong source, "
            "or add --noise if the capture holds no signal"
        )
    gains = root @ vectors[:, -1] / replace(array, gains=None).steering(angle_deg, range_m)[:, 0]
    gains *= np.exp(-1j * np.angle(gains[0])) * np.sqrt(len(gains) / energy(gains))
    return gains, float(values[-1] / values.sum())


def noise_colour(covariance: Complex) -> Complex:
    """A measured noise covariance, scaled to unit mean power and made safely invertible."""
    level = covariance.diagonal().real.mean()
    if not level > 0 or not np.allclose(covariance, covariance.conj().T, atol=1e-6 * level):
        raise InputError("a noise covariance must be Hermitian, with some power on its diagonal")
    values, vectors = np.linalg.eigh(covariance / level)
    if values[0] > 1e-7:
        return np.asarray(covariance / level)
    return np.asarray((vectors * np.maximum(values, 1e-6)) @ vectors.conj().T)
