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

_CELLS = np.array(
    [
        cell
        for cell in product(range(-BOUNCES, BOUNCES + 1), repeat=3)
        if sum(map(abs, cell)) <= BOUNCES and cell[1] >= 0
    ]
)


@dataclass(frozen=True)
class Room:
    """The user starts anywhere, and walks in straight lines. Slots may be skipped."""

    array: Array
    sides_m: Real
    step_m: float  # in a slot
    seed: int
    ahead_m: float = 0.0  # that the user has walked besides

    def at(self, slot: int) -> tuple[Scene, Complex]:
        """The paths, with a power of 1 in all, and the phasor of each at the carrier."""
        user_m, step_m = self._user(slot)
        mirror = np.where(_CELLS % 2, -1, 1)
        images_m = (_CELLS + _CELLS % 2 - ARRAY_AT) * self.sides_m + mirror * user_m
        range_m = np.linalg.norm(images_m, axis=1)
        x, y, z = towards = (images_m / range_m[:, None]).T
        if self.array.is_line:
            y, z = np.hypot(y, z), 0 * z
        points = np.column_stack([np.arctan2(y, x), np.arcsin(z), 1 / range_m])
        amplitude = REFLECTION ** np.abs(_CELLS).sum(axis=1) / range_m
        scene = Scene.at(self.array, points, amplitude**2 / (amplitude @ amplitude))._replace(
            delay_s=range_m / self.array.speed_m_s,
            doppler_per_slot=-np.vecdot(towards.T, mirror * step_m) / self.array.wavelength_m,
        )
        return scene, np.sign(amplitude) * np.exp(-1j * self.array.wavenumber_rad_m * range_m)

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
