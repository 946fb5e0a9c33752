"""The delay taps of some looks, as Gaussians that share one covariance over the looks' chains.

Tap n has the covariance pₙ·C + N₀I, so one eigendecomposition of C serves them all.
"""

from typing import NamedTuple

import numpy as np

from nfrx.kernels.pilots import PILOT_FLOOR
from nfrx.numeric import Complex, Real

# The noise starts from the level that this share of the taps stay below. A cyclic prefix, which
# holds every echo, is seldom longer than a quarter of a symbol, so far more taps hold noise alone.
_QUIET_SHARE = 0.25


class TapPrior(NamedTuple):
    basis: Complex  # of C
    variances: Real  # GK×N: in that basis, of each tap
    powers: Real  # p


def likeliest_prior(values: Real, basis: Complex, projected: Complex, steps: int) -> TapPrior:
    """The taps' powers and the noise, after so many multiplicative steps towards the likeliest.

    C has these eigenvalues and this basis, and the taps (GK×N) have been projected on it.
    """
    values, energies = values.clip(0)[:, None], np.square(np.abs(projected))
    levels = energies.mean(axis=0)
    least = PILOT_FLOOR * levels.mean()
    # The quietest taps hold noise alone. One look in a white field could not show that otherwise.
    noise = max(min(np.sort(levels)[int(_QUIET_SHARE * len(levels))], levels.mean() / 2), least)
    powers = np.maximum(levels - noise, noise / len(values)) / values.mean()
    for _ in range(steps):
        inverse = 1 / (values * powers + noise)
        shown = energies * inverse**2
        powers = powers * np.sqrt((values * shown).sum(axis=0) / (values * inverse).sum(axis=0))
        noise = max(noise * np.sqrt(shown.sum() / inverse.sum()), least)
    return TapPrior(basis, values * powers + noise, powers)


def white_parts(prior: TapPrior, taps: Complex) -> Complex:
    """Each look's part (a row) of the whitened data, from the looks' taps (G×K×N)."""
    rows = prior.basis.reshape(*taps.shape[:2], -1).conj().mT
    return np.asarray((rows @ taps * prior.variances**-0.5).reshape(len(taps), -1))
