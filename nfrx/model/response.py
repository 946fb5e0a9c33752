"""An element's response to a point source, with its slopes: a = gain·amplitude·exp(−jk·extra).

These are the only formulas for it. They take arrays or single numbers, so `Array` calls them with
NumPy and the kernels compile them. For an element at x and a source at range 1/u in the direction
c, `along_m` is x·c and `square_m2` is |x|². Each gives a value, and its slopes by x·c and by u.
"""

from typing import Any

import numpy as np


def spherical(along_m: Any, square_m2: Any, u: Any) -> tuple[Any, Any, Any]:
    """The extra distance: how much further the source is from the element than from the centre.

    This form stays exact as u → 0.
    """
    lead = u * square_m2 - 2.0 * along_m
    ratio = np.sqrt(np.abs(1.0 + u * lead)) + 1e-15  # the distance, over the range
    by_u = (square_m2 - along_m * along_m) / (ratio * (np.abs(ratio + 1.0 - u * along_m) + 1e-15))
    return lead / (1.0 + ratio), -1.0 / ratio, by_u


def fresnel(along_m: Any, square_m2: Any, u: Any) -> tuple[Any, Any, Any]:
    """The same to first order in u, as the paper has it."""
    by_u = (square_m2 - along_m * along_m) / 2
    return u * by_u - along_m, -1.0 - u * along_m, by_u


def spreading(along_m: Any, square_m2: Any, u: Any) -> tuple[Any, Any, Any]:
    """A spherical wave's amplitude, which is the range over the distance.

    The slopes are those of its logarithm.
    """
    power = 1.0 / (np.abs(1.0 + u * (u * square_m2 - 2.0 * along_m)) + 1e-15)
    return np.sqrt(power), u * power, (along_m - u * square_m2) * power
