"""The [array] and [region] tables, which several blocks share."""

from dataclasses import replace
from functools import cached_property
from typing import Annotated, Any

from pydantic import Field, PositiveFloat

from nfrx.captures.tables.loading import load_calibration, load_positions
from nfrx.errors import InputError
from nfrx.limits import MAX_ELEMENTS
from nfrx.model.array import SPEED_OF_LIGHT_M_S, Array
from nfrx.model.region import Region
from nfrx.numeric import Real
from nfrx.stream.settings import Shared

DEFAULT_ELEMENTS = 64
MayBeInfinite = Annotated[float, Field(allow_inf_nan=True)]


class ArraySettings(Shared):
    """The antenna array."""

    elements: int | None = Field(
        None, ge=2, le=MAX_ELEMENTS, description="unset, as the capture or positions say, or 64"
    )
    carrier_hz: PositiveFloat | None = Field(None, description="needed unless a capture records it")
    spacing_m: PositiveFloat | None = Field(None, description="unset is half a wavelength")
    speed_m_s: PositiveFloat = Field(SPEED_OF_LIGHT_M_S, description="of the wave")
    positions_m: Any = Field(None, description="of each element along the axis: a list or a file")
    calibration: Any = Field(None, description="a file of gains, a noise covariance, or both")

    @cached_property
    def _positions_m(self) -> Real:
        return load_positions(self.positions_m)

    @cached_property
    def known_elements(self) -> int | None:
        """The number of elements, if these settings give it."""
        if self.positions_m is None:
            return self.elements
        count = len(self._positions_m)
        if self.elements not in (None, count):
            raise InputError(
                f"array.positions_m has {count} positions, but there are {self.elements} "
                "elements; give one position for each"
            )
        return count

    @cached_property
    def built(self) -> Array:
        if self.carrier_hz is None:
            raise InputError(
                "the carrier is unknown, and a guess would give wrong ranges; "
                "add it in Hz, as in --set array.carrier_hz=28e9"
            )
        elements = self.known_elements or DEFAULT_ELEMENTS
        if self.positions_m is None:
            array = Array.ula(elements, self.carrier_hz, self.spacing_m, self.speed_m_s)
        elif self.spacing_m is None:
            array = Array(self._positions_m, self.carrier_hz, self.speed_m_s)
        else:
            raise InputError("array.positions_m and array.spacing_m are both set; keep one")
        if self.calibration is None:
            return array
        gains, noise = load_calibration(self.calibration)
        return replace(array, gains=gains, noise_covariance=noise)


class RegionSettings(Shared):
    """Where paths are looked for, and drawn. The emulator's default is the paper's region."""

    angle_deg: tuple[float, float] | None = Field(
        None, description="from the axis; unset is 0 to 180"
    )
    range_m: tuple[MayBeInfinite, MayBeInfinite] | None = Field(
        None, description="from the centre; unset is one aperture to inf"
    )

    def within(self, default: Region) -> Region:
        return Region(self.angle_deg or default.angle_deg, self.range_m or default.range_m)
