"""The objective Σ_g N_g·(ln det Σ_g + tr Σ_g⁻¹R_g), and its descent.

Σ_g = D_g·B·Bᴴ·D_gᴴ + N₀I, where B (d×ρ) says how much of each of ρ waveforms a path carries.
For uncorrelated paths it is diagonal. For one transmitter's echoes it is a column, all of it free.
"""

import math
from typing import NamedTuple

import numpy as np

from nfrx.kernels.algebra import Split, cholesky, invert_lower, newton_step, squared
from nfrx.kernels.compiler import kernel, leaf
from nfrx.kernels.evidence import FLOOR, Yardstick, inflation
from nfrx.kernels.manifold import Space, atoms_at, hold_at_bounds, moved
from nfrx.numeric import Complex, Integer, Real

MAX_STEPS = 40
PRIOR_POWER = 4.0  # of an echo, over all that was received; it keeps pairs from cancelling


class Data(NamedTuple):
    """G whitened looks. Each uses its first `chains` rows."""

    sensing: Split  # G×2×K×M: T·Wᴴ·diag(gains)
    wavenumber: Real
    root: Complex  # G×K×K, lower triangular: R = root·rootᴴ
    snapshots: Real
    chains: Integer


class Model(NamedTuple):
    """Paths in white noise, evaluated against the looks."""

    points: Real  # d×3
    factor: Complex  # B
    correlated: bool
    noise: float
    atoms: Complex  # as atoms_at gives them
    whitener: Complex  # G×K×K: L⁻¹, for Σ = LLᴴ
    whitened: Complex  # G×K×K: L⁻¹·root
    cost: float


@kernel
def evaluate(
    data: Data, points: Real, factor: Complex, correlated: bool, noise: float, atoms: Complex
) -> Model:
    """The model with these parameters."""
    looks, size = data.root.shape[:2]
    whitener = np.zeros((looks, size, size), np.complex128)
    whitened = np.zeros((looks, size, size), np.complex128)
    sources, total = np.zeros((factor.shape[1], size), np.complex128), 0.0
    for look in range(looks):
        mix(factor, atoms[look], sources)
        cost = _whiten(
            sources, noise, data.root[look], data.chains[look], whitener[look], whitened[look]
        )
        total += data.snapshots[look] * cost
    cost = total if total > -math.inf else math.inf
    return Model(points, factor, correlated, noise, atoms, whitener, whitened, cost)


@leaf
def _whiten(
    sources: Complex, noise: float, root: Complex, size: int, whitener: Complex, whitened: Complex
) -> float:
    """Fill in L⁻¹ and L⁻¹·root of one look, and return ln det Σ + tr Σ⁻¹R."""
    for i in range(size):
        for j in range(i + 1):
            entry = complex(noise * (i == j), 0.0)
            for source in range(len(sources)):
                entry += sources[source, i] * sources[source, j].conjugate()
            whitener[i, j] = entry
    cost = cholesky(whitener, size)
    invert_lower(whitener, size)
    for i in range(size):
        for j in range(i + 1):
            entry = 0j
            for k in range(j, i + 1):
                entry += whitener[i, k] * root[k, j]
            whitened[i, j] = entry
            cost += squared(entry)
    return cost


@leaf
def mix(factor: Complex, atoms: Complex, sources: Complex) -> None:
    """Fill `sources` (ρ×K) with the columns of D·B, from one look's atoms."""
    for source in range(len(sources)):
        for k in range(sources.shape[1]):
            sources[source, k] = 0
        for path in range(len(factor)):
            if factor[path, source] != 0:
                for k in range(sources.shape[1]):
                    sources[source, k] += factor[path, source] * atoms[path, 0, k]


@leaf
def power_of(factor: Complex, path: int) -> float:
    power = 0.0
    for source in range(factor.shape[1]):
        power += squared(factor[path, source])
    return power


@leaf
def width_of(space: Space, model: Model) -> int:
    """A path's parameters: its free coordinates, then its log power or its row of B."""
    return len(space.axes) + (2 * model.factor.shape[1] if model.correlated else 1)


@kernel
def fisher(data: Data, model: Model, width: int) -> tuple[Real, Real]:
    """The Fisher matrix's lower triangle and the gradient, by each path's parameters and ln N₀.

    With Jᵢ = L⁻¹·∂ᵢΣ·L⁻ᴴ, they are Σ_g N_g·tr(JᵢJⱼ) and Σ_g N_g·tr(Jᵢ·(I − L⁻¹RL⁻ᴴ)).
    """
    count, size = len(model.points) * width + 1, data.root.shape[1]
    matrix, gradient = np.zeros((count, count)), np.zeros(count)
    slopes = np.zeros((count + 1, size * size))
    white = np.zeros(model.atoms.shape[1:], np.complex128)
    sources = np.zeros((model.factor.shape[1] + 1, size), np.complex128)
    for look in range(len(data.root)):
        _linearise(model, look, data.chains[look], width, white, sources, slopes)
        _add_products(slopes, data.chains[look] ** 2, data.snapshots[look], matrix, gradient)
    return matrix, gradient


@leaf
def _add_products(rows: Real, length: int, weight: float, matrix: Real, gradient: Real) -> None:
    for i in range(len(rows)):
        for j in range(min(i + 1, len(matrix))):
            total = 0.0
            for n in range(length):
                total += rows[i, n] * rows[j, n]
            if i < len(matrix):
                matrix[i, j] += weight * total
            else:
                gradient[j] += weight * total


@leaf
def _linearise(
    model: Model, look: int, size: int, width: int, white: Complex, sources: Complex, rows: Real
) -> None:
    """Fill `rows` with each Jᵢ of one look, and then with I − L⁻¹RL⁻ᴴ.

    A Hermitian matrix is held as the sum of its real and imaginary parts, which keeps traces of
    products. Each Jᵢ of a path is b·gᴴ + g·bᴴ, for a whitened atom or slope b.
    """
    factor, whitener, whitened = model.factor, model.whitener[look], model.whitened[look]
    paths, axes = len(factor), white.shape[1] - 1
    for path in range(paths):
        for row in range(axes + 1):
            for i in range(size):
                entry = 0j
                for k in range(i + 1):
                    entry += whitener[i, k] * model.atoms[look, path, row, k]
                white[path, row, i] = entry
    mix(factor, white, sources[:-1])
    for path in range(paths):
        for k in range(size):  # the last row is what this path is correlated with
            sources[-1, k] = 0
            for source in range(factor.shape[1]):
                sources[-1, k] += factor[path, source].conjugate() * sources[source, k]
        for index in range(width):
            row, weight, partner = index + 1, 1 + 0j, len(sources) - 1
            if index >= axes and model.correlated:
                row, weight, partner = 0, 1j if (index - axes) % 2 else 1 + 0j, (index - axes) // 2
            elif index >= axes:
                row, weight = 0, 0.5 + 0j
            slope = rows[path * width + index]
            for i in range(size):
                b, g = weight * white[path, row, i], sources[partner, i]
                for j in range(i + 1):
                    entry = b * sources[partner, j].conjugate()
                    entry += g * (weight * white[path, row, j]).conjugate()
                    slope[i * size + j] = entry.real + entry.imag
                    slope[j * size + i] = entry.real - entry.imag
    for i in range(size):
        for j in range(i + 1):
            of_noise, left = 0j, 1 + 0j if i == j else 0j
            for k in range(j + 1):
                of_noise += whitener[i, k] * whitener[j, k].conjugate()
                left -= whitened[i, k] * whitened[j, k].conjugate()
            for row, entry in ((-2, model.noise * of_noise), (-1, left)):
                rows[row, i * size + j] = entry.real + entry.imag
                rows[row, j * size + i] = entry.real - entry.imag


@kernel
def refine(
    space: Space, data: Data, by: Yardstick, model: Model, tolerance: float
) -> tuple[Model, Real, Real]:
    """Damped Fisher scoring on every parameter, until the cost can fall by less than `tolerance`.

    Also returns the Fisher matrix and the gradient there.
    """
    width, damping, steps = width_of(space, model), 1e-4, 0
    while True:
        information, gradient = fisher(data, model, width)
        doubt = inflation(model.cost, by)
        ridge = doubt / PRIOR_POWER * model.correlated
        matrix = _constrained(space, model, width, ridge, information, gradient)
        while True:
            step, fall = newton_step(matrix, gradient, damping)
            if not fall > tolerance * doubt or steps == MAX_STEPS:
                return model, information, gradient
            trial = _stepped(space, data, model, width, step)
            if trial.cost + ridge * total_power(trial) < model.cost + ridge * total_power(model):
                break
            damping = max(10 * damping, 0.03)
        model, damping, steps = trial, max(damping / 5, 1e-7), steps + 1


@leaf
def total_power(model: Model) -> float:
    total = 0.0
    for path in range(len(model.factor)):
        total += power_of(model.factor, path)
    return total


@kernel
def _constrained(
    space: Space, model: Model, width: int, ridge: float, information: Real, gradient: Real
) -> Real:
    """The curvature to step by. The prior on B is added to it and to the gradient."""
    matrix, axes = information.copy(), len(space.axes)
    hold_at_bounds(space, model.points, width, matrix, gradient)
    for path in range(len(model.points)):
        for index in range(width - axes):
            i = path * width + axes + index
            if model.correlated:
                entry = model.factor[path, index // 2]
                gradient[i] += 2 * ridge * (entry.imag if index % 2 else entry.real)
                matrix[i, i] += 2 * ridge
            elif power_of(model.factor, path) <= 1.01 * FLOOR and gradient[i] > 0:
                matrix[i, i] = 0
    if model.noise <= FLOOR and gradient[-1] > 0:
        matrix[-1, -1] = 0
    return matrix


@kernel
def _stepped(space: Space, data: Data, model: Model, width: int, step: Real) -> Model:
    """Powers move by the factor 1 + δ, not exp δ: Σ is linear in them, so one step nearly does."""
    points, factor = moved(space, model.points, width, step), model.factor.copy()
    for path in range(len(points)):
        first = path * width + len(space.axes)
        if model.correlated:
            for source in range(factor.shape[1]):
                factor[path, source] += complex(
                    step[first + 2 * source], step[first + 2 * source + 1]
                )
        else:
            power = squared(factor[path, path]) * max(1 + step[first], 0.05)
            factor[path, path] = math.sqrt(max(power, FLOOR))
    noise = max(model.noise * max(1 + step[-1], 0.05), FLOOR)
    atoms = atoms_at(space, data.sensing, data.wavenumber, points)
    return evaluate(data, points, factor, model.correlated, noise, atoms)
