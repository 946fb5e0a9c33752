"""Faults of a front end that sweeps beams, in its slots (slots × chains × columns) and their Ws."""

import numpy as np

from nfrx.captures.faults.samples import COHERENT
from nfrx.model.covariance import sample_covariance
from nfrx.numeric import Complex, peak_scaled

# Behind random weights a source's level varies by 5.6 dB, and behind steered beams by more. A gain
# control leaves a fraction of a decibel. Chance alone makes eight levels as steady once in 10⁴.
STEADY_DB, LEAST_LEVELS = 1.0, 8
# The right order leaves only noise, and a wrong one leaves the step from one beam to the next.
CLEARLY_LESS = 0.2


def has_steady_level(slots: Complex, weights: Complex) -> bool:
    """Whether the chains hear a source in common, whose level no beam changes."""
    covariance = sample_covariance(peak_scaled(slots))
    power = covariance.diagonal(axis1=1, axis2=2).real
    chains, elements = weights.shape[2], weights.shape[1]
    if not 1 < chains < elements or len(slots) < LEAST_LEVELS or not power.all():
        return False
    # Chains whose weights overlap have their noise in common too.
    own, of_noise = (_coherence(x) for x in (covariance, weights.conj().mT @ weights))
    is_steady = np.std(10 * np.log10(power), axis=0).max() < STEADY_DB
    return bool(is_steady and own > COHERENT + of_noise + 1 / slots.shape[2])


def _coherence(covariance: Complex) -> float:
    """The median squared correlation of two chains."""
    power = covariance.diagonal(axis1=1, axis2=2).real
    squares = np.square(np.abs(covariance)) / (power[:, :, None] * power[:, None] + 1e-300)
    return float(np.median(squares[:, *np.triu_indices(power.shape[1], 1)]))


def weights_lag(slots: Complex, before: Complex, given: Complex, after: Complex) -> int:
    """1 if the samples were taken behind the weights `before` those given, −1 if `after`, or 0."""
    looks, elements, chains = given.shape
    if looks * (chains - 1) < 2 * elements:
        return 0
    strongest = np.linalg.eigh(sample_covariance(peak_scaled(slots)))[1][..., -1]
    left = {lag: _left(strongest, w) for lag, w in ((0, given), (1, before), (-1, after))}
    lag = min(left, key=left.__getitem__)
    return lag if left[lag] < CLEARLY_LESS * left[0] else 0


def _left(strongest: Complex, weights: Complex) -> float:
    """The least share that any one still channel puts beside each look's `strongest` direction."""
    seen = np.concatenate(weights.conj().mT)
    basis, sizes, _ = np.linalg.svd(seen, full_matrices=False)
    # A channel that the weights hardly pass could fit anything.
    basis = basis[:, sizes > CLEARLY_LESS * sizes[0]].reshape(*strongest.shape, -1)
    along = np.einsum("gk,gkm->gm", strongest.conj(), basis)
    return max(float(1 - np.linalg.norm(along, 2) ** 2), 1e-6)
