"""A user's position: the direct path's place, through a Kalman filter that refuses echoes.

The filter's state is the place and the velocity, with white acceleration. On a line it has x and
y, where y is the distance from the array's axis. Off a line it has z too.
"""

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import TypedDict

import numpy as np
from scipy.linalg.lapack import dposv
from scipy.special import chdtri

from nfrx.fit import Fit, points_of
from nfrx.model.array import Array
from nfrx.model.points import directions
from nfrx.numeric import Real
from nfrx.rules import Rules

ACCELERATION_M2_S3 = 2.0  # a walker's speed changes by 1 m/s in half a second
FIRST_SPEED_M_S = 10.0  # the deviation of a new track's velocity, which covers a car in a town
GATE_CHANCE = 1e-4  # that the direct path falls outside the gate
UNTIMED_S = 0.1  # stands for the slots' interval where that is unknown; a walker then goes 15 cm


class Position(TypedDict):
    """In the array's frame, as in the JSON."""

    place_m: list[float]
    covariance_m2: list[list[float]]
    velocity_m_s: list[float] | None
    in_sight: bool


@dataclass
class _Fix:
    """One path's place, in so many axes."""

    towards: Real  # a unit vector in space
    range_m: float
    range_std_m: float
    angles_std_deg: Real  # sideways and upwards
    axes: int

    @property
    def is_bounded(self) -> bool:
        return self.range_std_m < self.range_m < math.inf

    @property
    def place_m(self) -> Real:
        return self.range_m * self.towards[: self.axes]

    @cached_property
    def covariance_m2(self) -> Real:
        x, y, z = self.towards.tolist()
        azimuth, level = math.atan2(y, x), math.hypot(x, y)
        cos, sin = math.cos(azimuth), math.sin(azimuth)
        frame = np.transpose([[x, y, z], [-y, x, 0], [-z * cos, -z * sin, level]])
        sizes_m = [self.range_std_m, *self.range_m * np.radians(self.angles_std_deg)]
        spread = (frame * sizes_m)[: self.axes]
        return np.asarray(spread @ spread.T)


class Locator:
    """Call it with each slot's fit, in order."""

    def __init__(self, array: Array, interval_s: float | None, rules: Rules) -> None:
        self._array, self._interval_s, self._rules = array, interval_s, rules
        self._axes = 2 if array.is_line else 3
        self._gate = float(chdtri(self._axes, GATE_CHANCE))
        self._state: Real | None = None
        self._covariance = np.zeros((2 * self._axes, 2 * self._axes))
        self._slot = self._strangers = 0
        self._last: _Fix | None = None  # that the filter took
        self._in_sight = False
        self._echoes: list[_Fix] = []

    def __call__(self, slot: int, fit: Fit) -> Position | None:
        """None until a direct path with a range has been seen."""
        elapsed_s, self._slot = (slot - self._slot) * (self._interval_s or UNTIMED_S), slot
        self._predict(elapsed_s)
        fixes = self._fixes(fit)
        self._in_sight = bool(fixes) and self._take(fixes, elapsed_s, is_sure=not fit.doubts)
        if self._state is None or self._last is None:
            return None
        # Successive fits share their looks, so their errors do not average away.
        covariance = self._covariance[: self._axes, : self._axes] + self._last.covariance_m2
        return Position(
            place_m=self._state[: self._axes].tolist(),
            covariance_m2=((covariance + covariance.T) / 2).tolist(),
            velocity_m_s=self._state[self._axes :].tolist() if self._interval_s else None,
            in_sight=self._in_sight,
        )

    def _take(self, fixes: list[_Fix], elapsed_s: float, is_sure: bool) -> bool:
        """Whether the first of these is the direct path. The filter then takes it in."""
        first, others = fixes[0], fixes[1:]
        is_as_before = self._last is not None and self._are_alike(first, self._last)
        is_echo = not is_as_before and any(self._are_alike(first, echo) for echo in self._echoes)
        if first.is_bounded and self._state is not None and (self._in_sight or not is_echo):
            is_expected = self._is_expected(first)
            if not is_expected and (is_expected := self._goes_on(first, elapsed_s)):
                self._begin(first)  # the user has turned sharply
            if is_expected:
                self._update(first)
                self._last, self._echoes, self._strangers = first, others, 0
                return True
        if is_echo:
            self._echoes = fixes if is_sure else self._echoes
            return False
        self._strangers += is_sure and first.is_bounded
        if self._strangers < (1 if self._state is None else self._rules.few_slots):
            return False
        self._begin(first)
        self._last, self._echoes, self._strangers = first, others, 0
        return True

    def _fixes(self, fit: Fit) -> list[_Fix]:
        """Of its paths. The earliest strong one comes first, or with no delays the strongest."""
        if not fit.power.any() or fit.angle_std_deg is None or fit.range_std_m is None:
            return []
        is_strong = fit.power >= self._rules.strong * fit.power.max()
        first = -fit.power if fit.delay_s is None else np.where(is_strong, fit.delay_s, math.inf)
        across_deg = fit.angle_std_deg if fit.azimuth_std_deg is None else fit.azimuth_std_deg
        up_deg = np.zeros(len(first)) if fit.elevation_std_deg is None else fit.elevation_std_deg
        along_m = np.where(across_deg + up_deg + fit.range_m < math.inf, fit.range_std_m, math.inf)
        towards, bars_deg = directions(points_of(fit)), np.column_stack([across_deg, up_deg])
        own = [
            _Fix(towards[path], fit.range_m[path], along_m[path], bars_deg[path], self._axes)
            for path in np.argsort(first).tolist()
        ]
        return own + (self._fixes(fit.weak_paths) if fit.weak_paths else [])

    def _are_alike(self, one: _Fix, other: _Fix) -> bool:
        """Whether they lie in one beam, and their ranges agree as far as those are known."""
        apart_rad = math.hypot(*self._array.beamspace_rad @ (one.towards - other.towards))
        bars_m = self._rules.bars * math.hypot(one.range_std_m, other.range_std_m)
        return (
            apart_rad < self._rules.main_lobe_rad and not abs(one.range_m - other.range_m) > bars_m
        )

    def _goes_on(self, fix: _Fix, elapsed_s: float) -> bool:
        """Whether it is the path that the filter took in the slot before."""
        if not (self._in_sight and self._last and self._state is not None):
            return False
        step_m = (np.linalg.norm(self._state[self._axes :]) + FIRST_SPEED_M_S) * elapsed_s
        spread = (
            fix.covariance_m2
            + self._last.covariance_m2
            + step_m**2 / self._gate * np.eye(self._axes)
        )
        return _distance(fix.place_m - self._last.place_m, spread) < self._gate

    def _is_expected(self, fix: _Fix) -> bool:
        assert self._state is not None
        assert self._last is not None
        spread = self._covariance[: self._axes, : self._axes] + fix.covariance_m2
        miss_m = fix.place_m - self._state[: self._axes]
        return _distance(miss_m, spread + self._last.covariance_m2) < self._gate

    def _begin(self, fix: _Fix) -> None:
        self._state = np.append(fix.place_m, np.zeros(self._axes))
        self._covariance = FIRST_SPEED_M_S**2 * np.eye(2 * self._axes)
        self._covariance[: self._axes, : self._axes] = fix.covariance_m2

    def _predict(self, dt: float) -> None:
        if self._state is not None:
            motion, noise = _dynamics(dt, self._axes)
            self._state = motion @ self._state
            self._covariance = motion @ self._covariance @ motion.T + noise

    def _update(self, fix: _Fix) -> None:
        assert self._state is not None
        seen = self._covariance[: self._axes]
        gain = _solved(seen[:, : self._axes] + fix.covariance_m2, seen).T
        self._state = self._state + gain @ (fix.place_m - self._state[: self._axes])
        self._covariance = self._covariance - gain @ seen


@lru_cache(16)
def _dynamics(dt: float, axes: int) -> tuple[Real, Real]:
    """The state's transition over so many seconds, and the covariance that acceleration adds."""
    noise = ACCELERATION_M2_S3 * np.array([[dt**3 / 3, dt**2 / 2], [dt**2 / 2, dt]])
    motion, noise = (np.kron(x, np.eye(axes)) for x in (np.array([[1, dt], [0, 1]]), noise))
    return motion, noise


def _distance(miss: Real, covariance: Real) -> float:
    """The square of the Mahalanobis distance."""
    return float(miss @ _solved(covariance, miss))


def _solved(covariance: Real, values: Real) -> Real:
    """covariance⁻¹·values. A pinned coordinate has no variance, and so needs the pseudoinverse."""
    _, solution, failed = dposv(covariance, values)
    return np.asarray(np.linalg.pinv(covariance, hermitian=True) @ values if failed else solution)
