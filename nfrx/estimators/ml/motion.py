"""Motion: paths carried on in time, and the prior on their rates, which the data choose."""

import math
from dataclasses import replace

import numpy as np

from nfrx.kernels.manifold import Space, moved
from nfrx.kernels.paths import CHIRP, COLUMNS, DELAY, DOPPLER, DRIFT
from nfrx.kernels.solution import Solution
from nfrx.model.array import Array
from nfrx.numeric import Real
from nfrx.rules import Rules

_AXES = np.arange(DELAY)
# The prior variances that are tried, in squared radians a slot, three to a decade. The least moves
# a path by 0.003 rad in 1,000 slots, and the greatest is past that of a uniform phase.
_SCALES = np.logspace(-11, 1, 37)
_EXACT = 1e-15  # rounding, as a share of the prior
_ANY_DOPPLER = math.pi**2 / 3  # the variance of a phase that is uniform


def unit_variance(array: Array, space: Space) -> Real:
    """For each rate, the square of the value that changes the phases by 1 rad (RMS) in a slot."""
    per_angle = float(np.linalg.norm(array.beamspace_rad[0]))
    per_u = array.wavenumber_rad_m * float(array.elements_m[3].mean()) / 2
    variance = np.zeros(COLUMNS)
    drift = 1 / np.array([per_angle, per_angle, per_u])
    variance[DRIFT + space.axes] = drift[space.axes] ** 2
    variance[DOPPLER], variance[CHIRP] = 1.0, 1.0
    return variance


def advanced(space: Space, found: Solution, slots: int) -> Solution:
    """The same paths, so many slots later."""
    if not found.moves:
        return found
    paths = moved(space, found.paths, _AXES, slots * found.paths[:, DRIFT:DOPPLER])
    rotation = slots * (paths[:, DOPPLER] + slots * paths[:, CHIRP] / 2)
    paths[:, DOPPLER] += slots * paths[:, CHIRP]
    return replace(found, paths=paths, gains=found.gains * np.exp(1j * rotation)[:, None])


def unpinned(found: Solution, unit: Real) -> Solution:
    """The fit with every rate as a parameter. Those that were pinned get the narrowest prior."""
    return replace(found, variance=np.where(found.variance, found.variance, _SCALES[0] * unit))


def learnt(found: Solution, unit: Real, earlier: Real, rules: Rules) -> Solution:
    """An `unpinned` fit, with each rate's prior variance v set where the evidence is greatest.

    Without their own prior, the paths' rates of one kind have eigenmodes of precision s and
    estimate q/s. So the evidence for v is Σ (v·q²/(1 + v·s) − ln(1 + v·s))/2, as in Tipping and
    Faul's fast marginal likelihood (2003). A rate stays pinned at zero, as in the `earlier`
    variances, until it has ample evidence. A free one is pinned when it has none.
    """
    paths, variance = found.paths.copy(), found.variance.copy()
    rates, where = found.parameters_of(range(DRIFT, COLUMNS))
    covariance = found.covariance()
    mean = paths[:, rates].T - (covariance @ found.gradient)[where]
    posterior, modes = np.linalg.eigh(covariance[where[:, None], where[..., None]])
    precision = 1 / np.maximum(posterior * found.tempering, _EXACT * variance[rates, None])
    s = np.maximum(precision - 1 / variance[rates, None], 0)
    q = (mean[:, None] @ modes)[:, 0] * precision
    tried = np.minimum(np.outer(_SCALES, unit[rates]), _ANY_DOPPLER)[..., None]
    evidence = (tried * q**2 / (1 + tried * s) - np.log1p(tried * s)).sum(axis=2) / 2
    best = tried[evidence.argmax(axis=0), np.arange(len(rates)), 0]
    variance[rates] = best * (evidence.max(axis=0) > rules.motion_evidence * (earlier[rates] == 0))
    paths[:, rates] *= variance[rates] > 0
    return replace(found, paths=paths, variance=variance)


def rates_of(found: Solution, relative: bool) -> dict[str, Real]:
    """The rates as a fit has them. If `relative`, Dopplers count from the strongest path's."""
    cycles = found.paths[:, DOPPLER] / math.tau
    if relative and found.count:
        power, strongest = found.power, int(found.power.argmax())
        shared = (
            np.abs(found.gains @ found.gains[strongest].conj()) ** 2 >= power * power[strongest] / 2
        )
        known = (shared & found.correlated) | (np.arange(found.count) == strongest)
        cycles = np.where(known, cycles - cycles[strongest], math.nan)
    drift = found.paths[:, DRIFT:DOPPLER]
    return {"doppler_per_slot": cycles - np.rint(cycles), "drift_per_slot": drift}
