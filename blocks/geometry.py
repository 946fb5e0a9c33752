"""The [array] and [region] tables, which several blocks share."""

from dataclasses import replace
from functools import cached_property
from typing import Annotated, Any

from pydantic import Field, PositiveFloat, PositiveInt

from nfrx.captures.faults.geometry import first_at_each_place
from nfrx.captures.tables.loading import load_calibration, load_positions
from nfrx.errors import InputError
from nfrx.limits import MAX_ELEMENTS
from nfrx.model.array import SPEED_OF_LIGHT_M_S, Array
from nfrx.model.region import Region
from nfrx.numeric import Amplitude, Real
from nfrx.stream.settings import Shared

DEFAULT_ELEMENTS = 64
MayBeInfinite = Annotated[float, Field(allow_inf_nan=True)]
_CLASHES = [
    ("positions_m", "spacing_m"),
    ("positions_m", "shape"),
    ("positions_m", "radius_m"),
    ("radius_m", "spacing_m"),
    ("radius_m", "shape"),
]


class ArraySettings(Shared):
    """The antenna array: a line, unless shape, radius_m or positions_m says otherwise."""

    elements: int | None = Field(
        None, ge=2, le=MAX_ELEMENTS, description="unset, as the capture or positions say, or 64"
    )
    carrier_hz: PositiveFloat | None = Field(None, description="needed unless a capture records it")
    spacing_m: PositiveFloat | tuple[PositiveFloat, PositiveFloat] | None = Field(
        None, description="unset is half a wavelength; a panel may have [along x, along z]"
    )
    shape: tuple[PositiveInt, PositiveInt] | None = Field(
        None, description="[columns, rows] of a panel in the x–z plane; x runs fastest"
    )
    radius_m: PositiveFloat | None = Field(None, description="of a circle in the x–y plane")
    clockwise: bool | None = Field(
        None, description="a circle's numbering, seen from +z; unset is anticlockwise"
    )
    speed_m_s: PositiveFloat = Field(SPEED_OF_LIGHT_M_S, description="of the wave")
    positions_m: Any = Field(
        None, description="x, or x and y, or x, y and z of each element: a list or a file"
    )
    amplitude: Amplitude | None = Field(
        None, description="spherical falls as 1/r; unset is uniform, or for measured data what fits"
    )
    calibration: Any = Field(None, description="a file of gains, a noise covariance, or both")

    @cached_property
    def points_m(self) -> Real | None:
        if self.positions_m is None:
            return None
        wavelength_m = self.speed_m_s / self.carrier_hz if self.carrier_hz else None
        points_m = load_positions(self.positions_m, wavelength_m, self.elements is not None)
        return self._of_one_polarisation(points_m)

    def _of_one_polarisation(self, points_m: Real) -> Real:
        """A place that is listed several times counts once, if the number of elements says so."""
        first = first_at_each_place(points_m)
        return points_m[first] if len(first) == self.elements else points_m

    @property
    def is_placed(self) -> bool:
        """Whether these settings say how far apart the elements are."""
        return not (self.positions_m is self.spacing_m is self.radius_m is None)

    @cached_property
    def known_elements(self) -> int | None:
        """The number of elements, if these settings give it."""
        if self.positions_m is not None:
            count = len(self._of_one_polarisation(load_positions(self.positions_m, 1.0)))
            said, fix = f"positions_m has {count} positions", "give one position for each"
        elif self.shape is not None:
            count = self.shape[0] * self.shape[1]
            said, fix = f"shape makes {count}", "give [columns, rows] that multiply to that"
        else:
            return self.elements
        if self.elements not in (None, count):
            raise InputError(f"array.{said}, but there are {self.elements} elements; {fix}")
        return count

    @cached_property
    def built(self) -> Array:
        """The array that these settings describe."""
        if self.carrier_hz is None:
            raise InputError(
                "the carrier is unknown, and a guess would give wrong ranges; "
                "add it in Hz, as in --set array.carrier_hz=28e9"
            )
        for one, other in _CLASHES:
            if getattr(self, one) is not None and getattr(self, other) is not None:
                raise InputError(f"array.{one} and array.{other} are both set; keep one")
        elements = self.known_elements or DEFAULT_ELEMENTS
        if self.clockwise and self.radius_m is None:
            raise InputError("array.clockwise is for a circle; set array.radius_m, or unset it")
        if self.points_m is not None:
            array = Array(self.points_m, self.carrier_hz, self.speed_m_s)
        elif self.shape is not None:
            array = Array.upa(*self.shape, self.carrier_hz, self.spacing_m, self.speed_m_s)
        elif self.radius_m is not None:
            array = Array.uca(elements, self.radius_m, self.carrier_hz, self.speed_m_s)
            if self.clockwise:
                array = replace(array, positions_m=array.points_m * [1, -1, 1])
        elif isinstance(self.spacing_m, tuple):
            raise InputError("two spacings are for a panel; set array.shape, or give one spacing")
        else:
            array = Array.ula(elements, self.carrier_hz, self.spacing_m, self.speed_m_s)
        array = array.responding(None, self.amplitude or "uniform")
        if self.calibration is None:
            return array
        gains, noise = load_calibration(self.calibration)
        return replace(array, gains=gains, noise_covariance=noise)


class RegionSettings(Shared):
    """Where paths are looked for, and drawn. The emulator's default is the paper's region."""

    changeable = "angle_deg", "range_m", "azimuth_deg", "elevation_deg"

    angle_deg: tuple[float, float] | None = Field(
        None, description="from a line's axis; unset is 0 to 180"
    )
    range_m: tuple[MayBeInfinite, MayBeInfinite] | None = Field(
        None, description="from the centre; unset is one aperture to inf"
    )
    azimuth_deg: tuple[float, float] | None = Field(
        None, description="off a line: from +x towards +y, and may wrap; unset is the side it faces"
    )
    elevation_deg: tuple[float, float] | None = Field(
        None, description="off a line: above the x–y plane; equal bounds pin it"
    )

    def within(self, default: Region) -> Region:
        """The region that these settings give, with `default` for the rest."""
        return Region(**self.model_dump()).within(default)

    def seen_by(self, array: Array) -> Region:
        """The region that is searched."""
        return self.within(Region.whole_view(array))
