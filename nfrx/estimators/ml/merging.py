"""Paths that only draw the shape of another's source, which is not quite a point.

Its amplitude may vary over the array, or its beam squint within a sub-band.
"""

import math
from dataclasses import replace

import numpy as np

from nfrx.fit import Fit, sources_of
from nfrx.kernels.solution import Solution
from nfrx.model.array import Array
from nfrx.model.bands import SQUINT_RAD
from nfrx.model.points import INVERSE_RANGE
from nfrx.numeric import Real, energy
from nfrx.rules import Rules


def peaks_merged(
    array: Array, found: Solution, frequency_hz: float, model_error: float, rules: Rules
) -> Solution:
    """`found`, with its strongest peak redrawn if it is split, and if that loses next to nothing.

    A split peak is two paths in one beam, and neither is in the source's place. One path between
    them, and a weak one further off, make the same channel.
    """
    if found.count < 2:
        return found
    steering, first = array.at(found.paths, frequency_hz), int(found.power.argmax())
    likeness = np.abs(steering[:, first].conj() @ steering) ** 2 / energy(steering[:, first]) ** 2
    likeness[first] = 0
    pair, apart_rad = [first, int(likeness.argmax())], math.sqrt(max(1 - likeness.max(), 1e-12))
    factor = found.gains.copy() if found.correlated else np.diag(found.gains[:, 0])
    one, other = factor[pair]
    is_echo = abs(np.vdot(one, other)) ** 2 > rules.echo_correlation * energy(one) * energy(other)
    they_cancel = energy(one + other) < energy(one)
    if they_cancel or apart_rad > (rules.split_echo_rad if is_echo else rules.split_peak_rad):
        return found
    points = found.paths.copy()
    step, share = points[pair[1]] - points[first], np.vdot(one + other, other).real
    middle = points[first] + share / energy(one + other) * step
    points[pair] = middle, middle + rules.flank_rad / apart_rad * step
    points[:, INVERSE_RANGE] = points[:, INVERSE_RANGE].clip(0)
    channel, redrawn = steering[:, pair] @ factor[pair], array.at(points[pair], frequency_hz)
    factor[pair] = strong, weak = np.linalg.lstsq(redrawn, channel)[0]
    lost = energy(channel - redrawn @ factor[pair]) / energy(channel)
    if lost > rules.merging_loss * model_error or energy(weak) >= model_error * energy(strong):
        return found
    return replace(found, paths=points, gains=factor, correlated=True)


def net_power(array: Array, found: Solution) -> Real:
    """Each path's power; or if that is less, what it leaves with the echoes in its beam."""
    if not found.correlated:
        return found.power
    steering = array.at(found.paths)
    overlap = steering.conj().T @ steering / (energy(steering) / max(found.count, 1))
    in_beam = np.abs(overlap) ** 2 > 0.5  # within its half-power width
    products = (overlap * (found.gains.conj() @ found.gains.T)).real
    return np.minimum(found.power, np.vecdot(in_beam @ products, in_beam))


def without_squint(array: Array, fit: Fit, bands_hz: Real) -> Fit:
    """`fit` without its weak paths, if they add no more to the others than a sub-band's squint.

    That phase error is even in frequency and along the array, so its variance is SQUINT_RAD²/9.
    """
    if fit.weak_paths is None:
        return fit
    points, sources = sources_of(fit)
    triangle = np.linalg.qr(array.at(points, bands_hz), "r")
    power = np.vecdot(triangle, triangle @ sources).real.sum(axis=0)  # past the paths before each
    if power[len(fit.power) :].sum() > SQUINT_RAD**2 / 9 * power.sum():
        return fit
    return replace(fit, weak_paths=None, weak_covariance=None)
