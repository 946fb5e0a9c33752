"""From paths and their deviations to the figures of a report."""

import math

import numpy as np

from nfrx.kernels.compiler import exact_entry, leaf
from nfrx.kernels.manifold import Space, Vector, direction, tangent
from nfrx.model.points import AZIMUTH, ELEVATION, INVERSE_RANGE
from nfrx.numeric import Complex, Integer, Real

# A bar is stretched only where a figure is far from linear in what the array measures. Until its
# slope has changed by 30% over the bars, the first-order deviation is kept.
_NEARLY_LINEAR = 0.7
# In the array's plane, the angle's error is one-sided, so its bar is made this much longer.
_IN_THE_PLANE = 1.2

ON_A_LINE = "angle_deg", "range_m", "power", "angle_std_deg", "range_std_m"
FIGURES = *ON_A_LINE, "azimuth_deg", "elevation_deg", "azimuth_std_deg", "elevation_std_deg"


@exact_entry
def describe_paths(
    space: Space, paths: Real, gains: Complex, deviations: Real, bars: float
) -> tuple[Integer, Real]:
    """The order of the paths by angle, and their FIGURES (9×d) in that order.

    Error bars are stretched where need be, so that they hold out to `bars` deviations.
    """
    count = len(paths)
    cosines, order, table = np.zeros(count), np.zeros(count, np.int64), np.zeros((9, count))
    for path in range(count):
        cosines[path] = direction(paths[path, AZIMUTH], paths[path, ELEVATION])[0]
    for path in range(count):
        azimuth, elevation, u = paths[path, 0], paths[path, 1], paths[path, 2]
        towards, place, power = direction(azimuth, elevation), 0, 0.0
        for other in range(count):
            tied = cosines[other] == cosines[path] and other < path
            place += cosines[other] > cosines[path] or tied
        for source in range(gains.shape[1]):
            power += abs(gains[path, source]) ** 2
        angle = math.atan2(math.sqrt(towards[1] ** 2 + towards[2] ** 2), towards[0])
        flat = math.cos(elevation)
        of_angle = of_azimuth = of_elevation = of_range = 0.0
        for axis in space.axes:
            deviation = deviations[path, axis]
            if axis == INVERSE_RANGE:
                nearness = 1 - bars * deviation / u  # the bar's far side is the longer
                stretch = max(_NEARLY_LINEAR / nearness, 1.0) if nearness > 0 else math.inf
                of_range = deviation / u**2 * stretch if nearness > 0 else math.inf
                continue
            along = tangent(azimuth, elevation, axis)
            deviation = _near_the_plane(space.normal, towards, along, deviation, bars)
            share = min(abs(along[0]) / math.sin(angle), 1.0) if angle else 1.0
            of_angle += (share * deviation) ** 2 if share else 0.0
            if axis == AZIMUTH:
                round_the_pole = len(space.axes) > 2 and (bars + 1) * deviation > flat > 0
                of_azimuth = math.inf if round_the_pole else deviation / flat
            else:
                of_elevation = deviation
        order[place] = path
        on_a_line = math.degrees(angle), 1 / u, power, _bar_deg(math.sqrt(of_angle)), of_range
        in_space = math.degrees(azimuth), math.degrees(elevation)
        their_bars = _bar_deg(of_azimuth), _bar_deg(of_elevation)
        for row, figure in enumerate(on_a_line + in_space + their_bars):
            table[row, place] = figure
    return order, table


@leaf
def _near_the_plane(
    normal: Vector, towards: Vector, along: Vector, deviation: float, bars: float
) -> float:
    """A flat array measures a cosine. Near its own plane, the angle is far from linear in that."""
    height = abs(normal[0] * towards[0] + normal[1] * towards[1] + normal[2] * towards[2])
    if (normal[0] * along[0] + normal[1] * along[1] + normal[2] * along[2]) ** 2 < 1 / 2:
        return deviation  # this axis runs mostly along the plane
    reach = 2 * bars * deviation * max(height, 1e-7)  # how far height² moves over the bars
    if reach >= height**2:
        return max(math.sqrt(reach + height**2) - height, height) / bars * _IN_THE_PLANE
    return deviation * max(_NEARLY_LINEAR * 2 / (1 + math.sqrt(1 - reach / height**2)), 1.0)


@leaf
def _bar_deg(deviation: float) -> float:
    return math.degrees(deviation) if deviation < math.pi else math.inf
