"""From fitted paths and combined samples back to the channel at every element."""

from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from nfrx.errors import InputError, unknown
from nfrx.fit import Fit
from nfrx.kernels.channel import rebuild
from nfrx.metrics import ratio_db
from nfrx.model.array import Array
from nfrx.model.whitening import Whitener, as_combiner
from nfrx.numeric import Complex, as_matrix, as_vector

Method = Literal["ls", "lmmse"]
_NO_SOURCES = np.empty((0, 0), np.complex128)


def reconstruct(
    array: Array, fit: Fit, samples: ArrayLike, combiner: ArrayLike, method: Method = "ls"
) -> Complex:
    """The channel Ĥ (M×N), from raw samples Y (K×N) and the raw combiner W (M×K).

    With A the fitted steering vectors, and D = WᴴA and Y whitened, "ls" gives Ĥ = A·D⁺·Y, and
    "lmmse" gives Ĥ = A·P·Dᴴ·(D·P·Dᴴ + N₀I)⁻¹·Y for the fitted source covariance P.
    """
    weights = as_combiner(array, combiner)
    y = as_matrix(samples, "samples", "chains × snapshots", weights.shape[1])
    angles, ranges = as_vector(fit.angle_deg, "angle_deg"), as_vector(fit.range_m, "range_m")
    if len(angles) != len(ranges) or not (np.isfinite(angles).all() and (ranges > 0).all()):
        raise InputError("the fit needs a finite angle and a positive range for each path")
    return Reconstructor(array, method)(fit, y, weights)[0]


class Reconstructor:
    """`reconstruct` for a stream of checked slots. It keeps the whitening while W is unchanged."""

    def __init__(self, array: Array, method: Method) -> None:
        if method not in ("ls", "lmmse"):
            raise unknown("reconstruction method", method, ["ls", "lmmse"])
        gains = np.ones(array.elements) if array.gains is None else array.gains
        self._geometry = array.positions_m, array.wavenumber_rad_m, np.array(gains, np.complex128)
        self._method, self._whiten = method, Whitener(array)

    @staticmethod
    def compile() -> None:
        """Compile or load the kernel now, so that no slot has to wait."""
        one = np.ones(1)
        reconstruct(Array.ula(2, 1e9), Fit(one, one, one, 1.0), [[1]], [[1], [1]])

    def __call__(self, fit: Fit, samples: Complex, weights: Complex) -> tuple[Complex, float]:
        """Ĥ, and the share of the whitened samples' power outside the paths' span, in dB."""
        y = np.array(samples, np.complex128, order="C")
        transform, mixer = self._whiten(weights, np.vecdot(y, y).tolist())
        paths, sources = np.array([fit.angle_deg, fit.range_m], np.float64), _NO_SOURCES
        if self._method == "lmmse":
            given = np.diag(fit.power) if fit.source_covariance is None else fit.source_covariance
            sources = np.array(given, np.complex128, order="C")
            if sources.shape != 2 * paths.shape[1:]:
                raise InputError("the fit needs one power for each of its paths")
        channel, left, total = rebuild(
            *self._geometry, paths, sources, float(fit.noise_power), transform, mixer, y
        )
        return channel, ratio_db(left, total)
