"""What the gains of real elements add to the channel of the paths."""

import math

import numpy as np

from nfrx.fit import Fit
from nfrx.numeric import Complex, Real, energy
from nfrx.rules import rules_in_force


def flaws_of(fit: Fit, offset_hz: Real, residual: Complex) -> Complex:
    """The part of a whitened residual (K×F) that lies at the paths' delays, and is no noise.

    A flaw is alike on every tone, so it lies at those delays, where noise has little of its power.
    What is left at each one is shrunk, as by James and Stein.
    """
    parts = (part.delay_s for part in (fit, fit.weak_paths) if part is not None)
    delay_s, (chains, tones) = np.concatenate(list(parts)), residual.shape
    if len(delay_s) >= tones:
        return np.zeros_like(residual)
    ramps = np.linalg.qr(np.exp(2j * np.pi * np.outer(offset_hz, delay_s)))[0]
    at_delays = residual @ ramps
    energies = np.vecdot(at_delays.T, at_delays.T).real
    noise = (energy(residual) - energies.sum()) / (chains * (tones - len(delay_s)))
    by_chance = max(noise * (chains + rules_in_force().bars * math.sqrt(chains)), 1e-300)
    return np.asarray(at_delays * (1 - by_chance / energies.clip(by_chance)) @ ramps.conj().T)
