"""DFrFT-NOMP (Yang et al., 2024): a fractional Fourier search for chirps, refined by Newton."""

import math

import numpy as np

from nfrx.estimators.common.base import FullArrayEstimator, PathCount
from nfrx.estimators.paper.grids import cosine_grid, curvature_steps
from nfrx.estimators.paper.pursuit import principal_part, residual_of
from nfrx.model.array import Array
from nfrx.model.region import Region
from nfrx.numeric import Complex, Real

NEWTON_STEPS, CYCLES = 3, 3


class DfrftNomp(FullArrayEstimator):
    """A path is the chirp exp(jk·(c·x − κ·x²/2)), with κ = u·sin²θ.

    In magnitude, each order of the fractional transform is a de-chirp and a Fourier transform.
    Snapshots add in power: their coherent mean, which the paper takes, cancels random symbols.
    """

    name = "dfrft-nomp"

    def __init__(self, array: Array, region: Region, paths: PathCount) -> None:
        super().__init__(array, region, paths)
        orders = max(min(array.elements, 128), math.ceil(curvature_steps(array, region)))
        self._cosines = cosine_grid(array, *region.cosine)
        self._require_room(orders * max(len(self._cosines) / array.elements, 1))
        self._rates = np.linspace(0, region.inverse_range[1], orders)
        x = array.positions_m
        self._slopes = array.wavenumber_rad_m * np.array([x, -(x**2) / 2])  # phase by (c, κ)
        self._dechirp = np.exp(-1j * np.outer(self._rates, self._slopes[1]))
        self._fourier = np.exp(-1j * np.outer(self._slopes[0], self._cosines))

    def _locate(self, samples: Complex, most: int) -> tuple[Real, Real]:
        residual = signal = principal_part(self._equalised(samples)[1], most)
        points = np.empty((0, 2))
        for _ in range(most):
            points = np.vstack([points, self._newton(residual, self._peak(residual))])
            for path in list(range(len(points))) * CYCLES:
                chirps = self._chirps(points)
                symbols = np.linalg.pinv(chirps, 1e-6) @ signal
                symbols[path] = 0
                points[path] = self._newton(signal - chirps @ symbols, points[path])
            residual = residual_of(self._chirps(points), signal)
        c, rate = points.T
        return c, np.clip(rate / np.maximum(1 - c**2, 1e-12), *self.region.inverse_range)

    def _chirps(self, points: Real) -> Complex:
        return np.asarray(np.exp(1j * (points @ self._slopes)).T)

    def _peak(self, residual: Complex) -> Real:
        power = sum(np.abs((self._dechirp * column) @ self._fourier) ** 2 for column in residual.T)
        order, angle = divmod(int(np.argmax(power)), len(self._cosines))
        return np.array([self._cosines[angle], self._rates[order]])

    def _newton(self, residual: Complex, point: Real) -> Real:
        """Climb Σₙ|aᴴrₙ|² over (c, κ), for as long as it is concave and rises."""
        low, high = np.transpose([self.region.cosine, (0, self._rates[-1])])
        best, height, slopes = point, -1.0, self._slopes
        for _ in range(NEWTON_STEPS + 1):
            aligned = self._chirps(point).conj()[:, None] * residual
            total = aligned.sum(axis=0)
            if np.vdot(total, total).real <= height:
                break
            best, height = point, np.vdot(total, total).real
            moments, pull = slopes @ aligned, aligned @ total.conj()
            hessian = (moments @ moments.conj().T).real - (slopes * pull.real) @ slopes.T
            if hessian[0, 0] >= 0 or np.linalg.det(hessian) <= 0:
                break
            point = np.clip(point - np.linalg.solve(hessian, slopes @ pull.imag), low, high)
        return best
