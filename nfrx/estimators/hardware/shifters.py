"""The phase shifters' errors, as the noise that they are.

They are new in each look and alike on every tone, so they lie at the paths' delays. Over the tones,
the noise then has the covariance N₀·(I + κ·S). S = Σₗ|αₗ|²·φₗφₗᴴ/P is that of the paths, whose
ramps are φₗ, in looks of power P. So κ is the power of the shifters' errors over that of the noise.
"""

from functools import lru_cache

import numpy as np

from nfrx.kernels.paths import DELAY
from nfrx.kernels.pilots import PILOT_FLOOR, Colour, PilotModel, Sounding
from nfrx.model.tones import Tones, delay_ramps
from nfrx.numeric import Complex, Real, energy
from nfrx.rules import Rules

# The values of κ that are tried, 1.5 dB apart. The last is where the noise meets its floor.
SHIFTER_NOISES = np.append(0, np.geomspace(1e-3, 1 / PILOT_FLOOR, 61))
_INCREDIBLE = 1e4  # a cost that rules a value out, and yet fades from a memory
_ROUNDING = 1e-10  # an eigenvalue below this share of the greatest counts as zero


@lru_cache(8)
def white(tones: int) -> Colour:
    return Colour(np.zeros((0, tones), complex), np.zeros((tones, 0), complex), 0.0)


def colour_of(sounding: Sounding, paths: Real, gains: Complex, shifter_noise: float) -> Colour:
    """The colour of the noise beside these paths, for this κ."""
    if not (shifter_noise and gains.any()):
        return white(len(sounding.offset))
    levels, basis = _modes(sounding, paths, gains)
    variances = 1 + shifter_noise * levels
    removed = np.ascontiguousarray(basis.conj().T * (1 - variances**-0.5))
    return Colour(basis, removed, float(np.log(variances).sum()))


def share_passed(colour: Colour, tones: Tones) -> Real:
    """The share of a path's energy that whitening leaves, at each of the tones' delays."""
    if not len(colour.basis):
        return np.ones(len(tones.delays))
    kept = 1 - np.vecdot(colour.basis.conj(), colour.removed.T).real
    overlap = np.square(np.abs(tones.over_delays(colour.basis))) / len(tones.offset)
    return np.asarray(np.maximum(1 - (1 - kept**2) @ overlap, kept.min() ** 2))


def shifter_costs(
    sounding: Sounding, model: PilotModel, of_each_path: float, of_gains: float, rules: Rules
) -> Real:
    """The negative log-likelihood of each of SHIFTER_NOISES, over that of white noise.

    A fit takes noise out of its residual at the very delays in question: so many complex dimensions
    for each path, and for the elements' gains. As in restricted maximum likelihood, those are not
    counted. Without that, false paths hide the shifters' errors that they are drawing.
    """
    levels, basis = _modes(sounding, model.paths, model.gains)
    tones, ramps = len(sounding.offset), delay_ramps(model.paths[:, DELAY], sounding.offset)
    overlaps = np.square(np.abs(ramps @ basis.conj().T)).sum(axis=0) / tones
    rows, used = (
        sounding.numbers / tones,
        of_each_path * overlaps + of_gains * levels / levels.sum(),
    )
    spare = np.maximum(rows - used, 1)
    along = np.square(np.abs(model.residual @ basis.conj().T)).sum(axis=0)
    variances = 1 + np.outer(SHIFTER_NOISES, levels)
    left = energy(model.residual) - along.sum() + (along / variances).sum(axis=1)
    left += PILOT_FLOOR * sounding.power * sounding.numbers
    costs = (sounding.numbers - (rows - spare).sum()) * np.log(left / left[0])
    is_credible = SHIFTER_NOISES * model.noise <= rules.most_flawed * sounding.power
    return np.asarray(np.where(is_credible, costs + np.log(variances) @ spare, _INCREDIBLE))


def _modes(sounding: Sounding, paths: Real, gains: Complex) -> tuple[Real, Complex]:
    """The eigenvalues (r) and eigenvectors (r×F) of S, without those that are zero."""
    ramps = np.abs(gains) * delay_ramps(paths[:, DELAY], sounding.offset)
    values, mixes = np.linalg.eigh(ramps @ ramps.conj().T)
    kept = values > _ROUNDING * values[-1]
    return values[kept] / sounding.power, (mixes[:, kept] / np.sqrt(values[kept])).conj().T @ ramps
