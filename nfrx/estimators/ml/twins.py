"""Twins: two paths inside one beam, with which a fit draws one source that is not quite a point.

Its amplitude may vary over the array, or its beam squint within a sub-band. Neither twin is in
the source's place. One path between them, and a weak one further off, make the same channel.
"""

import math
from dataclasses import replace

import numpy as np

from nfrx.estimators.ml.solution import Solution
from nfrx.model.array import Array
from nfrx.model.points import INVERSE_RANGE
from nfrx.numeric import energy

# Between two paths, as the RMS difference in phase. Half a beamwidth is 0.9.
ECHOES_RAD, OTHERS_RAD, FLANK_RAD = 0.5, 0.2, 0.7


def untwinned(array: Array, found: Solution, frequency_hz: float, model_error: float) -> Solution:
    """`found`, with its strongest path and any twin redrawn, if that loses next to nothing."""
    if found.paths < 2:
        return found
    steering, first = array.at(found.points, frequency_hz), int(found.power.argmax())
    likeness = np.abs(steering[:, first].conj() @ steering) ** 2 / energy(steering[:, first]) ** 2
    likeness[first] = 0
    twins, apart_rad = [first, int(likeness.argmax())], math.sqrt(max(1 - likeness.max(), 1e-12))
    one, other = found.factor[twins]
    is_echo = abs(np.vdot(one, other)) ** 2 > 0.8 * energy(one) * energy(other)
    if apart_rad > (ECHOES_RAD if is_echo else OTHERS_RAD) or energy(one + other) < energy(one):
        return found
    points, factor = found.points.copy(), found.factor.copy()
    step, share = points[twins[1]] - points[first], np.vdot(one + other, other).real
    middle = points[first] + share / energy(one + other) * step
    points[twins] = middle, middle + FLANK_RAD / apart_rad * step
    points[:, INVERSE_RANGE] = points[:, INVERSE_RANGE].clip(0)
    channel, redrawn = steering[:, twins] @ factor[twins], array.at(points[twins], frequency_hz)
    factor[twins] = strong, weak = np.linalg.lstsq(redrawn, channel)[0]
    lost = energy(channel - redrawn @ factor[twins]) / energy(channel)
    if lost > model_error / 30 or energy(weak) >= model_error * energy(strong):
        return found
    return replace(found, points=points, factor=factor, correlated=True)
