"""Least squares over several looks at the same pilots, tone by tone."""

import numpy as np

from nfrx.model.array import Array
from nfrx.model.whitening import whitened_looks
from nfrx.numeric import Complex

RCOND = 1e-6  # of single precision, in which samples travel


def pooled_channel(array: Array, basis: Complex, samples: Complex, weights: Complex) -> Complex:
    """Ĥ = A·D⁺·Y (M×N) for a basis A (M×d), where D and Y stack all the looks' whitened chains."""
    sensing, white = map(np.concatenate, whitened_looks(array, samples, weights))
    return np.asarray(basis @ np.linalg.lstsq(sensing @ basis, white, rcond=RCOND)[0])
