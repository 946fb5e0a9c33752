"""Emulated scenes: where the paths are, and what the array receives from them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, lru_cache
from statistics import NormalDist
from typing import Literal, NamedTuple, cast

import numpy as np
from numpy.random import PCG64, Generator, default_rng

from nfrx.errors import InputError
from nfrx.fit import points_of
from nfrx.model.array import Array, WaveModel
from nfrx.model.points import directions
from nfrx.model.region import Region
from nfrx.numeric import Complex, Real

Pilots = Literal["gaussian", "qpsk"]


class Scene(NamedTuple):
    """d paths, each with a place and a power per element, as a Fit has them."""

    angle_deg: Real
    range_m: Real
    power: Real
    azimuth_deg: Real | None = None
    elevation_deg: Real | None = None
    delay_s: Real | None = None
    doppler_per_slot: Real | None = None

    @classmethod
    def at(cls, array: Array, points: Real, power: Real) -> "Scene":
        """The paths at these points (d×3), as the array reports them."""
        azimuth_deg, range_m = np.degrees(points[:, 0]), np.divide(1, points[:, 2].clip(1e-300))
        range_m[range_m > 1e299] = math.inf
        if array.is_line:
            return cls(azimuth_deg, range_m, power)
        angle_deg = np.degrees(np.arccos(directions(points)[:, 0]))
        return cls(angle_deg, range_m, power, azimuth_deg, np.degrees(points[:, 1]))

    @classmethod
    def stacked(cls, scenes: Sequence["Scene"]) -> "Scene":
        """Of S scenes that have as many paths: each field is S×d."""
        fields = zip(*scenes, strict=True)
        return cls._make(None if each[0] is None else np.array(each) for each in fields)


def path_powers(paths: int, relative_db: Sequence[float] | None = None) -> Real:
    """Powers that add up to 1: equal, or in the given proportions."""
    if relative_db is not None and len(relative_db) != paths:
        raise InputError(f"path_power_db needs one value for each of the {paths} paths")
    power = 10 ** (np.array(relative_db or [0.0] * paths) / 10)
    return np.asarray(power / power.sum())


def draw_scene(rng: Generator, array: Array, region: Region, power: Real) -> Scene:
    """Paths uniform in angle and range, or in 1/r where the region has no far edge."""
    return _place(array, region, rng.random((3 - array.is_line, len(power))), power)


def _place(array: Array, region: Region, fractions: Real, power: Real) -> Scene:
    """Paths at the given fractions of the region's width, depth and, off a line, height."""
    near, far = region.range_m or (array.aperture_m, math.inf)
    if math.isinf(far):
        range_m = near / np.maximum(1 - fractions[1], 1e-12)
    else:
        range_m = near + (far - near) * fractions[1]
    if region.angle_deg:
        low, high = region.angle_deg
        return Scene(low + (high - low) * fractions[0], range_m, power)
    bounds = region.bounds(array)
    angles = bounds[:2, :1] + np.ptp(bounds[:2], axis=1, keepdims=True) * fractions[::2]
    return Scene.at(array, np.column_stack([*angles, 1 / range_m]), power)


@dataclass(frozen=True)
class MovingScene:
    """Paths that drift steadily and turn back at the region's edges.

    With `lifetime_slots`, each path is absent for a while between lives of about that length, and
    is born somewhere new. The scene is a function of the slot number, so slots may be skipped.
    """

    array: Array
    region: Region
    power: Real
    seed: int
    drift_deg: float = 0.02
    lifetime_slots: int | None = None
    max_delay_s: float | None = None  # gives each path a delay
    ahead_deg: float = 0.0  # that every path has drifted besides

    def at(self, slot: int) -> Scene:
        """The paths that are alive in this slot."""
        start, end = self.region.angle_deg or self.region.azimuth_deg or (0, 0)
        span_deg = (end - start) % 360 or 360
        alive, places, delays = [], [], []
        for path in range(len(self.power)):
            life, age = 0, float(slot)
            if self.lifetime_slots:
                period = 1.25 * self.lifetime_slots
                life = int(slot / period + path / len(self.power))
                age = slot + (path / len(self.power) - life) * period
            across, outward, side, climb, span, height, delay = _birth(self.seed, path, life)
            if not self.lifetime_slots or age < self.lifetime_slots * (0.85 + 0.3 * span):
                alive.append(path)
                delays.append(delay)
                travel = (self.drift_deg * age + self.ahead_deg) / span_deg
                across += travel * math.copysign(1, side - 0.5)
                places.append((across, outward + (climb - 0.5) * travel, height))
        folded = 1 - np.abs(np.reshape(places, (-1, 3)) % 2 - 1)
        scene = _place(self.array, self.region, folded.T, self.power[alive])
        if self.max_delay_s is None:
            return scene
        return scene._replace(delay_s=self.max_delay_s * np.array(delays))


@lru_cache(maxsize=1024)
def _birth(seed: int, path: int, life: int) -> list[float]:
    drawn: list[float] = default_rng([seed, path, life, 1]).random(7).tolist()
    return drawn


def symbols(
    rng: Generator,
    phases: Real,
    snapshots: int,
    pilots: Pilots = "gaussian",
    correlation: float = 0.0,
) -> Complex:
    """S (d×N). Any two rows correlate by `correlation`, with the given phases (d) between them."""
    own = _pilots(rng, (len(phases), snapshots), pilots)
    if not correlation:
        return own
    echoes = np.exp(1j * phases)[:, None] * _pilots(rng, (1, snapshots), pilots)
    return np.asarray(math.sqrt(1 - correlation) * own + math.sqrt(correlation) * echoes)


def channel_of(
    array: Array,
    scene: Scene,
    signals: Complex,
    model: WaveModel = "exact",
    offset_hz: Real | None = None,
) -> Complex:
    """H = A·S (M×N, complex64), or a stack of them for stacked scenes and signals.

    With `offset_hz`, each column has its own wavelength.
    """
    points, signals = points_of(scene), signals * np.sqrt(scene.power)[..., None]
    if offset_hz is None:
        return array.at(points, model=model).astype(np.complex64) @ signals.astype(np.complex64)
    channel = np.empty((*points.shape[:-2], array.elements, len(offset_hz)), np.complex64)
    for slot in np.ndindex(points.shape[:-2]):
        channel[slot] = array.over_tones(points[slot], offset_hz, signals[slot].T, model)
    return channel


def with_noise(
    rng: Generator, array: Array, channel: Complex, noise_power: float, slots_before: int = 0
) -> Complex:
    """X = H + noise, coloured as the array's calibration has it; or a stack of consecutive slots.

    Each slot takes as many random bits, so its noise is the same in whichever stack it comes.
    """
    *slots, elements, columns = channel.shape
    bits, words = cast(PCG64, rng.bit_generator), math.ceil(elements * columns / 2)
    codes = bits.advance(slots_before * words).random_raw((*slots, words)).view(np.uint16)
    parts = _quantiles().take(codes[..., : 2 * elements * columns], mode="wrap")
    parts *= np.float32(math.sqrt(noise_power / 2))
    noise = parts.view(np.complex64).reshape(channel.shape)
    if array.noise_covariance is not None:
        noise = (np.linalg.cholesky(array.noise_covariance) @ noise).astype(np.complex64)
    noise += channel
    return noise


@cache
def _quantiles() -> Real:
    """2¹⁶ equally likely values of a Gaussian, out to 4.3 deviations, with a variance of 1.

    Drawing from them is four times as fast as Box and Muller's method.
    """
    lower = np.array(list(map(NormalDist().inv_cdf, (np.arange(0.5, 2**15) / 2**16).tolist())))
    return np.array(np.append(lower, -lower) / np.sqrt(np.mean(lower**2)), np.float32)


def _pilots(rng: Generator, shape: tuple[int, int], pilots: Pilots) -> Complex:
    if pilots == "qpsk":
        return np.exp(0.5j * np.pi * (rng.integers(4, size=shape) + 0.5))
    return gaussian(rng, *shape)


def gaussian(rng: Generator, rows: int, columns: int) -> Complex:
    """Circular, and of unit power."""
    return rng.normal(0, math.sqrt(0.5), (rows, 2 * columns)).view(np.complex128)
