"""The objective L = log det Σ + tr(Σ⁻¹R), Σ = Σₗ pₗdₗdₗᴴ + N₀I, and its descent."""

from typing import NamedTuple

import numpy as np

from nfrx.kernels.algebra import apply, inner, invert, newton_step
from nfrx.kernels.compiler import kernel
from nfrx.kernels.manifold import ATOM, Space, atoms_at, hold_at_bounds, moved
from nfrx.numeric import Complex, Real

FLOOR = 1e-8  # under every power, relative to R's mean eigenvalue
MAX_STEPS = 40


class Model(NamedTuple):
    """Uncorrelated paths in white noise, evaluated against one covariance."""

    points: Real  # 2×d
    power: Real
    noise: float
    atoms: Complex  # 3d×K, as atoms_at gives them
    inverse: Complex  # Σ⁻¹
    cost: float  # L


@kernel
def evaluate(r: Complex, points: Real, power: Real, noise: float, atoms: Complex) -> Model:
    """The model with these parameters."""
    size, paths = len(r), len(power)
    sigma = np.zeros((size, size), np.complex128)
    for i in range(size):
        sigma[i, i] = noise
        for path in range(paths):
            row = ATOM * paths + path
            weighted = power[path] * atoms[row, i]
            for j in range(size):
                sigma[i, j] += weighted * atoms[row, j].conjugate()
    log_det = invert(sigma)
    cost = log_det + inner(sigma.ravel(), r.ravel()).real if log_det > -np.inf else np.inf
    return Model(points, power, noise, atoms, sigma, cost)


@kernel
def fisher(r: Complex, model: Model) -> tuple[Real, Real]:
    """The Fisher matrix of one snapshot and ∇L, by (c, u, log p) of each path and then log N₀.

    Each ∂Σ of a path is w·(b·dᴴ + d·bᴴ), for a row b of the atoms and w = p, or p/2 where b = d.
    With S = Σ⁻¹, F_ij = 2wᵢwⱼ·Re[(dᵢᴴSbⱼ)(dⱼᴴSbᵢ) + (dᵢᴴSdⱼ)(bⱼᴴSbᵢ)], and ∇L = tr((S − SRS)·∂Σ).
    """
    paths, noise, s = len(model.power), model.noise, model.inverse
    last = 3 * paths
    sb = apply(s, model.atoms)
    rsb = apply(r, sb)
    bsb = np.dot(np.conj(model.atoms), sb.T)
    w = np.empty(last)
    for i in range(last):
        w[i] = model.power[i % paths] * (0.5 if i // paths == ATOM else 1.0)

    matrix, gradient = np.empty((last + 1, last + 1)), np.empty(last + 1)
    for i in range(last):
        di = ATOM * paths + i % paths
        gradient[i] = 2 * w[i] * (bsb[di, i] - inner(sb[di], rsb[i])).real
        matrix[i, last] = matrix[last, i] = 2 * w[i] * noise * inner(sb[di], sb[i]).real
        for j in range(i + 1):
            dj = ATOM * paths + j % paths
            both = bsb[di, j] * bsb[dj, i] + bsb[di, dj] * bsb[j, i]
            matrix[i, j] = matrix[j, i] = 2 * w[i] * w[j] * both.real
    matrix[last, last] = noise**2 * inner(s.ravel(), s.ravel()).real
    gradient[last] = -noise * inner(s.ravel(), np.dot(r, s).ravel()).real
    for k in range(len(s)):
        gradient[last] += noise * s[k, k].real
    return matrix, gradient


@kernel
def refine(space: Space, r: Complex, model: Model, tolerance: float) -> tuple[Model, Real]:
    """Damped Fisher scoring on every parameter, until L can fall by less than `tolerance`.

    Also returns the Fisher matrix there.
    """
    paths, damping, steps = len(model.power), 1e-4, 0
    while True:
        information, gradient = fisher(r, model)
        matrix = information.copy()
        hold_at_bounds(space, model.points, matrix, gradient)
        for path in range(paths + 1):
            i, level = ATOM * paths + path, model.power[path] if path < paths else model.noise
            if level <= FLOOR and gradient[i] > 0:
                matrix[i, i] = 0
        while True:
            step, fall = newton_step(matrix, gradient, damping)
            if not fall > tolerance or steps == MAX_STEPS:
                return model, information
            trial = _stepped(space, r, model, step)
            if trial.cost < model.cost:
                break
            damping = max(10 * damping, 0.03)
        model, damping, steps = trial, max(damping / 5, 1e-9), steps + 1


@kernel
def _stepped(space: Space, r: Complex, model: Model, step: Real) -> Model:
    """Powers move by the factor 1 + δ, not exp δ: Σ is linear in them, so one step nearly does."""
    paths = len(model.power)
    points, power = moved(space, model.points, step), np.empty(paths)
    for path in range(paths):
        power[path] = max(model.power[path] * max(1 + step[ATOM * paths + path], 0.05), FLOOR)
    noise = max(model.noise * max(1 + step[-1], 0.05), FLOOR)
    return evaluate(r, points, power, noise, atoms_at(space, points))
