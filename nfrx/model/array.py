"""The geometry of a linear array, and its response to a point source."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Literal, Self

import numpy as np
from numpy.typing import ArrayLike

from nfrx.errors import InputError, unknown
from nfrx.limits import MAX_ELEMENTS
from nfrx.numeric import Complex, Real, as_vector

SPEED_OF_LIGHT_M_S = 299_792_458.0
WaveModel = Literal["exact", "fresnel"]


@dataclass(frozen=True, eq=False)
class Array:
    """M elements on a line, at any spacing and in any order.

    Positions are shifted so that 0 is midway between the outermost elements. `gains` (M) multiply
    the steering vector, and `noise_covariance` (M×M, or K×K at the chains) colours the noise.
    """

    positions_m: Real
    carrier_hz: float
    speed_m_s: float = SPEED_OF_LIGHT_M_S
    gains: Complex | None = None
    noise_covariance: Complex | None = None

    def __post_init__(self) -> None:
        _require_positive(carrier_hz=self.carrier_hz, speed_m_s=self.speed_m_s)
        x = as_vector(self.positions_m, "positions_m")
        _require_elements(len(x))
        if not np.isfinite(x).all() or x.min() == x.max():
            raise InputError("positions_m must be finite, and not all the same")
        if self.gains is not None and np.shape(self.gains) != x.shape:
            raise InputError(
                f"the calibration has {np.size(self.gains)} gains, but the array has "
                f"{len(x)} elements; use one that was made for this array"
            )
        object.__setattr__(self, "positions_m", x - (x.min() + x.max()) / 2)

    @classmethod
    def ula(
        cls,
        elements: int,
        carrier_hz: float,
        spacing_m: float | None = None,
        speed_m_s: float = SPEED_OF_LIGHT_M_S,
    ) -> Self:
        """A uniform linear array, at half a wavelength unless `spacing_m` is given."""
        _require_elements(elements)
        _require_positive(carrier_hz=carrier_hz, speed_m_s=speed_m_s)
        if spacing_m is None:
            spacing_m = speed_m_s / carrier_hz / 2
        _require_positive(spacing_m=spacing_m)
        return cls((np.arange(elements) - (elements - 1) / 2) * spacing_m, carrier_hz, speed_m_s)

    @property
    def elements(self) -> int:
        return len(self.positions_m)

    @property
    def wavelength_m(self) -> float:
        return self.speed_m_s / self.carrier_hz

    @cached_property
    def wavenumber_rad_m(self) -> float:
        return 2 * math.pi / self.wavelength_m

    @cached_property
    def aperture_m(self) -> float:
        return float(np.ptp(self.positions_m))

    @property
    def beamwidth(self) -> float:
        """From a beam's peak to its first null, in cos θ: 2/M at half-wavelength spacing."""
        return self.wavelength_m / self.aperture_m * (1 - 1 / self.elements)

    @property
    def rayleigh_distance_m(self) -> float:
        """2D²/λ, for an aperture D."""
        return 2 * self.aperture_m**2 / self.wavelength_m

    def ebrd_m(self, angle_deg: ArrayLike) -> Real:
        """The effective beamfocused Rayleigh distance, r_RD·sin²θ/10 (Hussain et al., 2025)."""
        return np.asarray(self.rayleigh_distance_m / 10 * np.sin(np.radians(angle_deg)) ** 2)

    def steering(
        self, angle_deg: ArrayLike, range_m: ArrayLike, model: WaveModel = "exact"
    ) -> Complex:
        """Steering vectors (M×d): a = g·exp(−j·2π·(distance to the element − r)/λ).

        Angles are from the array axis, ranges from its centre; `math.inf` is the far field.
        """
        angles, ranges = as_vector(angle_deg, "angle_deg"), as_vector(range_m, "range_m")
        if len(angles) != len(ranges) and 1 not in (len(angles), len(ranges)):
            raise InputError(f"{len(angles)} angles but {len(ranges)} ranges; give one of each")
        if not (np.isfinite(angles).all() and (ranges > 0).all()):
            raise InputError("angle_deg must be finite and range_m positive, with no NaN")
        return self.response(np.cos(np.radians(angles)), 1 / ranges, model)

    def response(self, c: Real, u: Real | float, model: WaveModel = "exact") -> Complex:
        """Steering vectors (M×d) at c = cos θ and u = 1/r, unchecked."""
        # Elements go along the last axis, where NumPy's inner loop is.
        x, c, u = self.positions_m, c[:, None], np.asarray(u)[..., None]
        if model == "exact":
            lead = x * (x * u - 2.0 * c)  # this form stays exact as u → 0
            extra_m = lead / (1.0 + np.sqrt(np.abs(1.0 + u * lead)))
        elif model == "fresnel":
            extra_m = x * (x * (u * (1 - c**2) / 2) - c)
        else:
            raise unknown("wave model", model, ["exact", "fresnel"])
        vectors: Complex = np.exp(extra_m * (-1j * self.wavenumber_rad_m))
        return (vectors if self.gains is None else vectors * self.gains).T

    def phase_slopes(self, c: Real, u: Real, model: WaveModel = "exact") -> tuple[Real, Real]:
        """The derivatives of the response's phase by c and by u, each M×d."""
        x, k = self.positions_m[:, None], self.wavenumber_rad_m
        if model == "fresnel":
            return k * x * (1 + x * u * c), -k * x**2 * (1 - c**2) / 2
        ratio = np.sqrt(np.abs(1 + u * x * (x * u - 2 * c))) + 1e-12  # distance / r
        return k * x / ratio, -k * x**2 * (1 - c**2) / (ratio * (ratio + 1 - x * u * c))


def _require_positive(**values: float) -> None:
    for name, value in values.items():
        if not 0 < value < math.inf:
            raise InputError(f"{name} must be positive and finite, not {value}")


def _require_elements(count: int) -> None:
    if not 2 <= count <= MAX_ELEMENTS or count != int(count):
        raise InputError(f"an array has 2 to {MAX_ELEMENTS:,} elements, not {count}")
