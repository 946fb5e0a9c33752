"""The one steering formula. It takes arrays or single numbers, and the kernels compile it."""

from typing import Any

import numpy as np


def spherical(along_m: Any, square_m2: Any, u: Any) -> tuple[Any, Any, Any]:
    """How much further a source is from an element than from the centre, and two slopes of that.

    For an element at x and a source at range 1/u in the direction c, `along_m` is x·c and
    `square_m2` is |x|². The slopes are by x·c and by u. This form stays exact as u → 0.
    """
    lead = u * square_m2 - 2.0 * along_m
    ratio = np.sqrt(np.abs(1.0 + u * lead)) + 1e-15  # the distance, over the range
    by_u = (square_m2 - along_m * along_m) / (ratio * (np.abs(ratio + 1.0 - u * along_m) + 1e-15))
    return lead / (1.0 + ratio), -1.0 / ratio, by_u


def fresnel(along_m: Any, square_m2: Any, u: Any) -> tuple[Any, Any, Any]:
    """The same to first order in u, as the paper has it."""
    by_u = (square_m2 - along_m * along_m) / 2
    return u * by_u - along_m, -1.0 - u * along_m, by_u
