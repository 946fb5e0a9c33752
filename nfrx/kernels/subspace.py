"""The search for correlated paths: the points whose atoms leave least of R outside their span."""

import math
from typing import NamedTuple

import numpy as np

from nfrx.kernels.algebra import apply, inner, invert, newton_step, quadratic_forms
from nfrx.kernels.compiler import entry, kernel
from nfrx.kernels.manifold import (
    ATOM,
    BY_C,
    Space,
    atoms_at,
    hold_at_bounds,
    moved,
    with_seed,
)
from nfrx.kernels.solve import tabulate
from nfrx.numeric import Complex, Real

BEAM_WIDTH, BRANCHES, MAX_STEPS = 24, 6, 30


class Span(NamedTuple):
    """The span of the atoms D at some points, evaluated against one covariance."""

    points: Real  # 2×d
    atoms: Complex  # 3d×K, as atoms_at gives them
    pseudo_inverse: Complex  # D⁺, d×K
    outside: Complex  # Π⊥ = I − D·D⁺
    left: float  # tr(Π⊥·R)


@kernel
def span_of(space: Space, r: Complex, points: Real) -> Span:
    """The span at these points. It leaves an infinite power if two atoms coincide."""
    paths, atoms = points.shape[1], atoms_at(space, points)
    rows = atoms[ATOM * paths :]
    adjoint = np.conj(rows)
    gram = np.dot(adjoint, rows.T)
    for path in range(paths):
        gram[path, path] *= 1 + 1e-11
    singular = invert(gram) == -math.inf
    pseudo_inverse = np.dot(gram, adjoint)
    outside = np.dot(rows.T, pseudo_inverse)
    for i in range(len(r)):
        for j in range(len(r)):
            outside[i, j] = (i == j) - outside[i, j]
    left = math.inf if singular else inner(outside.ravel(), r.ravel()).real
    return Span(points, atoms, pseudo_inverse, outside, left)


@kernel
def gauss_newton(r: Complex, span: Span) -> tuple[Real, Real]:
    """The curvature and gradient of tr(Π⊥R), by c and u of each path.

    With P = D⁺RD⁺ᴴ, and bᵢ the derivative of the atom of path l(i):
    H_ij = 2·Re[(bᵢᴴΠ⊥bⱼ)·P_l(j)l(i)] and gᵢ = −2·Re[(D⁺RΠ⊥bᵢ)_l(i)].
    """
    paths = span.points.shape[1]
    duals = np.conj(span.pseudo_inverse)
    pulled, slopes = apply(r, duals), apply(span.outside, span.atoms)
    matrix, gradient = np.empty((2 * paths, 2 * paths)), np.empty(2 * paths)
    for i in range(2 * paths):
        gradient[i] = -2 * inner(pulled[i % paths], slopes[i]).real
        for j in range(i + 1):
            both = inner(slopes[i], slopes[j]) * inner(duals[j % paths], pulled[i % paths])
            matrix[i, j] = matrix[j, i] = 2 * both.real
    return matrix, gradient


@kernel
def polish(space: Space, r: Complex, span: Span, tolerance: float) -> Span:
    """Damped Gauss–Newton, until the power left can fall by less than the share `tolerance`."""
    damping = 1e-4
    matrix, gradient = gauss_newton(r, span)
    for _ in range(MAX_STEPS):
        hold_at_bounds(space, span.points, matrix, gradient)
        step, fall = newton_step(matrix, gradient, damping)
        if not fall > tolerance * span.left:
            break
        trial = span_of(space, r, moved(space, span.points, step))
        if trial.left < span.left:
            span, damping = trial, damping / 5
            matrix, gradient = gauss_newton(r, span)
        else:
            damping = max(10 * damping, 0.03)
    return span


@kernel
def branch(space: Space, r: Complex, span: Span, seeds: Real, left: Real) -> None:
    """Fill in the best seeds to add to a span, apart in angle, and the power that each leaves."""
    rest = np.dot(np.dot(span.outside, r), span.outside)
    norms, gains = quadratic_forms(span.outside, rest, space.seed_real, space.seed_imag)
    for seed in range(len(gains)):
        gains[seed] = gains[seed] / norms[seed] if norms[seed] > 1e-6 else -math.inf
    for slot in range(len(seeds)):
        best = gains.argmax()
        seeds[slot], left[slot] = best, span.left - gains[best]
        for seed in range(len(gains)):
            if abs(space.seeds[BY_C, seed] - space.seeds[BY_C, best]) < 0.4 * space.beamwidth:
                gains[seed] = -math.inf


@entry
def widen(space: Space, r: Complex, beam: Real, tolerance: float) -> tuple[Real, float]:
    """One level of the beam search: from point sets B×2×d to the best sets B′×2×(d + 1).

    The first set returned is the best, and comes with the power that it leaves.
    """
    branches = max(BRANCHES, BEAM_WIDTH // len(beam))
    seeds, left = np.empty((len(beam), branches)), np.empty((len(beam), branches))
    for parent in range(len(beam)):
        branch(space, r, span_of(space, r, beam[parent]), seeds[parent], left[parent])

    paths = beam.shape[2] + 1
    wider, found = np.empty((BEAM_WIDTH, 2 * paths)), np.empty(BEAM_WIDTH)
    count, best = 0, 0
    for _ in range(2 * BEAM_WIDTH):
        parent, child = divmod(int(left.argmin()), branches)
        if count == BEAM_WIDTH or (count and left[parent, child] == math.inf):
            break
        left[parent, child] = math.inf
        span = span_of(space, r, with_seed(space, beam[parent], int(seeds[parent, child])))
        span = polish(space, r, span, 0.02)
        repeated = False
        for other in range(count):
            repeated |= abs(found[other] - span.left) < 1e-3 * span.left
        if repeated:
            continue
        if count == 0 or span.left < 1.2 * found[best]:
            span = polish(space, r, span, tolerance)
        found[count] = span.left
        for i in range(2 * paths):
            wider[count, i] = span.points.ravel()[i]
        best = count if span.left < found[best] else best
        count += 1
    for i in range(2 * paths):
        wider[0, i], wider[best, i] = wider[best, i], wider[0, i]
    return wider[:count].reshape(count, 2, paths), found[best]


@entry
def describe(space: Space, r: Complex, points: Real, weight: float) -> tuple[Real, Complex]:
    """The table of these paths, with deviations from the Fisher matrix weight·H, and D (K×d)."""
    paths = points.shape[1]
    span = span_of(space, r, points)
    table = tabulate(points, np.zeros(paths), gauss_newton(r, span)[0] * weight)
    return table, atoms_at(space, table[:2].copy())[ATOM * paths :].T
