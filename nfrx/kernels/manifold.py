"""Atoms d = T·Wᴴ·a at points (c, u) = (cos θ, 1/r), and how those points may move.

Whatever has one entry for each parameter of each path is laid out as 3 × paths, in rows named
BY_C, BY_U and ATOM, and is flattened in that order.
"""

import math
from typing import NamedTuple

import numpy as np

from nfrx.kernels.algebra import phasor
from nfrx.kernels.compiler import entry, kernel
from nfrx.numeric import Complex, Real

BY_C, BY_U, ATOM = 0, 1, 2


class Space(NamedTuple):
    """All that stays the same while the combiner does. Split parts let loops vectorise."""

    mixer_real: Real  # K×M: T·Wᴴ·diag(gains)
    mixer_imag: Real
    positions_m: Real
    wavenumber: float
    beamwidth: float
    bounds: Real  # 2×2: the least and greatest c, then u
    seeds: Real  # 2×Q points
    seed_real: Real  # K×Q: the seeds' atoms
    seed_imag: Real


@kernel
def extra_distance(x: float, c: float, u: float) -> tuple[float, float]:
    """The distance from (c, u) to the element at x less r, and that distance over r."""
    lead = x * (x * u - 2 * c)
    ratio = math.sqrt(abs(1 + u * lead)) + 1e-15
    return lead / (1 + ratio), ratio


@kernel
def atoms_at(space: Space, points: Real) -> Complex:
    """Rows ∂d/∂c, then ∂d/∂u, then d (3d×K), for points 2×d."""
    paths, elements, k = points.shape[1], len(space.positions_m), space.wavenumber
    real, imag = np.empty(elements), np.empty(elements)  # the steering vector
    by_c, by_u = np.empty(elements), np.empty(elements)  # the slopes of its phase
    rows = np.empty((3 * paths, len(space.mixer_real)), np.complex128)
    for path in range(paths):
        c, u = points[BY_C, path], points[BY_U, path]
        for m in range(elements):
            x = space.positions_m[m]
            extra_m, ratio = extra_distance(x, c, u)
            a = phasor(-k * extra_m)
            real[m], imag[m], by_c[m] = a.real, a.imag, k * x / ratio
            by_u[m] = -by_c[m] * x * (1 - c * c) / (abs(ratio + 1 - x * u * c) + 1e-15)
        for chain in range(rows.shape[1]):
            atom = slope_c = slope_u = 0j
            for m in range(elements):
                weight = complex(space.mixer_real[chain, m], space.mixer_imag[chain, m])
                term = weight * complex(real[m], imag[m])
                atom += term
                slope_c += complex(-by_c[m] * term.imag, by_c[m] * term.real)
                slope_u += complex(-by_u[m] * term.imag, by_u[m] * term.real)
            rows[BY_C * paths + path, chain] = slope_c
            rows[BY_U * paths + path, chain] = slope_u
            rows[ATOM * paths + path, chain] = atom
    return rows


@entry
def project(mixer: Complex, real: Real, imag: Real) -> tuple[Real, Real]:
    """The parts of mixer·a (K×Q), for steering vectors a = real + j·imag (Q×M, single precision).

    BLAS would share a product of this size among threads, and lose more than it gains.
    """
    mixer_real, mixer_imag = mixer.real.astype(np.float32), mixer.imag.astype(np.float32)
    atom_real, atom_imag = np.empty((len(mixer), len(real))), np.empty((len(mixer), len(real)))
    for seed in range(len(real)):
        for chain in range(len(mixer)):
            re = im = np.float32(0)
            for m in range(real.shape[1]):
                re += mixer_real[chain, m] * real[seed, m] - mixer_imag[chain, m] * imag[seed, m]
                im += mixer_real[chain, m] * imag[seed, m] + mixer_imag[chain, m] * real[seed, m]
            atom_real[chain, seed], atom_imag[chain, seed] = re, im
    return atom_real, atom_imag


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
