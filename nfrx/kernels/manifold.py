"""The array manifold: a path's atom d = T·Wᴴ·a at a frequency and a time, and how paths may move.

A path's direction moves along two tangents of the sphere, which have no pole. Time t counts slots
from the newest, at which a path's place, Doppler and gain are given. So at t its place is
place + t·drift, and its atom has rotated by exp(j·(doppler·t + chirp·t²/2)).
"""

import math
from typing import NamedTuple

import numpy as np

from nfrx.kernels.algebra import Split, dot, phasor
from nfrx.kernels.compiler import entry, kernel, leaf
from nfrx.kernels.paths import CHIRP, DOPPLER, DRIFT
from nfrx.model import response
from nfrx.model.points import AZIMUTH, ELEVATION, INVERSE_RANGE
from nfrx.numeric import Complex, Integer, Real

Vector = tuple[float, float, float]

_OFF_PLANE = 1e-7  # in its own plane, a flat array has no slope in angle to follow

spherical, spreading = leaf(response.spherical), leaf(response.spreading)


class Space(NamedTuple):
    """An array and its region."""

    elements_m: Real  # 4×M: x, y, z and |x|²
    wavenumber: float  # at the carrier
    normal: Vector  # the side that a flat array faces; else zero
    bounds: Real  # 3×2
    axes: Integer  # the A coordinates that are free
    spreads: bool  # whether a wave's amplitude falls as 1/distance
    gains: Complex  # of the elements; empty if they are all 1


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
def atoms_at(
    space: Space, sensing: Split, wavenumber: Real, times: Real, paths: Real, rows: int
) -> Complex:
    """Each look's atoms (G×d×rows×K), for sensing matrices G×2×K×M.

    With 1 + A rows, an atom is followed by its slopes along the free axes.
    """
    atoms = np.zeros((len(sensing), len(paths), rows, sensing.shape[2]), np.complex128)
    front, waves = np.zeros((6, sensing.shape[3])), np.zeros((2, rows, sensing.shape[3]))
    for index in range(len(paths)):
        path = paths[index]
        drifts = path[DRIFT] != 0 or path[DRIFT + 1] != 0 or path[DRIFT + 2] != 0
        for look in range(len(sensing)):
            t = times[look]
            has_moved = look == 0 or (drifts and t != times[look - 1])
            if has_moved:
                _wavefront(space, path, t, front)
            if has_moved or wavenumber[look] != wavenumber[look - 1]:
                _steer(space, front, path, wavenumber[look], waves)
            weights, rotation = sensing[look], phasor(t * (path[DOPPLER] + t * path[CHIRP] / 2))
            for row in range(rows):
                for chain in range(weights.shape[1]):
                    atoms[look, index, row, chain] = rotation * dot(weights, chain, waves, row)
    return atoms


@leaf
def slope_by(space: Space, column: int, t: float) -> tuple[int, complex]:
    """An atom's slope by a column of its path, as a row of `atoms_at` and a factor on it."""
    if column >= DOPPLER:
        return 0, complex(0, t if column == DOPPLER else t * t / 2)
    for index in range(len(space.axes)):
        if space.axes[index] == column % DRIFT:
            return index + 1, complex(t if column >= DRIFT else 1.0, 0)
    return 0, 1 + 0j


@leaf
def _wavefront(space: Space, path: Real, t: float, front: Real) -> None:
    """Fill `front` (6×M) with what `spherical` and `spreading` give for each element, at time t."""
    x, u = space.elements_m, path[INVERSE_RANGE] + t * path[DRIFT + INVERSE_RANGE]
    cx, cy, cz = direction(path[AZIMUTH], path[ELEVATION])
    for axis in range(INVERSE_RANGE):
        length = t * path[DRIFT + axis]
        if length != 0:
            tx, ty, tz = tangent(path[AZIMUTH], path[ELEVATION], axis)
            cx, cy, cz = cx + length * tx, cy + length * ty, cz + length * tz
    scale = 1 / math.sqrt(cx * cx + cy * cy + cz * cz)
    for m in range(x.shape[1]):
        along_m = scale * (x[0, m] * cx + x[1, m] * cy + x[2, m] * cz)
        front[0, m], front[1, m], front[2, m] = spherical(along_m, x[3, m], u)
    for m in range(x.shape[1] * space.spreads):
        along_m = scale * (x[0, m] * cx + x[1, m] * cy + x[2, m] * cz)
        front[3, m], front[4, m], front[5, m] = spreading(along_m, x[3, m], u)


@leaf
def _steer(space: Space, front: Real, path: Real, wavenumber: float, waves: Split) -> None:
    """Fill `waves` with a = gain·amplitude·exp(−jk·extra) and its slopes."""
    x, azimuth, elevation = space.elements_m, path[AZIMUTH], path[ELEVATION]
    for m in range(x.shape[1]):
        a = phasor(-wavenumber * front[0, m])
        waves[0, 0, m], waves[1, 0, m] = a.real, a.imag
    for m in range(x.shape[1] * space.spreads):
        waves[0, 0, m], waves[1, 0, m] = front[3, m] * waves[0, 0, m], front[3, m] * waves[1, 0, m]
    for m in range(len(space.gains)):
        a = space.gains[m] * complex(waves[0, 0, m], waves[1, 0, m])
        waves[0, 0, m], waves[1, 0, m] = a.real, a.imag
    for row in range(1, waves.shape[1]):
        axis = space.axes[row - 1]
        tx, ty, tz = (0.0, 0.0, 0.0) if axis == INVERSE_RANGE else tangent(azimuth, elevation, axis)
        tu = 1.0 if axis == INVERSE_RANGE else 0.0
        for m in range(x.shape[1]):
            slope = front[1, m] * (x[0, m] * tx + x[1, m] * ty + x[2, m] * tz) + front[2, m] * tu
            waves[0, row, m] = wavenumber * slope * waves[1, 0, m]
            waves[1, row, m] = -wavenumber * slope * waves[0, 0, m]
        for m in range(x.shape[1] * space.spreads):
            slope = front[4, m] * (x[0, m] * tx + x[1, m] * ty + x[2, m] * tz) + front[5, m] * tu
            waves[0, row, m] += slope * waves[0, 0, m]
            waves[1, row, m] += slope * waves[1, 0, m]


@entry
def apart_rad(space: Space, one: Real, other: Real) -> float:
    """How far apart two paths are, as the RMS difference of their phases over the array."""
    fronts = np.zeros((2, 6, space.elements_m.shape[1]))
    _wavefront(space, one, 0.0, fronts[0])
    _wavefront(space, other, 0.0, fronts[1])
    mean = square = 0.0
    for m in range(fronts.shape[2]):
        phase = space.wavenumber * (fronts[0, 0, m] - fronts[1, 0, m])
        mean, square = mean + phase / fronts.shape[2], square + phase**2 / fronts.shape[2]
    return math.sqrt(max(square - mean**2, 0.0))


@leaf
def pressing(space: Space, path: Real, axis: int, gradient: float) -> bool:
    """Whether a coordinate is at a bound, and the descent would take it beyond."""
    low, high, at = space.bounds[axis, 0], space.bounds[axis, 1], path[axis]
    if axis == AZIMUTH and high - low >= math.tau - 1e-9:
        return False
    if axis == ELEVATION and abs(at) > math.pi / 2 - 1e-6:
        return False  # over the pole
    slack = 0.0 if axis == INVERSE_RANGE else 2 * _OFF_PLANE
    return bool((at <= low + slack and gradient >= 0) or (at >= high - slack and gradient <= 0))


@entry
def moved(space: Space, paths: Real, columns: Integer, step: Real) -> Real:
    """The paths after a step in these columns, kept inside the region. `step` has a row a path."""
    after, bounds = paths.copy(), space.bounds
    for index in range(len(paths)):
        path = after[index]
        x, y, z = direction(path[AZIMUTH], path[ELEVATION])
        for i in range(len(columns)):
            length = step[index, i]
            if columns[i] < INVERSE_RANGE:
                tx, ty, tz = tangent(path[AZIMUTH], path[ELEVATION], columns[i])
                x, y, z = x + length * tx, y + length * ty, z + length * tz
            else:
                path[columns[i]] += length
        x, y, z = _in_front(space.normal, x, y, z)
        middle = (bounds[AZIMUTH, 0] + bounds[AZIMUTH, 1]) / 2
        rotation = math.atan2(y, x) - middle
        path[AZIMUTH] = middle + rotation - math.tau * np.rint(rotation / math.tau)
        path[ELEVATION] = math.atan2(z, math.sqrt(x * x + y * y))
        for axis in range(len(bounds)):
            path[axis] = min(max(path[axis], bounds[axis, 0]), bounds[axis, 1])
    return after


@leaf
def _in_front(normal: Vector, x: float, y: float, z: float) -> Vector:
    """A flat array sees only the part of a direction in its plane, so a step keeps that part."""
    nx, ny, nz = normal
    height = x * nx + y * ny + z * nz
    x, y, z = x - height * nx, y - height * ny, z - height * nz
    height = math.sqrt(max(1 - x * x - y * y - z * z, _OFF_PLANE**2))
    return x + height * nx, y + height * ny, z + height * nz
