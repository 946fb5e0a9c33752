"""Peak merging. Twins are two paths in one beam that draw one source, not quite a point.

Its amplitude may vary over the array, or its beam squint within a sub-band. Neither twin is in
the source's place. One path between them, and a weak one further off, make the same channel.
"""

import math
from dataclasses import replace

import numpy as np

from nfrx.kernels.solution import Solution
from nfrx.kernels.thresholds import ECHO_TWINS_RAD, FLANK_RAD, OTHER_TWINS_RAD
from nfrx.model.array import Array
from nfrx.model.points import INVERSE_RANGE
from nfrx.numeric import energy


def peaks_merged(
    array: Array, found: Solution, frequency_hz: float, model_error: float
) -> Solution:
    """`found`, with its strongest path and any twin redrawn, if that loses next to nothing."""
    if found.count < 2:
        return found
    steering, first = array.at(found.paths, frequency_hz), int(found.power.argmax())
    likeness = np.abs(steering[:, first].conj() @ steering) ** 2 / energy(steering[:, first]) ** 2
    likeness[first] = 0
    twins, apart_rad = [first, int(likeness.argmax())], math.sqrt(max(1 - likeness.max(), 1e-12))
    factor = found.gains.copy() if found.correlated else np.diag(found.gains[:, 0])
    one, other = factor[twins]
    is_echo = abs(np.vdot(one, other)) ** 2 > 0.8 * energy(one) * energy(other)
    if apart_rad > (ECHO_TWINS_RAD if is_echo else OTHER_TWINS_RAD) or energy(one + other) < energy(
        one
    ):
        return found
    points = found.paths.copy()
    step, share = points[twins[1]] - points[first], np.vdot(one + other, other).real
    middle = points[first] + share / energy(one + other) * step
    points[twins] = middle, middle + FLANK_RAD / apart_rad * step
    points[:, INVERSE_RANGE] = points[:, INVERSE_RANGE].clip(0)
    channel, redrawn = steering[:, twins] @ factor[twins], array.at(points[twins], frequency_hz)
    factor[twins] = strong, weak = np.linalg.lstsq(redrawn, channel)[0]
    lost = energy(channel - redrawn @ factor[twins]) / energy(channel)
    if lost > model_error / 30 or energy(weak) >= model_error * energy(strong):
        return found
    return replace(found, paths=points, gains=factor, correlated=True)
