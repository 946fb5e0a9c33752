"""Grids over a region, as c = cos θ and u = 1/r."""

import math

import numpy as np

from nfrx.errors import InputError
from nfrx.limits import MAX_DICTIONARY_ENTRIES
from nfrx.model.array import Array
from nfrx.model.region import Region
from nfrx.numeric import Complex, Real

POINTS_A_BEAMWIDTH = 4
RING_STEP_RAD = 1.3


def cosine_grid(
    array: Array, low: float, high: float, points_a_beamwidth: int = POINTS_A_BEAMWIDTH
) -> Real:
    """Even steps from `low` to `high`."""
    steps = math.ceil((high - low) / array.beamwidth * points_a_beamwidth)
    if steps * array.elements > MAX_DICTIONARY_ENTRIES:
        raise InputError(
            f"the array is {array.aperture_m / array.wavelength_m:,.0f} wavelengths wide, which "
            "is too many to search; check that its positions are in metres and its carrier in Hz"
        )
    return np.linspace(low, high, steps + 1)


def curvature_steps(array: Array, region: Region) -> float:
    """How many steps of 1.3 rad the phase at the array's edge takes over the region's depth."""
    far, near = region.inverse_range
    return array.wavenumber_rad_m * array.aperture_m**2 / 8 * (near - far) / RING_STEP_RAD


def codebook_size(array: Array, region: Region) -> float:
    """About how many points a polar codebook of this region has, without building it."""
    low, high = region.cosine
    mean_sine_squared = 1 - (low**2 + low * high + high**2) / 3
    angles = (high - low) / array.beamwidth * POINTS_A_BEAMWIDTH + 1
    return angles * (curvature_steps(array, region) * mean_sine_squared + 1.5)


def beam_depth_grid(array: Array, region: Region) -> tuple[Real, Real]:
    """The polar codebook of Hussain et al. (2025).

    A beam focused at F, inside the EBRD E, is 2EF²/(E² − F²) deep, and the focus steps by half of
    that. Where the next step would pass E, the rest is sampled evenly in 1/r.
    """
    cosines = cosine_grid(array, *region.cosine)
    near_m, far_m = region.range_m or (array.aperture_m, math.inf)
    rings = []
    for ebrd_m in array.ebrd_m(np.degrees(np.arccos(cosines))).tolist():
        focus_m, inside = near_m, []
        while focus_m < ebrd_m:
            next_m = focus_m + ebrd_m * focus_m**2 / (ebrd_m**2 - focus_m**2)
            if next_m >= min(ebrd_m, far_m):
                break
            inside.append(1 / focus_m)
            focus_m = next_m
        steps = math.ceil(4 * ebrd_m * (1 / focus_m - 1 / far_m))
        rings.append(np.append(np.linspace(1 / far_m, 1 / focus_m, steps + 1), inside[::-1]))
    return np.repeat(cosines, [len(ring) for ring in rings]), np.concatenate(rings)


def steering_table(array: Array, c: Real, u: Real) -> Complex:
    """Steering vectors (M×Q) in single precision, built in pieces to spare memory."""
    table = np.empty((array.elements, len(c)), np.complex64)
    for start in range(0, len(c), 1024):
        piece = slice(start, start + 1024)
        table[:, piece] = array.response(c[piece], u[piece])
    return table
