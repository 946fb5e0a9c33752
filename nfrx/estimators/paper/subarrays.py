"""Bearings from parts of an array, and the point at which they cross."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from nfrx.errors import InputError
from nfrx.estimators.paper.grids import cosine_grid
from nfrx.model.array import Array
from nfrx.model.region import Region
from nfrx.numeric import Complex, Integer, Real


@dataclass(frozen=True, eq=False)
class Subarray:
    """Neighbouring elements, and the bearings at which they can see the region."""

    members: Integer  # indices into the whole array
    centre_m: float
    array: Array
    cosines: Real

    @cached_property
    def plane_waves(self) -> Complex:
        return self.array.response(self.cosines, 0.0)

    def bearing(self, spectrum: Real, peak: int) -> float:
        """The cosine at a peak of a spectrum over `cosines`, by a parabola through three points."""
        if 0 < peak < len(spectrum) - 1:
            before, top, after = spectrum[peak - 1 : peak + 2]
            if (bend := before - 2 * top + after) < 0 and top >= max(before, after):
                step = self.cosines[1] - self.cosines[0]
                return float(self.cosines[peak] + step * (before - after) / (2 * bend))
        return float(self.cosines[peak])


def split(array: Array, region: Region, parts: int, size: int) -> list[Subarray]:
    """`parts` subarrays of `size` elements, spread evenly from one end to the other."""
    if size < 2:
        raise InputError(f"{array.elements} elements are too few to split into {parts} subarrays")
    order = np.argsort(array.positions_m, kind="stable")
    corners = np.meshgrid(region.cosine, region.inverse_range)
    subarrays = []
    for start in np.linspace(0, array.elements - size, parts).round().astype(int):
        members = order[start : start + size]
        x = array.positions_m[members]
        centre_m = float(x[0] + x[-1]) / 2
        seen = as_seen_from(centre_m, *corners)[0]
        # Much finer than the subarray's own beams: range rests on small differences of bearing.
        cosines = cosine_grid(array, seen.min(), seen.max(), points_a_beamwidth=8)
        part = Array(x, array.carrier_hz, array.speed_m_s)
        subarrays.append(Subarray(members, centre_m, part, cosines))
    return subarrays


def as_seen_from(centre_m: float, c: Real | float, u: Real | float) -> tuple[Real, Real]:
    """The (cos θ, 1/r) of a point, taken from another place on the axis."""
    ratio = np.sqrt(np.abs(1 - 2 * centre_m * u * c + (centre_m * u) ** 2)) + 1e-12
    return np.clip((c - centre_m * u) / ratio, -1, 1), u / ratio


def triangulate(
    subarrays: list[Subarray], bearings: list[float], region: Region
) -> tuple[float, float]:
    """The (c, u) where bearings cross, held inside the region.

    A bearing from x has cot θₓ = cot θ − x·u/sin θ. Fitting that line by least squares is the law
    of sines for two subarrays, and stays finite when the bearings are parallel.
    """
    x, cosines = np.array([part.centre_m for part in subarrays]), np.array(bearings)
    cotangents = cosines / np.sqrt(np.maximum(1 - cosines**2, 1e-12))
    slope = (x - x.mean()) @ cotangents / np.sum((x - x.mean()) ** 2)
    cotangent = cotangents.mean() - slope * x.mean()
    sine = 1 / np.hypot(1, cotangent)
    return np.clip(cotangent * sine, *region.cosine), np.clip(-slope * sine, *region.inverse_range)
