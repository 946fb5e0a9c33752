"""Phase-only combiners: M×K matrices W whose entries have modulus 1/√M, so that Y = WᴴX."""

import math

import numpy as np
from numpy.random import Generator

from nfrx.fit import Fit
from nfrx.model.array import Array
from nfrx.numeric import Complex

_SQUINT_BEAMWIDTHS = 0.35
_SAME_BEAM_CORRELATION = 0.9


def random_combiner(rng: Generator, elements: int, chains: int) -> Complex:
    """Phases uniform in [0, 2π)."""
    return _phase_only(rng.standard_normal((elements, 2 * chains)).view(np.complex128))


def steered_combiner(rng: Generator, array: Array, chains: int, fit: Fit) -> Complex:
    """Two beams astride each path, strongest first, and random columns for the rest.

    One beam alone is blind to angle. At least one column stays random, to find new paths.
    """
    weights = random_combiner(rng, array.elements, chains)
    squint = _SQUINT_BEAMWIDTHS * array.beamwidth * np.array([-1, 1])
    order = np.argsort(-fit.power)
    c = np.clip(np.cos(np.radians(fit.angle_deg[order]))[:, None] + squint, -1, 1)
    beams = _phase_only(array.response(c.ravel(), np.repeat(1 / fit.range_m[order], 2)))
    alike = (np.abs(beams.conj().T @ beams) > _SAME_BEAM_CORRELATION).tolist()
    chosen: list[int] = []
    for beam, row in enumerate(alike):
        if len(chosen) < chains - 1 and not any(row[other] for other in chosen):
            chosen.append(beam)
    weights[:, : len(chosen)] = beams[:, chosen]
    return weights


def quantise(weights: Complex, phase_bits: int) -> Complex:
    """Round each phase to the nearest of 2^bits, and keep its modulus."""
    step = 2 * np.pi / 2**phase_bits
    rounded: Complex = np.abs(weights) * np.exp(1j * step * np.round(np.angle(weights) / step))
    return rounded


def _phase_only(columns: Complex) -> Complex:
    columns = columns + 1e-300  # an element with no gain still needs a phase
    weights: Complex = columns * (1 / math.sqrt(len(columns)) / np.abs(columns))
    return weights
