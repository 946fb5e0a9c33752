"""The part of the plane in which paths are drawn and looked for."""

import math
from dataclasses import dataclass
from typing import Self

from nfrx.errors import InputError
from nfrx.model.array import Array
from nfrx.numeric import as_vector


@dataclass(frozen=True)
class Region:
    """Angles from the array axis and ranges from its centre. The range may end at `math.inf`."""

    angle_deg: tuple[float, float]
    range_m: tuple[float, float]

    def __post_init__(self) -> None:
        angles, ranges = as_vector(self.angle_deg, "angle_deg"), as_vector(self.range_m, "range_m")
        if len(angles) != 2 or not 0 <= angles[0] < angles[1] <= 180:
            raise InputError(
                f"region.angle_deg must be [low, high] within 0 to 180, not {angles.tolist()}; "
                "angles are from the array axis, so 90 is broadside"
            )
        if len(ranges) != 2 or not 0 < ranges[0] <= ranges[1]:
            raise InputError(
                f"region.range_m must be [near, far] with 0 < near ≤ far, not {ranges.tolist()}"
            )
        object.__setattr__(self, "angle_deg", tuple(angles.tolist()))
        object.__setattr__(self, "range_m", tuple(ranges.tolist()))

    @classmethod
    def of_paper(cls, array: Array) -> Self:
        """20° to 60°, and 0.05 to 1 Rayleigh distances."""
        return cls((20, 60), (0.05 * array.rayleigh_distance_m, array.rayleigh_distance_m))

    @classmethod
    def whole_view(cls, array: Array) -> Self:
        """Every angle, from one aperture out to infinity."""
        return cls((0, 180), (array.aperture_m, math.inf))

    @property
    def cosine(self) -> tuple[float, float]:
        """The least and greatest c = cos θ."""
        return math.cos(math.radians(self.angle_deg[1])), math.cos(math.radians(self.angle_deg[0]))

    @property
    def inverse_range(self) -> tuple[float, float]:
        """The least and greatest u = 1/r."""
        return 1 / self.range_m[1], 1 / self.range_m[0]
