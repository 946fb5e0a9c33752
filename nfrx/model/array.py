"""The geometry of an array, and its response to a point source."""

import math
from collections.abc import Callable
from copy import copy
from dataclasses import dataclass
from functools import cached_property
from typing import Literal, Self, get_args

import numpy as np
from numpy.typing import ArrayLike

from nfrx.errors import InputError, unknown
from nfrx.fit import Fit
from nfrx.limits import MAX_ELEMENTS
from nfrx.model.interpolation import exact_nodes
from nfrx.model.points import INVERSE_RANGE, as_points, directions, tangents
from nfrx.model.response import fresnel, spherical, spreading
from nfrx.numeric import Amplitude, Complex, Real

SPEED_OF_LIGHT_M_S = 299_792_458.0
WaveModel = Literal["exact", "fresnel"]
_WAVEFRONTS = {"exact": spherical, "fresnel": fresnel}
_FLAT_WAVELENGTHS = 1 / 8  # an array that is thinner than this along an axis cannot use it


@dataclass(frozen=True, eq=False, init=False)
class Array:
    """M elements anywhere in space, in any order: `positions_m` is M, M×2 (x, y) or M×3.

    Elements on a line are kept as their M places along it, with 0 midway between the outermost.
    Others are kept as M×3, with 0 at their mean. `gains` (M) multiply the steering vector, and
    `noise_covariance` (M×M, or K×K at the chains) colours the noise. A wave is equally strong at
    every element, unless `amplitude` is "spherical": it then falls as 1/distance.
    """

    positions_m: Real
    carrier_hz: float
    speed_m_s: float
    gains: Complex | None
    noise_covariance: Complex | None
    amplitude: Amplitude

    def __init__(
        self,
        positions_m: ArrayLike,
        carrier_hz: float,
        speed_m_s: float = SPEED_OF_LIGHT_M_S,
        gains: Complex | None = None,
        noise_covariance: Complex | None = None,
        amplitude: Amplitude = "uniform",
    ) -> None:
        if amplitude not in get_args(Amplitude):
            raise unknown("amplitude", amplitude, get_args(Amplitude))
        _require_positive(carrier_hz=carrier_hz, speed_m_s=speed_m_s)
        centred = _centred(positions_m, speed_m_s / carrier_hz)
        if gains is not None and np.shape(gains) != centred.shape[:1]:
            raise InputError(
                f"the calibration has {np.size(gains)} gains, but the array has "
                f"{len(centred)} elements; use one that was made for this array"
            )
        # An array is frozen, so that what is cached from these stays true.
        vars(self).update(positions_m=centred, carrier_hz=carrier_hz, speed_m_s=speed_m_s)
        vars(self).update(gains=gains, noise_covariance=noise_covariance, amplitude=amplitude)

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
        step_m = _spacing_m(carrier_hz, spacing_m, speed_m_s)
        return cls((np.arange(elements) - (elements - 1) / 2) * step_m, carrier_hz, speed_m_s)

    @classmethod
    def upa(
        cls,
        columns: int,
        rows: int,
        carrier_hz: float,
        spacing_m: float | tuple[float, float] | None = None,
        speed_m_s: float = SPEED_OF_LIGHT_M_S,
    ) -> Self:
        """A panel that faces +y, with columns along x and rows along z. x runs fastest.

        `spacing_m` may be one along x and one along z.
        """
        if not all(count >= 1 and count == int(count) for count in (columns, rows)):
            raise InputError(f"a panel has whole columns and rows, not {columns} and {rows}")
        _require_elements(columns * rows)
        z, x = np.divmod(np.arange(columns * rows), columns)
        given = spacing_m if isinstance(spacing_m, tuple | list) else (spacing_m, spacing_m)
        dx_m, dz_m = (_spacing_m(carrier_hz, each, speed_m_s) for each in given)
        return cls(np.transpose([x * dx_m, 0 * x, z * dz_m]), carrier_hz, speed_m_s)

    @classmethod
    def uca(
        cls,
        elements: int,
        radius_m: float,
        carrier_hz: float,
        speed_m_s: float = SPEED_OF_LIGHT_M_S,
    ) -> Self:
        """A circle in the x–y plane. Element 0 is on +x, and the rest follow towards +y."""
        _require_elements(elements)
        _require_positive(radius_m=radius_m)
        azimuth = 2 * np.pi * np.arange(elements) / elements
        return cls(
            radius_m * np.transpose([np.cos(azimuth), np.sin(azimuth)]), carrier_hz, speed_m_s
        )

    def responding(self, gains: Complex | None, amplitude: Amplitude) -> Self:
        """The same geometry, with all that is cached of it, and another response."""
        if gains is self.gains and amplitude == self.amplitude:
            return self
        other = copy(self)
        vars(other).update(gains=gains, amplitude=amplitude, elements_m=self.elements_m)
        return other

    @property
    def elements(self) -> int:
        return len(self.positions_m)

    @property
    def is_line(self) -> bool:
        return self.positions_m.ndim == 1

    @cached_property
    def points_m(self) -> Real:
        """The elements in space (M×3). A line lies along x."""
        return np.outer(self.positions_m, [1, 0, 0]) if self.is_line else self.positions_m

    @cached_property
    def normal(self) -> Real:
        """The side that a flat array faces, as a unit vector; zero for an array with depth."""
        if self.is_line:
            return np.array([0.0, 1.0, 0.0])
        thinnest = np.linalg.eigh(self.points_m.T @ self.points_m)[1][:, 0]
        largest = np.abs(thinnest).argmax()
        for normal in (np.eye(3)[largest], thinnest * np.sign(thinnest[largest])):
            if np.ptp(self.points_m @ normal) < _FLAT_WAVELENGTHS * self.wavelength_m / 4:
                return np.asarray(normal)
        return np.zeros(3)

    @cached_property
    def beamspace_rad(self) -> Real:
        """A matrix S (3×3). Two directions that differ by Δc differ in phase by |S·Δc|, as RMS."""
        values, axes = np.linalg.eigh(self.points_m.T @ self.points_m / self.elements)
        return np.asarray(self.wavenumber_rad_m * (axes * np.sqrt(np.abs(values))).T[::-1].copy())

    @property
    def wavelength_m(self) -> float:
        return self.speed_m_s / self.carrier_hz

    @cached_property
    def wavenumber_rad_m(self) -> float:
        return 2 * math.pi / self.wavelength_m

    @cached_property
    def aperture_m(self) -> float:
        """The greatest distance between two elements."""
        if self.is_line:
            return float(np.ptp(self.positions_m))
        return max(float(np.linalg.norm(self.points_m - x, axis=1).max()) for x in self.points_m)

    @cached_property
    def is_sparse(self) -> bool:
        """Whether a typical element is more than half a wavelength from its nearest neighbour."""
        x = self.points_m
        apart_m = np.linalg.norm(x[:: len(x) // 64 + 1, None] - x, axis=2)
        return bool(np.median(np.partition(apart_m, 1)[:, 1]) > 0.505 * self.wavelength_m)

    @property
    def beamwidth(self) -> float:
        """On a line, from a beam's peak to its first null in cos θ: 2/M at half a wavelength."""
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

        Angles are from a line's axis, or else from +x in the x–y plane. Ranges are from the
        centre, and `math.inf` is the far field.
        """
        return self.at(as_points(angle_deg, 0, range_m), model=model)

    def steering_at(
        self, azimuth_deg: ArrayLike, elevation_deg: ArrayLike, range_m: ArrayLike
    ) -> Complex:
        """As `steering`. Azimuth runs from +x towards +y, and elevation is above that plane."""
        return self.at(as_points(azimuth_deg, elevation_deg, range_m))

    def at(
        self, points: Real, frequency_hz: Real | float | None = None, model: WaveModel = "exact"
    ) -> Complex:
        """Unchecked steering vectors: M×d, or a stack for a stack of points or frequencies."""
        return self.response(directions(points), points[..., INVERSE_RANGE], model, frequency_hz)

    def response(
        self,
        c: Real,
        u: Real | float,
        model: WaveModel = "exact",
        frequency_hz: Real | float | None = None,
    ) -> Complex:
        """As `at`, for u = 1/r and directions c: d×3, or on a line d values of cos θ."""
        geometry = self._geometry(c, u)
        extra_m = _wavefront(model)(*geometry)[0]
        phase = extra_m * -np.asarray(self._wavenumber(frequency_hz))[..., None, None]
        vectors: Complex = np.empty(phase.shape, np.complex128)
        vectors.real, vectors.imag = np.cos(phase), np.sin(phase)  # faster than a complex exp
        if self.amplitude == "spherical":
            vectors *= spreading(*geometry)[0]
        return (vectors if self.gains is None else vectors * self.gains).mT

    def apart_rad(self, points: Real, frequency_hz: float | None = None) -> Real:
        """Between each two points (d×d): the RMS difference of their phases over the elements."""
        extra_m = spherical(*self._geometry(directions(points), points[:, INVERSE_RANGE]))[0]
        extra_m -= extra_m.mean(axis=1, keepdims=True)
        gram = extra_m @ extra_m.T / self.elements
        squares = np.add.outer(gram.diagonal(), gram.diagonal()) - 2 * gram
        return np.asarray(self._wavenumber(frequency_hz) * np.sqrt(squares.clip(0)))

    def over_tones(
        self, points: Real, offset_hz: Real, signals: Complex, model: WaveModel = "exact"
    ) -> Complex:
        """Σₗ a(pointₗ; carrier + fₙ)·signals[n, l] (M×F): each tone at its own wavelength."""
        reach_s = math.sqrt(self.elements_m[3].max()) / self.speed_m_s
        if (nodes := exact_nodes(np.asarray(offset_hz, float).tobytes(), reach_s)) is not None:
            node_hz, share = nodes
            steering = self.at(points, self.carrier_hz + node_hz, model).mT
            shared = (share[:, None] * signals.T).reshape(-1, len(offset_hz))
            return np.asarray(steering.reshape(len(shared), self.elements).T @ shared)
        channel = np.zeros((len(offset_hz), self.elements), np.complex128)
        for path, point in enumerate(points):
            steering = self.at(point[None], self.carrier_hz + offset_hz, model)
            channel += steering[..., 0] * signals[:, [path]]
        return channel.T

    def slopes(
        self, points: Real, frequency_hz: float | None = None, model: WaveModel = "exact"
    ) -> Complex:
        """The derivatives of ln a (3×M×d), along the two tangents and by u."""
        geometry = self._geometry(directions(points), points[:, INVERSE_RANGE])
        of_extra = np.array(_wavefront(model)(*geometry)[1:])
        of_log = -1j * self._wavenumber(frequency_hz) * of_extra
        if self.amplitude == "spherical":
            of_log += spreading(*geometry)[1:]
        by_along, by_u = of_log
        return np.array([*(by_along * (tangents(points) @ self.points_m.T)), by_u]).mT

    def _wavenumber(self, frequency_hz: Real | float | None) -> Real | float:
        if frequency_hz is None:
            return self.wavenumber_rad_m
        return 2 * math.pi * frequency_hz / self.speed_m_s

    def _geometry(self, c: Real, u: Real | float) -> tuple[Real, Real, Real]:
        """The arguments of a response. Elements go last, where NumPy's inner loop is."""
        along_m = c[:, None] * self.positions_m if c.ndim == 1 else c.copy() @ self.elements_m[:3]
        return along_m, self.elements_m[3], np.asarray(u)[..., None]

    @cached_property
    def elements_m(self) -> Real:
        """x, y, z and |x|² of each element (4×M)."""
        return np.array([*self.points_m.T, np.vecdot(self.points_m, self.points_m)])


def as_fitted(array: Array, fit: Fit) -> Array:
    """The array, with what a fit has learnt of it."""
    gains = array.gains if fit.element_gains is None else fit.element_gains
    return array.responding(gains, fit.amplitude or array.amplitude)


def _wavefront(model: WaveModel) -> Callable[[Real, Real, Real], tuple[Real, Real, Real]]:
    if model not in _WAVEFRONTS:
        raise unknown("wave model", model, _WAVEFRONTS)
    return _WAVEFRONTS[model]


def _centred(positions_m: ArrayLike, wavelength_m: float) -> Real:
    x = np.atleast_1d(np.asarray(positions_m))
    if x.dtype.kind not in "fiu" or x.shape[1:] not in ((), (1,), (2,), (3,)):
        raise InputError(
            f"positions_m has shape {x.shape}; give one real number for each element, or a row "
            "of x and y, or of x, y and z"
        )
    _require_elements(len(x))
    x = x.astype(np.float64).reshape(len(x), -1)
    if not np.abs(x).max() < 1e100 or not np.ptp(x, axis=0).any():
        raise InputError("positions_m must be finite, in metres, and not all the same")
    x = np.pad(x, ((0, 0), (0, 3 - x.shape[1])))
    middle, spans = x.mean(axis=0), np.ptp(x, axis=0)
    # Points that are centred stay the same to the last bit, so that a recording replays exactly.
    centred = x - middle * (np.abs(middle) > 1e-12 * spans.max())
    along = x[:, spans.argmax()]
    if np.count_nonzero(spans) > 1:
        axes = np.linalg.eigh(centred.T @ centred)[1]
        extents = np.ptp(centred @ axes, axis=0)
        if extents[:2].max() > min(0.02 * extents[2], _FLAT_WAVELENGTHS * wavelength_m):
            return np.asarray(centred)
        along = x @ axes[:, 2] * np.sign(axes[spans.argmax(), 2])  # along its largest coordinate
    return np.asarray(along - (along.min() + along.max()) / 2)


def _spacing_m(carrier_hz: float, spacing_m: float | None, speed_m_s: float) -> float:
    _require_positive(carrier_hz=carrier_hz, speed_m_s=speed_m_s)
    step_m = speed_m_s / carrier_hz / 2 if spacing_m is None else spacing_m
    _require_positive(spacing_m=step_m)
    return step_m


def _require_positive(**values: float) -> None:
    for name, value in values.items():
        if not 0 < value < math.inf:
            raise InputError(f"{name} must be positive and finite, not {value}")


def _require_elements(count: int) -> None:
    if not 2 <= count <= MAX_ELEMENTS or count != int(count):
        raise InputError(f"an array has 2 to {MAX_ELEMENTS:,} elements, not {count}")
