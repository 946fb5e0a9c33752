"""Atoms d = T·Wᴴ·a at points in space, and how those points may move.

A point is a row of azimuth, elevation and u = 1/r. It moves along two tangents of the sphere, which
have no pole, and along u. A path's parameters begin with those that the region leaves free.
"""

import math
from typing import NamedTuple

import numpy as np

from nfrx.kernels.algebra import Split, damped_root, dot, forward, phasor
from nfrx.kernels.compiler import kernel, leaf
from nfrx.model import wavefront
from nfrx.model.points import AZIMUTH, ELEVATION, INVERSE_RANGE
from nfrx.numeric import Complex, Integer, Real

Vector = tuple[float, float, float]

MAIN_LOBE_RAD = 1.5  # two directions are told apart once their phases differ by this, as RMS
_OFF_PLANE = 1e-7  # in its own plane, a flat array has no slope in angle to follow

spherical = leaf(wavefront.spherical)


class Space(NamedTuple):
    """An array and its region."""

    elements_m: Real  # 4×M: x, y, z and |x|²
    spread_rad: Real  # 3×3, as Array has it
    normal: Vector  # the side that a flat array faces; else zero
    bounds: Real  # 3×2
    axes: Integer  # the A coordinates that are free


@leaf
def direction(azimuth: float, elevation: float) -> Vector:
    flat = math.cos(elevation)
    return flat * math.cos(azimuth), flat * math.sin(azimuth), math.sin(elevation)


@leaf
def tangent(azimuth: float, elevation: float, axis: int) -> Vector:
    if axis == AZIMUTH:
        return -math.sin(azimuth), math.cos(azimuth), 0.0
    return direction(azimuth, elevation + math.pi / 2)


@kernel
def atoms_at(space: Space, sensing: Split, wavenumber: Real, points: Real) -> Complex:
    """Each look's atoms, with their slopes after them: G×d×(1 + A)×K, for mixers G×2×K×M."""
    x, rows, count = space.elements_m, 1 + len(space.axes), space.elements_m.shape[1]
    atoms = np.zeros((len(sensing), len(points), rows, sensing.shape[2]), np.complex128)
    front, waves = np.zeros((3, count)), np.zeros((2, rows, count))
    for path in range(len(points)):
        azimuth, elevation, u = points[path, 0], points[path, 1], points[path, 2]
        cx, cy, cz = direction(azimuth, elevation)
        for m in range(count):
            along_m = x[0, m] * cx + x[1, m] * cy + x[2, m] * cz
            front[0, m], front[1, m], front[2, m] = spherical(along_m, x[3, m], u)
        for look in range(len(sensing)):
            if look == 0 or wavenumber[look] != wavenumber[look - 1]:
                _steer(space, front, azimuth, elevation, wavenumber[look], waves)
            weights = sensing[look]
            for row in range(rows):
                for chain in range(weights.shape[1]):
                    atoms[look, path, row, chain] = dot(weights, chain, waves, row)
    return atoms


@leaf
def _steer(
    space: Space, front: Real, azimuth: float, elevation: float, wavenumber: float, waves: Split
) -> None:
    """Fill `waves` with a = exp(−jk·extra) and its slopes, from what `spherical` gave."""
    x = space.elements_m
    for m in range(x.shape[1]):
        a = phasor(-wavenumber * front[0, m])
        waves[0, 0, m], waves[1, 0, m] = a.real, a.imag
    for row in range(1, waves.shape[1]):
        axis = space.axes[row - 1]
        tx, ty, tz = (0.0, 0.0, 0.0) if axis == INVERSE_RANGE else tangent(azimuth, elevation, axis)
        tu = 1.0 if axis == INVERSE_RANGE else 0.0
        for m in range(x.shape[1]):
            slope = front[1, m] * (x[0, m] * tx + x[1, m] * ty + x[2, m] * tz) + front[2, m] * tu
            waves[0, row, m] = wavenumber * slope * waves[1, 0, m]
            waves[1, row, m] = -wavenumber * slope * waves[0, 0, m]


@leaf
def pressing(space: Space, points: Real, path: int, axis: int, gradient: float) -> bool:
    """Whether a coordinate is at a bound, and the descent would take it beyond."""
    low, high, at = space.bounds[axis, 0], space.bounds[axis, 1], points[path, axis]
    if axis == AZIMUTH and high - low >= math.tau - 1e-9:
        return False
    if axis == ELEVATION and abs(at) > math.pi / 2 - 1e-6:
        return False  # over the pole
    slack = 0.0 if axis == INVERSE_RANGE else 2 * _OFF_PLANE
    return bool((at <= low + slack and gradient >= 0) or (at >= high - slack and gradient <= 0))


@leaf
def hold_at_bounds(space: Space, points: Real, width: int, curvature: Real, gradient: Real) -> None:
    """Zero the curvature of each coordinate that presses on its bound, so that it stays put.

    Each path has `width` parameters.
    """
    for path in range(len(points)):
        for index in range(len(space.axes)):
            i = path * width + index
            if pressing(space, points, path, space.axes[index], gradient[i]):
                curvature[i, i] = 0


@kernel
def moved(space: Space, points: Real, width: int, step: Real) -> Real:
    """The points after a step, kept inside the region."""
    after, bounds = np.zeros((len(points), 3)), space.bounds
    for path in range(len(points)):
        azimuth, elevation, u = points[path, 0], points[path, 1], points[path, 2]
        x, y, z = direction(azimuth, elevation)
        for index in range(len(space.axes)):
            length = step[path * width + index]
            if space.axes[index] == INVERSE_RANGE:
                u += length
            else:
                tx, ty, tz = tangent(azimuth, elevation, space.axes[index])
                x, y, z = x + length * tx, y + length * ty, z + length * tz
        x, y, z = _in_front(space.normal, x, y, z)
        middle = (bounds[AZIMUTH, 0] + bounds[AZIMUTH, 1]) / 2
        turn = math.atan2(y, x) - middle
        azimuth = middle + turn - math.tau * np.rint(turn / math.tau)
        for axis, value in enumerate((azimuth, math.atan2(z, math.sqrt(x * x + y * y)), u)):
            after[path, axis] = min(max(value, bounds[axis, 0]), bounds[axis, 1])
    return after


@leaf
def _in_front(normal: Vector, x: float, y: float, z: float) -> Vector:
    """A flat array sees only the part of a direction in its plane, so a step keeps that part."""
    nx, ny, nz = normal
    height = x * nx + y * ny + z * nz
    x, y, z = x - height * nx, y - height * ny, z - height * nz
    height = math.sqrt(max(1 - x * x - y * y - z * z, _OFF_PLANE**2))
    return x + height * nx, y + height * ny, z + height * nz


@leaf
def beam_of(space: Space, points: Real, path: int) -> Vector:
    """A point's direction in units of phase, so that distances between beams are RMS radians."""
    s = space.spread_rad
    x, y, z = direction(points[path, AZIMUTH], points[path, ELEVATION])
    return (
        s[0, 0] * x + s[0, 1] * y + s[0, 2] * z,
        s[1, 0] * x + s[1, 1] * y + s[1, 2] * z,
        s[2, 0] * x + s[2, 1] * y + s[2, 2] * z,
    )


@leaf
def apart_rad(a: Vector, b: Vector) -> float:
    return math.sqrt((a[0] - b[0]) ** 2 + (a[1] - b[1]) ** 2 + (a[2] - b[2]) ** 2)


@kernel
def deviations(
    space: Space, points: Real, width: int, information: Real, gradient: Real
) -> tuple[Real, Real]:
    """The deviation of each path's parameters (d×width), and the pull on its bounds (d×3).

    A pull is the fall in cost if that bound gave way, and is negative at the lower one.
    """
    root, unit = damped_root(information, 1e-12), np.zeros(len(gradient))
    spread, pull = np.zeros((len(points), width)), np.zeros((len(points), 3))
    for path in range(len(points)):
        for index in range(min(width, len(space.axes) + 1)):
            i = path * width + index
            for k in range(len(unit)):
                unit[k] = k == i
            variance = forward(root, unit)
            spread[path, index] = math.sqrt(variance) if variance > 0 else math.inf
            axis = space.axes[index] if index < len(space.axes) else -1
            if axis >= 0 and variance > 0 and pressing(space, points, path, axis, gradient[i]):
                pull[path, axis] = -gradient[i] * abs(gradient[i]) / (2 * information[i, i])
    return spread, pull
