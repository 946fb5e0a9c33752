"""Several paths that draw one source, which is not quite a point.

A source may be stronger on a part of the array, or its radio may shape the band. A fit draws such a
pattern with paths that lie side by side in one domain, and agree in the other. The domains are the
place, and the delay; or with unknown symbols, the place and the Doppler.
"""

import math
from dataclasses import replace

import numpy as np

from nfrx.fit import Fit, sources_of
from nfrx.kernels.paths import DELAY
from nfrx.kernels.solution import Solution
from nfrx.model.array import Array
from nfrx.model.bands import SQUINT_RAD
from nfrx.model.points import AZIMUTH, INVERSE_RANGE
from nfrx.numeric import Complex, Integer, Real, energy
from nfrx.rules import Rules


def merged_paths(
    array: Array, found: Solution, phase_rad: Real, frequency_hz: float, rules: Rules
) -> Solution:
    """`found` with one path for each source, whose bars reach the paths that draw it.

    `phase_rad` (d) is each path's delay or Doppler, as the RMS phase that it gives the looks.
    """
    if found.count < 2:
        return found
    heads = _heads(found, array.apart_rad(found.paths, frequency_hz), phase_rad, rules)
    kept = np.unique(heads)
    if len(kept) == found.count:
        return found
    paths, gains, deviation = found.paths.copy(), found.gains.copy(), found.deviation.copy()
    for head in kept[np.bincount(heads)[kept] > 1]:
        members = np.flatnonzero(heads == head)
        shares = _shares(array, found, members, frequency_hz)
        weights = shares.clip(0) / shares.clip(0).sum()
        steps = _steps(found.paths[members], found.paths[head])
        paths[head] += (mean := weights @ steps)
        spread = np.sqrt(weights @ np.square(steps - mean))[: DELAY + 1]
        deviation[head] = np.hypot(found.deviation[members].min(axis=0), spread)
        total = found.gains[members].sum(axis=0)
        gains[head] = total * math.sqrt(shares.sum() / (energy(total) + 1e-300))
    return replace(found, paths=paths[kept], gains=gains[kept], deviation=deviation[kept])


def _heads(found: Solution, in_place: Real, phase_rad: Real, rules: Rules) -> Integer:
    """For each path, the strongest of those that draw its source."""
    otherwise, power = np.abs(np.subtract.outer(phase_rad, phase_rad)), found.power
    bars = rules.bars * np.hypot(found.deviation[:, None], found.deviation)[..., :DELAY]
    steps = _steps(found.paths[:, None], found.paths)[..., : INVERSE_RANGE + 1]
    is_near, is_alike = in_place < rules.alike_rad, otherwise < rules.alike_rad
    are_echoes = np.abs(_products(found)) ** 2 >= rules.echo_correlation * np.outer(power, power)
    along_the_array = is_alike & (is_near | (are_echoes & (in_place < rules.side_by_side_rad)))
    # A true echo, such as the floor's, can be near. Its place then differs by more than the bars.
    at_one_place = is_near & (np.abs(steps) <= bars).all(axis=2)
    is_linked = along_the_array | (at_one_place & (otherwise < rules.side_by_side_rad))
    heads, order = np.arange(found.count), np.argsort(-power)
    for rank, path in enumerate(order):
        if len(stronger := order[:rank][is_linked[path, order[:rank]]]):
            heads[path] = heads[stronger[0]]
    return heads


def _shares(array: Array, found: Solution, members: Integer, frequency_hz: float) -> Real:
    """Each one's part of the power of their sum. It is negative for one that cancels the rest."""
    steering, delay = array.at(found.paths[members], frequency_hz), found.paths[members, DELAY]
    overlap = steering.conj().T @ steering * len(members) / energy(steering)
    overlap *= np.sinc(np.subtract.outer(delay, delay))
    return np.asarray((overlap * _products(found)[np.ix_(members, members)]).real.sum(axis=1))


def _products(found: Solution) -> Complex:
    """E[sᵢ*·sⱼ] of the paths' signals."""
    return found.gains.conj() @ found.gains.T if found.correlated else np.diag(found.power + 0j)


def _steps(paths: Real, origin: Real) -> Real:
    steps = paths - origin
    steps[..., AZIMUTH] = (steps[..., AZIMUTH] + math.pi) % math.tau - math.pi
    return steps


def without_squint(array: Array, fit: Fit, bands_hz: Real) -> Fit:
    """`fit` without its weak paths, if they add no more to the others than a sub-band's squint.

    That phase error is even in frequency and along the array, so its variance is SQUINT_RAD²/9.
    """
    if fit.weak_paths is None:
        return fit
    points, sources = sources_of(replace(fit, drawn=None))
    triangle = np.linalg.qr(array.at(points, bands_hz), "r")
    power = np.vecdot(triangle, triangle @ sources).real.sum(axis=0)  # past the paths before each
    if power[len(fit.power) :].sum() > SQUINT_RAD**2 / 9 * power.sum():
        return fit
    return replace(fit, weak_paths=None, weak_covariance=None)
