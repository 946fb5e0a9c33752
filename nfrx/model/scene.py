"""Emulated scenes: where the paths are, and what the array receives from them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Literal, NamedTuple

import numpy as np
from numpy.random import Generator, default_rng

from nfrx.errors import InputError
from nfrx.model.array import Array, WaveModel
from nfrx.model.region import Region
from nfrx.numeric import Complex, Real

Pilots = Literal["gaussian", "qpsk"]


class Scene(NamedTuple):
    """d paths, each with an angle, a range and a power per element."""

    angle_deg: Real
    range_m: Real
    power: Real


def path_powers(paths: int, relative_db: Sequence[float] | None = None) -> Real:
    """Powers that add up to 1: equal, or in the given proportions."""
    if relative_db is not None and len(relative_db) != paths:
        raise InputError(f"path_power_db needs one value for each of the {paths} paths")
    power = 10 ** (np.array(relative_db or [0.0] * paths) / 10)
    return np.asarray(power / power.sum())


def draw_scene(rng: Generator, region: Region, power: Real) -> Scene:
    """Paths uniform in angle and range, or in 1/r where the region has no far edge."""
    across, outward = rng.random((2, len(power)))
    return _place(region, across, outward, power)


def _place(region: Region, across: Real, outward: Real, power: Real) -> Scene:
    """Paths at the given fractions of the region's width and depth."""
    (low, high), (near, far) = region.angle_deg, region.range_m
    if math.isinf(far):
        range_m = near / np.maximum(1 - outward, 1e-12)
    else:
        range_m = near + (far - near) * outward
    return Scene(low + (high - low) * across, range_m, power)


@dataclass(frozen=True)
class MovingScene:
    """Paths that drift steadily and turn back at the region's edges.

    With `lifetime_slots`, each path is absent for a while between lives of about that length, and
    is born somewhere new. The scene is a function of the slot number, so slots may be skipped.
    """

    region: Region
    power: Real
    seed: int
    drift_deg: float = 0.02
    lifetime_slots: int | None = None

    def at(self, slot: int) -> Scene:
        """The paths that are alive in this slot."""
        step = self.drift_deg / (self.region.angle_deg[1] - self.region.angle_deg[0])
        alive, places = [], []
        for path in range(len(self.power)):
            life, age = 0, float(slot)
            if self.lifetime_slots:
                period = 1.25 * self.lifetime_slots
                life = int(slot / period + path / len(self.power))
                age = slot + (path / len(self.power) - life) * period
            across, outward, turn, climb, span = _birth(self.seed, path, life)
            if not self.lifetime_slots or age < self.lifetime_slots * (0.85 + 0.3 * span):
                alive.append(path)
                travel = step * age
                places.append(
                    (across + math.copysign(travel, turn - 0.5), outward + (climb - 0.5) * travel)
                )
        folded = 1 - np.abs(np.reshape(places, (-1, 2)) % 2 - 1)
        return _place(self.region, folded[:, 0], folded[:, 1], self.power[alive])


@lru_cache(maxsize=1024)
def _birth(seed: int, path: int, life: int) -> list[float]:
    drawn: list[float] = default_rng([seed, path, life, 1]).random(5).tolist()
    return drawn


def observe(
    rng: Generator,
    array: Array,
    scene: Scene,
    snapshots: int,
    noise_power: float,
    pilots: Pilots = "gaussian",
    model: WaveModel = "exact",
    correlation: float = 0.0,
) -> tuple[Complex, Complex]:
    """The channel H = A·S and the samples X = H + noise, both M×N complex64.

    Any two rows of S have a correlation coefficient of magnitude `correlation`.
    """
    paths = len(scene.power)
    symbols = _pilots(rng, (paths, snapshots), pilots)
    if correlation:
        echoes = np.exp(2j * np.pi * rng.random((paths, 1))) * _pilots(rng, (1, snapshots), pilots)
        symbols = math.sqrt(1 - correlation) * symbols + math.sqrt(correlation) * echoes
    steering = array.response(np.cos(np.radians(scene.angle_deg)), 1 / scene.range_m, model)
    channel = (
        (steering * np.sqrt(scene.power)).astype(np.complex64).dot(symbols.astype(np.complex64))
    )
    noise = _noise(rng, (array.elements, snapshots), float(noise_power))
    if array.noise_covariance is not None:
        noise = (np.linalg.cholesky(array.noise_covariance) @ noise).astype(np.complex64)
    return channel, channel + noise


def _pilots(rng: Generator, shape: tuple[int, int], pilots: Pilots) -> Complex:
    if pilots == "qpsk":
        return np.exp(0.5j * np.pi * (rng.integers(4, size=shape) + 0.5))
    return rng.normal(0, math.sqrt(0.5), (shape[0], 2 * shape[1])).view(np.complex128)


def _noise(rng: Generator, shape: tuple[int, int], power: float) -> Complex:
    """Box and Muller's method, which vectorises, and so is twice as fast as standard_normal."""
    share, turns = rng.random((2, *shape), dtype=np.float32)
    radius, phase = np.sqrt(np.log(1 - share) * -power), turns * (2 * math.pi)
    values = np.empty(shape, np.complex64)
    values.real, values.imag = radius * np.cos(phase), radius * np.sin(phase)
    return values
