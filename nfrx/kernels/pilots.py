"""Least squares for known pilots: y[g, k, n] = Σₗ αₗ·dₗ[g, k](fₙ)·exp(−j2π·νₙ·τₗ) + noise.

An atom changes slowly with frequency, so it is found at B frequencies and interpolated. A path is
then a sum of B products of a vector over chains and a vector over tones, and so is each slope.
"""

import math
from typing import NamedTuple

import numpy as np

from nfrx.kernels.algebra import Split, dot, newton_step, phasor, squared
from nfrx.kernels.compiler import entry, kernel, leaf
from nfrx.kernels.manifold import Space, atoms_at, deviations, hold_at_bounds, moved
from nfrx.numeric import Complex, Real

MAX_STEPS = 30


class Sounding(NamedTuple):
    """G whitened looks at F tones, with their chains in one list."""

    sensing: Split  # 1×2×GK×M
    tones: Split  # 2×GK×F
    offset: Real  # ν: from the middle tone, in units that make τ a count of resolution cells
    wavenumber: Real  # B
    share: Real  # B×F: of each frequency's atom in each tone's
    power: float  # the mean of |y|²


class Echoes(NamedTuple):
    points: Real  # d×3
    delay: Real
    gain: Complex
    turns: Real  # G×2: each look's own phase and delay; empty if they share them


class Trial(NamedTuple):
    echoes: Echoes
    chains: Split  # 2×(d·(1 + A)·B)×GK: the atoms and their slopes
    tones: Split  # 2×(d·2·B)×F: the conjugate delays' phasors and their slopes, times `share`
    residual: Split  # 2×GK×F, once each look's turn is taken out
    error: float  # its energy


@kernel
def evaluate(space: Space, data: Sounding, echoes: Echoes) -> Trial:
    """What these echoes leave. The looks' turns are moved, in place, to suit them."""
    paths, nodes, rows = len(echoes.gain), len(data.wavenumber), 1 + len(space.axes)
    height, count = data.tones.shape[1:]
    chains = np.zeros((2, paths * rows * nodes, height))
    tones, model = np.zeros((2, paths * 2 * nodes, count)), np.zeros((2, height, count))
    for node in range(nodes):
        atoms = atoms_at(space, data.sensing, data.wavenumber[node:], echoes.points)
        for path in range(paths):
            for row in range(rows):
                for k in range(height):
                    i, atom = (path * rows + row) * nodes + node, atoms[0, path, row, k]
                    chains[0, i, k], chains[1, i, k] = atom.real, atom.imag
            plain, slope = 2 * path * nodes + node, (2 * path + 1) * nodes + node
            for n in range(count):
                rate = math.tau * data.offset[n]
                turn = phasor(rate * echoes.delay[path]) * data.share[node, n]
                tones[0, plain, n], tones[1, plain, n] = turn.real, turn.imag
                tones[0, slope, n], tones[1, slope, n] = -rate * turn.imag, rate * turn.real
            for k in range(height):
                a = echoes.gain[path] * atoms[0, path, 0, k]
                for n in range(count):
                    model[0, k, n] += a.real * tones[0, plain, n] + a.imag * tones[1, plain, n]
                    model[1, k, n] += a.imag * tones[0, plain, n] - a.real * tones[1, plain, n]
    error, looks = 0.0, max(len(echoes.turns), 1)
    undo = np.zeros((2, count))
    for look in range(looks):
        first, last = look * height // looks, (look + 1) * height // looks
        phase = delay = 0.0
        if len(echoes.turns):
            phase, delay = _aligned(data, model, first, last, echoes.turns[look, 1])
            echoes.turns[look, 0], echoes.turns[look, 1] = phase, delay
        for n in range(count):
            turn = phasor(math.tau * data.offset[n] * delay - phase)
            undo[0, n], undo[1, n] = turn.real, turn.imag
        for k in range(first, last):
            for n in range(count):
                x, y = data.tones[0, k, n], data.tones[1, k, n]
                model[0, k, n] = x * undo[0, n] - y * undo[1, n] - model[0, k, n]
                model[1, k, n] = x * undo[1, n] + y * undo[0, n] - model[1, k, n]
                error += model[0, k, n] ** 2 + model[1, k, n] ** 2
    return Trial(echoes, chains, tones, model, error)


@kernel
def _aligned(
    data: Sounding, model: Split, first: int, last: int, delay: float
) -> tuple[float, float]:
    """The phase and delay that turn the model onto one look's rows, by Newton steps."""
    match = np.zeros(len(data.offset), np.complex128)
    for k in range(first, last):
        for n in range(len(match)):
            y = complex(data.tones[0, k, n], data.tones[1, k, n])
            match[n] += y * complex(model[0, k, n], -model[1, k, n])
    total = 0j
    for step in range(3):
        total = slope = bend = 0j
        for n in range(len(match)):
            rate = math.tau * data.offset[n]
            term = match[n] * phasor(rate * delay)
            total, slope, bend = total + term, slope + rate * term, bend + rate * rate * term
        curvature = (bend * total.conjugate()).real - squared(slope)
        if step < 2 and curvature > 0:
            delay -= min(max((slope * total.conjugate()).imag / curvature, -0.3), 0.3)
    return math.atan2(total.imag, total.real), delay


@kernel
def _gram(rows: Split) -> Complex:
    """Entry (i, j) is the conjugate of row i, times row j."""
    size = rows.shape[1]
    gram = np.zeros((size, size), np.complex128)
    for i in range(size):
        for j in range(i + 1):
            real = imag = 0.0
            for n in range(rows.shape[2]):
                real += rows[0, i, n] * rows[0, j, n] + rows[1, i, n] * rows[1, j, n]
                imag += rows[0, i, n] * rows[1, j, n] - rows[1, i, n] * rows[0, j, n]
            gram[i, j], gram[j, i] = complex(real, imag), complex(real, -imag)
    return gram


@leaf
def _slope(trial: Trial, axes: int, nodes: int, parameter: int) -> tuple[complex, int, int]:
    """A slope of the model: its coefficient, and its first rows over chains and over tones.

    A path's parameters are its free coordinates, its delay, and the two parts of its gain.
    """
    path, index = divmod(parameter, axes + 3)
    over_chains = (path * (axes + 1) + (index + 1) * (index < axes)) * nodes
    over_tones = (2 * path + (index == axes)) * nodes
    coefficient = trial.echoes.gain[path] if index <= axes else 1j if index > axes + 1 else 1 + 0j
    return coefficient, over_chains, over_tones


@kernel
def gauss_newton(trial: Trial, axes: int, nodes: int, ridge: float) -> tuple[Real, Real]:
    """The curvature's lower triangle and the gradient, of the error plus ridge·‖α‖²."""
    count, height = len(trial.echoes.gain) * (axes + 3), trial.residual.shape[1]
    of_chains, of_tones = _gram(trial.chains), _gram(trial.tones)
    matched = np.zeros((trial.tones.shape[1], height), np.complex128)
    for row in range(len(matched)):
        for k in range(height):
            matched[row, k] = dot(trial.tones, row, trial.residual, k)
    matrix, gradient = np.zeros((count, count)), np.zeros(count)
    for i in range(count):
        a, chain_i, tone_i = _slope(trial, axes, nodes, i)
        total = 0j
        for node in range(nodes):
            for k in range(height):
                atom = complex(
                    trial.chains[0, chain_i + node, k], -trial.chains[1, chain_i + node, k]
                )
                total += atom * matched[tone_i + node, k]
        gradient[i] = -2 * (a.conjugate() * total).real
        for j in range(i + 1):
            b, chain_j, tone_j = _slope(trial, axes, nodes, j)
            total = 0j
            for p in range(nodes):
                for q in range(nodes):
                    total += of_chains[chain_i + p, chain_j + q] * of_tones[tone_j + q, tone_i + p]
            matrix[i, j] = 2 * (a.conjugate() * b * total).real
        if i % (axes + 3) > axes:
            gradient[i] += 2 * ridge * (a.conjugate() * trial.echoes.gain[i // (axes + 3)]).real
            matrix[i, i] += 2 * ridge
    return matrix, gradient


@kernel
def _stepped(space: Space, echoes: Echoes, step: Real) -> Echoes:
    width, delay, gain = len(space.axes) + 3, echoes.delay.copy(), echoes.gain.copy()
    for path in range(len(gain)):
        end = (path + 1) * width
        delay[path] += step[end - 3]
        gain[path] += complex(step[end - 2], step[end - 1])
    return Echoes(moved(space, echoes.points, width, step), delay, gain, echoes.turns.copy())


@leaf
def _burden(trial: Trial, ridge: float) -> float:
    total = trial.error
    for gain in trial.echoes.gain:
        total += ridge * squared(gain)
    return total


@entry
def fit_pilots(
    space: Space, data: Sounding, start: Echoes, tolerance: float
) -> tuple[Echoes, Split, float, Real, Real]:
    """Damped Gauss–Newton, until the error can fall by less than `tolerance` noise powers.

    Returns the echoes, their residual and its energy, and the deviations and pulls that a noise
    power of 1 would give. A weak prior on the gains keeps pairs from cancelling.
    """
    axes, nodes, damping = len(space.axes), len(data.wavenumber), 1e-4
    trial, steps = evaluate(space, data, start), 0
    while True:
        noise = trial.error / (data.tones.size / 2) + 1e-9 * data.power
        ridge = 4 * noise / data.power
        information, gradient = gauss_newton(trial, axes, nodes, ridge)
        matrix = information.copy()
        hold_at_bounds(space, trial.echoes.points, axes + 3, matrix, gradient)
        while True:
            step, fall = newton_step(matrix, gradient, damping)
            if not fall > tolerance * noise or steps == MAX_STEPS:
                spread, pull = deviations(
                    space, trial.echoes.points, axes + 3, information, gradient
                )
                return trial.echoes, trial.residual, trial.error, spread, pull
            after = evaluate(space, data, _stepped(space, trial.echoes, step))
            if _burden(after, ridge) < _burden(trial, ridge):
                break
            damping = max(10 * damping, 0.01)
        trial, damping, steps = after, max(damping / 5, 1e-7), steps + 1
