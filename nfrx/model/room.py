"""A user who walks through a box-shaped room, and its echoes by image sources.

The method is Allen and Berkley's (1979). The array's centre is the origin, on the wall y = 0. It
hears nothing from behind that wall.
"""

import math
from dataclasses import dataclass
from itertools import product

import numpy as np
from numpy.random import default_rng

from nfrx.model.array import Array
from nfrx.model.scene import Scene
from nfrx.numeric import Complex, Real

REFLECTION = -0.4  # in amplitude: (1 − √ε)/(1 + √ε) for concrete, whose ε is about 5.3
BOUNCES = 2
ARRAY_AT = 0.45, 0.0, 0.7  # of the room's sides; off the middle, so that no two echoes coincide
USER_HEIGHT = 0.4  # of the room's
MARGIN = 0.2  # of each side: the user turns back this far from a wall
STOP_EVERY_S = 2.0

_CELLS = np.array(
    [
        cell
        for cell in product(range(-BOUNCES, BOUNCES + 1), repeat=3)
        if sum(map(abs, cell)) <= BOUNCES and cell[1] >= 0
    ]
)


def echoes(array: Array, sides_m: Real, user_m: Real, step_m: Real) -> tuple[Scene, Complex]:
    """The paths of a user at this place from the room's corner, who takes this step in a slot.

    They have a power of 1 in all. Beside them is the phasor of each at the carrier.
    """
    mirror = np.where(_CELLS % 2, -1, 1)
    images_m = (_CELLS + _CELLS % 2 - ARRAY_AT) * sides_m + mirror * user_m
    range_m = np.linalg.norm(images_m, axis=1)
    x, y, z = towards = (images_m / range_m[:, None]).T
    if array.is_line:
        y, z = np.hypot(y, z), 0 * z
    points = np.column_stack([np.arctan2(y, x), np.arcsin(z), 1 / range_m])
    amplitude = REFLECTION ** np.abs(_CELLS).sum(axis=1) / range_m
    scene = Scene.at(array, points, amplitude**2 / (amplitude @ amplitude))._replace(
        delay_s=range_m / array.speed_m_s,
        doppler_per_slot=-np.vecdot(towards.T, mirror * step_m) / array.wavelength_m,
    )
    return scene, np.sign(amplitude) * np.exp(-1j * array.wavenumber_rad_m * range_m)


@dataclass(frozen=True)
class Room:
    """The user starts anywhere, and walks in straight lines. Slots may be skipped."""

    array: Array
    sides_m: Real
    step_m: float  # in a slot
    seed: int
    ahead_m: float = 0.0  # that the user has walked besides

    def at(self, slot: int) -> tuple[Scene, Complex]:
        return echoes(self.array, self.sides_m, *self._user(slot))

    def _user(self, slot: int) -> tuple[Real, Real]:
        """Its place from the room's corner, and its step in this slot."""
        *start, heading = default_rng([self.seed, 2]).random(3)
        ahead = np.array([math.cos(math.tau * heading), math.sin(math.tau * heading)])
        step_m, walked_m = self.step_m * ahead, (slot * self.step_m + self.ahead_m) * ahead
        floor_m = (1 - 2 * MARGIN) * self.sides_m[:2]
        unfolded = (start + walked_m / floor_m) % 2
        place_m = MARGIN * self.sides_m[:2] + floor_m * (1 - np.abs(unfolded - 1))
        step_m = np.where(unfolded < 1, step_m, -step_m)
        return np.append(place_m, USER_HEIGHT * self.sides_m[2]), np.append(step_m, 0)


@dataclass(frozen=True)
class Stroll:
    """A user who goes round an ellipse near the array, and slows to a stop every two seconds."""

    sides_m: Real
    speed_m_s: float  # the greatest
    interval_s: float
    seed: tuple[int, int]

    def at(self, slot: int) -> tuple[Real, Real]:
        """Its place from the room's corner, and its step in this slot."""
        place_m = self._place_m(slot * self.interval_s)
        return place_m, self._place_m((slot + 1) * self.interval_s) - place_m

    def _place_m(self, time_s: float) -> Real:
        across, deep, start, stop = default_rng([*self.seed, 3]).random(4)
        beat_rad_s = math.tau / STOP_EVERY_S
        slowing_s = math.sin(beat_rad_s * time_s + math.tau * stop) / beat_rad_s
        radii_m = MARGIN / 2 * self.sides_m[:2]
        angle = math.tau * start + self.speed_m_s / 2 * (time_s - slowing_s) / radii_m.max()
        centre_m = (
            1.5 * MARGIN + np.array([across * (1 - 3 * MARGIN), deep * MARGIN / 2])
        ) * self.sides_m[:2]
        place_m = centre_m + radii_m * [math.cos(angle), math.sin(angle)]
        return np.append(place_m, USER_HEIGHT * self.sides_m[2])
