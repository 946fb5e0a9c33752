"""Points in space. Inside nfrx, d of them are a d×3 table of azimuth, elevation and u = 1/r.

Angles are in radians. A line lies along x, and sees its paths at elevation 0, so that the azimuth
is the angle from its axis.
"""

import numpy as np
from numpy.typing import ArrayLike

from nfrx.errors import InputError
from nfrx.numeric import Real, as_vector

AZIMUTH, ELEVATION, INVERSE_RANGE = 0, 1, 2


def as_points(azimuth_deg: ArrayLike, elevation_deg: ArrayLike, range_m: ArrayLike) -> Real:
    """Checked points, from one value of each kind for each path, or one for all."""
    azimuths = as_vector(azimuth_deg, "an angle")
    elevations, ranges = as_vector(elevation_deg, "elevation_deg"), as_vector(range_m, "range_m")
    if len({len(azimuths), len(elevations), len(ranges)} - {1}) > 1:
        more = f", {len(elevations)} elevations" * (len(elevations) > 1)
        raise InputError(f"{len(azimuths)} angles{more} but {len(ranges)} ranges; give one of each")
    if not (np.isfinite(azimuths).all() and np.isfinite(elevations).all() and (ranges > 0).all()):
        raise InputError("angles must be finite and range_m positive, with no NaN")
    columns = np.radians(azimuths), np.radians(elevations), 1 / ranges
    return np.stack(np.broadcast_arrays(*columns), axis=1)


def directions(points: Real) -> Real:
    """The unit vectors (d×3) from the array's centre towards the points."""
    cos, sin = np.cos(points[..., :2].T), np.sin(points[..., :2].T)
    return np.array([cos[1] * cos[0], cos[1] * sin[0], sin[1]]).T


def tangents(points: Real) -> Real:
    """The unit vectors (2×d×3) along which azimuth and elevation grow."""
    cos, sin = np.cos(points[:, :2].T), np.sin(points[:, :2].T)
    along = [[-sin[0], cos[0], 0 * sin[0]], [-sin[1] * cos[0], -sin[1] * sin[0], cos[1]]]
    return np.array(along).swapaxes(1, 2)


def drifted(points: Real, drift: Real) -> Real:
    """The points after a step (d×3) along their two tangents and in u; or after each of a stack."""
    towards = directions(points) + np.einsum("...da,adx->...dx", drift[..., :2], tangents(points))
    x, y, z = np.moveaxis(towards, -1, 0)
    u = (points[:, INVERSE_RANGE] + drift[..., INVERSE_RANGE]).clip(0)
    return np.stack([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y)), u], axis=-1)
