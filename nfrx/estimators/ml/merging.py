"""Several paths that draw one source, which is not quite a point.

A source may be stronger on a part of the array, or its radio may shape the band. A fit draws such a
pattern with paths that lie side by side in one domain, and agree in the other. The domains are the
place, and the delay; or with unknown symbols, the place and the Doppler.
"""

import math
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from nfrx.fit import Fit, sources_of
from nfrx.kernels.paths import DELAY
from nfrx.kernels.solution import Solution
from nfrx.model.array import Array
from nfrx.model.bands import SQUINT_RAD
from nfrx.model.points import AZIMUTH, INVERSE_RANGE
from nfrx.numeric import FIRST_NULL_RAD, Complex, Integer, Real, energy
from nfrx.rules import Rules

# The squint is the product of two uniform errors: one over the sub-band, and one along the array.
_SQUINT_VARIANCE = SQUINT_RAD**2 / 9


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
    is_near, is_alike = in_place < rules.alike_rad, otherwise < rules.alike_rad
    # Two paths are echoes of one source if their waveforms share more than half of their power.
    are_echoes = np.abs(_products(found)) ** 2 >= np.outer(power, power) / 2
    along_the_array = is_alike & (is_near | (are_echoes & (in_place < FIRST_NULL_RAD)))
    reach_rad = rules.flaw_cells * FIRST_NULL_RAD
    is_linked = along_the_array | (_at_one_place(found, in_place, rules) & (otherwise < reach_rad))
    heads, order = np.arange(found.count), np.argsort(-power)
    for rank, path in enumerate(order):
        if len(stronger := order[:rank][is_linked[path, order[:rank]]]):
            heads[path] = heads[stronger[0]]
    return heads


def _at_one_place(found: Solution, in_place: Real, rules: Rules) -> NDArray[np.bool_]:
    """The floor's echo can be near, but its place then differs by more than the error bars."""
    bars = rules.bars * np.hypot(found.deviation[:, None], found.deviation)[..., :DELAY]
    steps = _steps(found.paths[:, None], found.paths)[..., : INVERSE_RANGE + 1]
    return np.asarray((in_place < rules.alike_rad) & (np.abs(steps) <= bars).all(axis=2))


def without_the_pattern(
    sources: Solution, cell_m: float, model_error: float, rules: Rules
) -> Solution:
    """Without the weak paths that arrive with the strongest, and so only draw it along the array.

    An echo has made a detour. That would show if the source is far off beside the least detour
    that the delays resolve. A cell of delay is `cell_m` long.
    """
    if sources.count < 2:
        return sources
    (*_, inverse_range, delay), first = sources.paths.T[: DELAY + 1], sources.power.argmax()
    alike_cells = rules.alike_rad / FIRST_NULL_RAD
    cells = np.maximum(rules.bars * sources.deviation[:, DELAY], alike_cells)
    nearness = max(inverse_range[first], sources.deviation[first, INVERSE_RANGE])
    would_show = cells * cell_m * nearness < rules.least_detour
    arrives_with = np.abs(delay - delay[first]) < cells
    kept = ~(would_show & arrives_with & (sources.power < model_error * sources.power[first]))
    if kept.all():
        return sources
    paths, gains, deviation = sources.paths[kept], sources.gains[kept], sources.deviation[kept]
    return replace(sources, paths=paths, gains=gains, deviation=deviation)


def repeats_in_delay(array: Array, sources: Solution, rules: Rules) -> bool:
    """Whether each strong path, of several, has another at its place that was too far to merge.

    One pair may be a true echo along the same line. A pattern over the tones repeats every path.
    """
    is_strong = sources.power >= rules.strong * sources.power.max(initial=0)
    if is_strong.sum() < 2:
        return False
    in_place = array.apart_rad(sources.paths, array.carrier_hz)
    is_repeated = _at_one_place(sources, in_place, rules)[is_strong].sum(axis=1) > 1
    return bool(is_repeated.all())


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
    """`fit` without its weak paths, if they add no more to the others than a sub-band's squint."""
    if fit.weak_paths is None:
        return fit
    points, sources = sources_of(replace(fit, drawn=None))
    triangle = np.linalg.qr(array.at(points, bands_hz), "r")
    power = np.vecdot(triangle, triangle @ sources).real.sum(axis=0)  # past the paths before each
    if power[len(fit.power) :].sum() > _SQUINT_VARIANCE * power.sum():
        return fit
    return replace(fit, weak_paths=None, weak_covariance=None)
