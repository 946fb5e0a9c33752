"""How much some covariance looks can show, which decides the doubts about a fit to them."""

import math

import numpy as np

from nfrx.checks.doubts import Observability
from nfrx.estimators.ml.looks import Look, Looks
from nfrx.kernels.covariances import Stack
from nfrx.kernels.solution import Solution
from nfrx.model.array import Array
from nfrx.model.bands import squint_rad
from nfrx.numeric import energy
from nfrx.rules import Rules


def observability(array: Array, data: Looks, found: Solution, rules: Rules) -> Observability:
    """What these looks show, and how much of it their fit leaves."""
    chains = data.looks[0].combiner.chains
    is_blind = chains == 1 and data.distinct < rules.min_powers
    if data.looks[0].loading:  # it has a signal for certain, and no noise to judge a fit by
        is_blind = not found.count or chains * data.distinct < rules.min_loaded_chains
    dimensions = _dimensions(array, data.looks)
    averaging = sum(data.stack.snapshots.tolist()) * chains / max(dimensions, 1)
    left = _share_left(data.stack, found) if found.statistics.misfit else 0.0
    evenness = _evenness(data.looks) if found.statistics.misfit else 1.0
    return Observability(dimensions, averaging, data.search_grid.count, is_blind, left, evenness)


def _evenness(looks: list[Look]) -> float:
    """Random combiners overlap, so together they show some dimensions twice and others hardly.

    A chance fit is as likely as in (tr Q)²/tr Q² even dimensions, where Q = Σ SᴴS. That is
    Satterthwaite's approximation (1946). This gives them as a share of the most there could be.
    """
    combiners = dict.fromkeys(look.combiner for look in looks)
    if len(combiners) == 1:
        return 1.0
    sensing = np.concatenate([combiner.whitening.sensing for combiner in combiners])
    smaller = sensing if len(sensing) < sensing.shape[1] else sensing.T
    return len(sensing) ** 2 / energy(smaller @ smaller.conj().T) / len(smaller)


def _dimensions(array: Array, looks: list[Look]) -> int:
    """The complex numbers that they show of a wavefront. One chain shows only real ones.

    Through a combiner, another sub-band shows new ones only once the beams have squinted.
    """
    combiner, bands_hz = looks[0].combiner, {look.band.centre_hz for look in looks}
    views = len(bands_hz)
    if not combiner.sees_all:
        views = min(views, 1 + int(squint_rad(array, max(bands_hz) - min(bands_hz)) / math.pi))
    chains = combiner.chains * len({look.combiner for look in looks})
    return min(chains, array.elements) * views // (2 if combiner.chains == 1 else 1)


def _share_left(stack: Stack, found: Solution) -> float:
    """The share of the power that a fit which misfits leaves.

    One chain shows only how its power varies from look to look, so there it is a share of that.
    """
    power = np.einsum("gkk->g", stack.covariance).real
    if stack.chains.max() > 1:
        left = found.noise_power * found.statistics.unexplained
        return float(left * stack.chains.sum() / power.sum())
    of_no_paths = 2 * np.mean(stack.snapshots * np.log(power.mean() / power))  # as a mismatch
    return found.statistics.mismatch / max(float(of_no_paths), found.statistics.mismatch)
