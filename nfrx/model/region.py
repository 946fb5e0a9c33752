"""The part of space in which paths are drawn and looked for."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from nfrx.errors import InputError
from nfrx.model.array import Array
from nfrx.model.points import directions
from nfrx.numeric import Real, as_vector

Span = tuple[float, float]

# The azimuths and elevations in front of an array, by the way that it faces.
_FRONTS: dict[tuple[float, ...], tuple[Span, Span]] = {
    (1, 0, 0): ((-90, 90), (-90, 90)),
    (0, 1, 0): ((0, 180), (-90, 90)),
    (0, 0, 1): ((-180, 180), (0, 90)),
}
_ALL_ROUND: tuple[Span, Span] = (-180, 180), (-90, 90)


@dataclass(frozen=True)
class Region:
    """Directions, and ranges from the array's centre. What is left out is all that it can see.

    A line takes `angle_deg`, from its axis. Any other array takes `azimuth_deg`, which may wrap
    as (330, 30) does, and `elevation_deg`. Equal bounds pin these or the range, which may end at
    `math.inf`.
    """

    angle_deg: Span | None = None
    range_m: Span | None = None
    azimuth_deg: Span | None = None
    elevation_deg: Span | None = None

    def __post_init__(self) -> None:
        rules: dict[str, tuple[Callable[[float, float], bool], str, str]] = {
            "angle_deg": (
                lambda low, high: 0 <= low < high <= 180,
                "[low, high] within 0 to 180",
                "; angles are from the array axis, so 90 is broadside",
            ),
            "range_m": (lambda near, far: 0 < near <= far, "[near, far] with 0 < near ≤ far", ""),
            "azimuth_deg": (
                lambda start, end: max(abs(start), abs(end - start)) <= 360,
                "[from, to], at most 360 apart",
                "",
            ),
            "elevation_deg": (
                lambda low, high: -90 <= low <= high <= 90,
                "[low, high] within -90 to 90",
                "",
            ),
        }
        for name, (holds, wanted, advice) in rules.items():
            if (given := getattr(self, name)) is not None:
                span = as_vector(given, name).tolist()
                if len(span) != 2 or np.isnan(span).any() or not holds(*span):
                    raise InputError(f"region.{name} must be {wanted}, not {span}{advice}")
                object.__setattr__(self, name, tuple(span))

    @classmethod
    def whole_view(cls, array: Array) -> Self:
        """Every direction that the array faces, from one aperture out to infinity."""
        ranges = array.aperture_m, math.inf
        if array.is_line:
            return cls((0, 180), ranges)
        return cls(None, ranges, *_FRONTS.get(tuple(array.normal.tolist()), _ALL_ROUND))

    @classmethod
    def of_paper(cls, array: Array) -> Self:
        """20° to 60°, and 0.05 to 1 Rayleigh distances. Off a line, the middle of the view."""
        near_m, far_m = 0.05 * array.rayleigh_distance_m, array.rayleigh_distance_m
        if array.is_line:
            return cls((20, 60), (near_m, far_m))
        (start, end), (low, high) = _FRONTS.get(tuple(array.normal.tolist()), _ALL_ROUND)
        margin, near_m = 30 * (end - start < 360), max(near_m, array.aperture_m)
        ranges = near_m, max(far_m, 10 * near_m)
        return cls(None, ranges, (start + margin, end - margin), (low / 3, high / 3))

    def within(self, default: Self) -> Self:
        """This region, with `default` for what it leaves out."""
        return replace(default, **{key: span for key, span in vars(self).items() if span})

    def bounds(self, array: Array) -> Real:
        """The least and greatest azimuth, elevation and 1/r (3×2), as points have them."""
        if array.is_line and (self.azimuth_deg or self.elevation_deg):
            raise InputError(
                "a line cannot tell azimuth from elevation, only the angle from its axis; give "
                "region.angle_deg in their place"
            )
        if not array.is_line and self.angle_deg:
            raise InputError(
                "region.angle_deg is for a line, and this array is none; give region.azimuth_deg "
                "and region.elevation_deg in its place"
            )
        whole = self.within(self.whole_view(array))
        start, end = whole.azimuth_deg or whole.angle_deg or (0, 180)
        angles = np.radians([(start, end + 360 * (end < start)), whole.elevation_deg or (0, 0)])
        return np.array([*angles, whole.inverse_range])

    def facing(self, array: Array) -> Real:
        """The normal of a flat array, on the side where this region lies; zero if on neither."""
        bounds, normal = self.bounds(array), array.normal
        grid = np.stack(
            np.meshgrid(*np.linspace(bounds[:2, 0], bounds[:2, 1], 91).T), axis=-1
        ).reshape(-1, 2)
        height = directions(grid) @ normal
        if height.min() > -0.01 or height.max() < 0.01:
            return normal if height.min() > -0.01 else -normal
        if not _holds(bounds, directions(grid) - 2 * np.outer(height, normal))[height > 0.01].any():
            return np.zeros(3)
        if tuple(normal.tolist()) not in _FRONTS:
            return normal  # no bounds could keep to one side of a tilted array, so it keeps itself
        front = self.whole_view(array)
        raise InputError(
            "the region lies on both sides of this flat array, which cannot tell front from "
            "back; keep region.azimuth_deg and region.elevation_deg to one side, such as "
            f"{list(front.azimuth_deg or ())} and {list(front.elevation_deg or ())}"
        )

    @property
    def line_deg(self) -> Span:
        """On a line, the least and greatest angle."""
        return self.angle_deg or (0, 180)

    @property
    def cosine(self) -> Span:
        """On a line, the least and greatest c = cos θ."""
        low, high = self.line_deg
        return math.cos(math.radians(high)), math.cos(math.radians(low))

    @property
    def inverse_range(self) -> Span:
        """The least and greatest u = 1/r."""
        assert self.range_m is not None
        return 1 / self.range_m[1], 1 / self.range_m[0]


def _holds(bounds: Real, towards: Real) -> Real:
    """Whether each direction (d×3) lies within the bounds."""
    x, y, z = towards.T
    azimuth, elevation = np.arctan2(y, x) - bounds[0, 0] + 1e-9, np.arcsin(z.clip(-1, 1))
    level = (bounds[1, 0] - 1e-9 <= elevation) & (elevation <= bounds[1, 1] + 1e-9)
    return np.asarray(level & (azimuth % math.tau <= np.ptp(bounds[0]) + 2e-9))
