"""Atoms d = T·Wᴴ·a at points (c, u) = (cos θ, 1/r), and how those points may move.

Whatever has one entry for each parameter of each path is laid out as 3 × paths, in rows named
BY_C, BY_U and ATOM, and is flattened in that order.
"""

import math
from typing import NamedTuple

import numpy as np

from nfrx.arrays import Complex, Real
from nfrx.estimators.kernels.compiler import kernel

BY_C, BY_U, ATOM = 0, 1, 2


class Space(NamedTuple):
    """All that stays the same while the combiner does."""

    mixer: Complex  # M×K: the transpose of T·Wᴴ·diag(gains)
    positions_m: Real
    wavenumber: float
    beamwidth: float
    bounds: Real  # 2×2: the least and greatest c, then u
    seeds: Real  # 2×Q points
    seed_real: Real  # K×Q: the seeds' atoms, split so that loops over them vectorise
    seed_imag: Real


@kernel
def atoms_at(space: Space, points: Real) -> Complex:
    """Rows ∂d/∂c, then ∂d/∂u, then d (3d×K), for points 2×d."""
    paths, elements, k = points.shape[1], len(space.positions_m), space.wavenumber
    rows = np.empty((3, paths, elements), np.complex128)
    for path in range(paths):
        c, u = points[BY_C, path], points[BY_U, path]
        for m in range(elements):
            x = space.positions_m[m]
            lead = x * (x * u - 2 * c)
            ratio = math.sqrt(abs(1 + u * lead)) + 1e-300  # distance / r
            phase = -k * lead / (1 + ratio)
            re, im = math.cos(phase), math.sin(phase)
            by_c = k * x / (ratio + 1e-12)
            by_u = -by_c * x * (1 - c * c) / (abs(ratio + 1 - x * u * c) + 1e-12)
            rows[BY_C, path, m] = complex(-by_c * im, by_c * re)
            rows[BY_U, path, m] = complex(-by_u * im, by_u * re)
            rows[ATOM, path, m] = complex(re, im)
    return np.dot(rows.reshape(3 * paths, elements), space.mixer)


@kernel
def hold_at_bounds(space: Space, points: Real, curvature: Real, gradient: Real) -> None:
    """Zero the curvature of each coordinate that presses on its bound, so that it stays put."""
    paths = points.shape[1]
    for axis in range(2):
        for path in range(paths):
            i, at = axis * paths + path, points[axis, path]
            low, high = space.bounds[axis, 0], space.bounds[axis, 1]
            if (at <= low and gradient[i] >= 0) or (at >= high and gradient[i] <= 0):
                curvature[i, i] = 0


@kernel
def moved(space: Space, points: Real, step: Real) -> Real:
    """The points after a step, kept inside the region."""
    paths = points.shape[1]
    after = np.empty((2, paths))
    for axis in range(2):
        for path in range(paths):
            at = points[axis, path] + step[axis * paths + path]
            after[axis, path] = min(max(at, space.bounds[axis, 0]), space.bounds[axis, 1])
    return after


@kernel
def with_seed(space: Space, points: Real, seed: int) -> Real:
    """The points, and one seed after them."""
    paths = points.shape[1]
    more = np.empty((2, paths + 1))
    for axis in range(2):
        for path in range(paths):
            more[axis, path] = points[axis, path]
        more[axis, paths] = space.seeds[axis, seed]
    return more
