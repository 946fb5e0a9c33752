"""What a fit to pilots leaves above the noise, as the delays of its residual show.

Most delays hold noise alone, so the median over them is the noise.
"""

import math

import numpy as np

from nfrx.estimators.ml.soundings import Soundings
from nfrx.kernels.paths import DELAY
from nfrx.kernels.pilots import PILOT_FLOOR, PilotModel, whitened
from nfrx.numeric import Complex, Real, energy
from nfrx.rules import Rules


def unresolved_share(data: Soundings, model: PilotModel, parameters: int, rules: Rules) -> float:
    """The share of the channel's power that lies in paths which the fit does not have.

    The fit has also taken noise out of the residual, which is added back, as in Mallows's Cp.
    """
    levels, noise, by_chance = _over_delays(data, model.white, rules)
    apart = np.subtract.outer(data.tones.delays, data.tones.wrapped(model.paths[:, DELAY]))
    has_signal = (levels > by_chance) | (np.abs(apart) < 1).any(axis=1)
    taken = noise * parameters / 2 / data.sounding.numbers
    excess = float(np.mean((levels - noise) * has_signal)) + taken
    return max(excess, 0) / max(data.sounding.power - noise, PILOT_FLOOR * data.sounding.power)


def dispersion_of(data: Soundings, model: PilotModel, rules: Rules) -> float:
    """By how much the likelihood overstates what these looks say of the array. At least 1.

    Scatter that the paths have not resolved is alike on neighbouring tones, and in every look that
    shows the same elements. It is measured beside the strongest path's pattern over the tones,
    since the array's own flaws lie along that pattern.
    """
    delay = model.paths[np.abs(model.gains).argmax(), DELAY]
    at_delay = model.fitted @ np.exp(2j * np.pi * data.tones.offset * delay)
    pattern = whitened(at_delay.conj()[None] @ model.fitted, model.colour)
    beside = model.white - (model.white @ pattern.conj().T) @ pattern / (energy(pattern) or 1)
    levels, noise, by_chance = _over_delays(data, beside, rules)
    return 1 + max(float(levels.max()) - by_chance, 0) / noise * data.rows / data.seen


def _over_delays(data: Soundings, residual: Complex, rules: Rules) -> tuple[Real, float, float]:
    """The power of a row at each delay, that of the noise, and the most that noise would give."""
    levels = np.square(np.abs(data.tones.over_delays(residual))).sum(axis=0) / data.sounding.numbers
    noise = float(np.median(levels)) + PILOT_FLOOR * data.sounding.power
    # The root of a mean of n squares has a relative deviation of about 1/√(4n).
    return levels, noise, noise * (1 + rules.bars / math.sqrt(4 * data.rows)) ** 2
