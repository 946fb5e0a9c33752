"""Taking the other users out of one user's tones.

Each user's channel is a sum of Gaussian taps in its window of delays, whose variances its delay
profile shows. All users' taps are fitted together, and a draw from the posterior of the others'
is taken away. Their posterior mean would take their share of the noise with it, and the estimator
needs white noise. Projecting them out would take a part of the user's own signal too.
"""

import math

import numpy as np
from numpy.random import Generator
from scipy.linalg import cho_solve, cholesky, solve_triangular

from nfrx.numeric import Complex, Real, energy
from nfrx.uplink.sounding import Listener

TAPS_A_CELL = 1.5  # so many can draw a path at any delay between them
# A tap's variance is this many times what its profile shows. A path that one slot's noise hides is
# then taken away too, and cannot add up over a window.
GENEROSITY = 4.0
# With pilots of their own, users hide each other's weak paths at first. Each round uncovers 10 dB.
ROUNDS = 3
LEAST_NOISE = 1e-9  # of the power, which keeps the equations solvable


class Separator:
    """For a user's tones, from which its own pilots have been divided out."""

    def __init__(self, listener: Listener, prefix_share: float) -> None:
        """No user's delays spread over more than the prefix, which is this share of a symbol."""
        own, window = listener.own, np.array(listener.window)
        first, last = window * min(prefix_share / np.ptp(window), 1)
        cells = (last - first) * own.comb * len(own.pilots)
        delays = np.linspace(first, last, math.ceil(TAPS_A_CELL * cells) + 1)
        ramps = np.exp(-2j * np.pi * np.outer(delays, own.subcarriers))
        ratios = [other.on(own.subcarriers) / own.pilots for other in (own, *listener.sharers)]
        self._atoms = np.array([ratio * ramps for ratio in ratios])  # users × taps × tones
        self._flat = np.concatenate(self._atoms)
        self._gram = self._flat.conj() @ self._flat.T
        tapered = self._atoms.conj() * listener.taper
        self._probes = (tapered / np.vecdot(self._atoms.conj(), tapered)[..., None].real).mT

    def __call__(self, tones: Complex, noise_power: float, rng: Generator) -> Complex:
        """For white channels × tones, and a first guess at their noise."""
        parts = np.zeros((len(self._atoms), *tones.shape), complex)
        least = LEAST_NOISE * energy(tones) / tones.size
        for _ in range(ROUNDS):
            alone = tones - parts.sum(axis=0) + parts
            variances = GENEROSITY * np.square(np.abs(alone @ self._probes)).mean(axis=1)
            taps = self._drawn(tones, variances.ravel() + least, max(noise_power, least), rng)
            parts = taps.reshape(len(tones), *variances.shape).swapaxes(0, 1) @ self._atoms
            noise_power = energy(tones - parts.sum(axis=0)) / tones.size
        return np.asarray(tones - parts[1:].sum(axis=0))

    def _drawn(self, tones: Complex, variances: Real, noise: float, rng: Generator) -> Complex:
        """Each channel's taps, from a posterior of the precision AᴴA/N₀ + diag(1/variances)."""
        root = cholesky(self._gram + np.diag(noise / variances), check_finite=False)
        mean = cho_solve((root, False), self._flat.conj() @ tones.T, check_finite=False)
        white = rng.standard_normal((len(mean), 2 * len(tones))).view(complex)
        return np.asarray(mean + math.sqrt(noise / 2) * solve_triangular(root, white)).T
