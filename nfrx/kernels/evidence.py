"""The evidence in covariances for one more path, at each point of the search grid."""

import math
from typing import NamedTuple

import numpy as np

from nfrx.kernels.algebra import Split, invert_lower, squared
from nfrx.kernels.compiler import kernel
from nfrx.kernels.deviance import FLOOR
from nfrx.kernels.kl import CovarianceModel, Data, mix
from nfrx.kernels.scan import FIRST, add_energies, least, matched_energies
from nfrx.numeric import Complex, Real

# At least this share of a point's atom counts as outside the span of the present paths. Beside a
# path that share tends to zero, and dividing by it would make rounding look like evidence.
_LEAST_NEW_SHARE = 0.05


class Grid(NamedTuple):
    """Where a search may start a path."""

    points: Real  # Q×3
    places: Real  # 3×Q, as SearchGrid has them
    range_cost: Real
    atoms: Split  # 2×GK×Q


@kernel
def source_evidence(
    data: Data, grid: Grid, model: CovarianceModel, steps: int
) -> tuple[Real, Real]:
    """How far a new, uncorrelated path at each point would lower the cost, and its power.

    With q = dᴴΣ⁻¹d and s = dᴴΣ⁻¹RΣ⁻¹d, the fall is Σ_g N_g·(ps/(1 + pq) − ln(1 + pq)). For one
    look it is greatest at p = (s − q)/q² (Ollila, arXiv 2401.13975); several are reweighted.
    """
    looks, count = len(data.root), len(grid.points)
    q, s = np.zeros((looks, count), np.float32), np.zeros((looks, count), np.float32)
    rows = np.zeros(data.root.shape[1:], np.complex128)
    for look in range(looks):
        whitener, whitened = model.whitener[look], model.whitened[look]
        for i in range(len(rows)):
            for j in range(len(rows)):
                rows[i, j] = 0
                for k in range(max(i, j), len(rows)):
                    rows[i, j] += whitened[k, i].conjugate() * whitener[k, j]
        add_energies(whitener, grid.atoms, look * len(rows), q[look])
        add_energies(rows, grid.atoms, look * len(rows), s[look])
    power, fall = np.zeros(count, np.float32), np.zeros(count, np.float32)
    above, below, one = np.zeros(count, np.float32), np.zeros(count, np.float32), np.float32(1)
    for _ in range(1 if looks == 1 else steps):
        for look in range(looks):
            n = np.float32(data.snapshots[look])
            for point in range(count):
                growth = one + power[point] * q[look, point]
                above[point] += n / (growth * growth) * (s[look, point] - q[look, point])
                below[point] += n / (growth * growth) * q[look, point] * q[look, point]
        for point in range(count):
            power[point] = max(above[point] / (below[point] + np.float32(1e-30)), np.float32(FLOOR))
            above[point] = below[point] = 0
    for look in range(looks):
        n = np.float32(data.snapshots[look])
        for point in range(count):
            growth = one + power[point] * q[look, point]
            # ln x ≈ 16·(y − 1)/(y + 1) for y = x^(1/8). A true logarithm would not vectorise.
            eighth = np.sqrt(np.sqrt(np.sqrt(growth)))
            logarithm = np.float32(16) * (eighth - one) / (eighth + one)
            fall[point] += n * (power[point] * s[look, point] / growth - logarithm)
    return fall, power


@kernel
def shortlist(data: Data, grid: Grid, wanted: int) -> Grid:
    """The points of greatest ‖d‖²/dᴴR⁻¹d. An uncorrelated path lies in R's signal subspace.

    The whole grid is kept where that subspace is nearly everything, or where R is near singular.
    """
    count, size, best = len(grid.points), data.root.shape[1], data.saturated
    if count < 2 * wanted or best.chains - best.rank <= 2 or best.snapshots < 2 * size * best.looks:
        return grid
    whole, outside = np.zeros(count, np.float32), np.zeros(count, np.float32)
    for look in range(len(data.root)):
        rows = data.root[look].copy()
        for k in range(size):
            rows[k, k] = max(rows[k, k].real, math.sqrt(FLOOR))
        invert_lower(rows, data.chains[look])
        add_energies(rows, grid.atoms, look * size, outside)
    for row in range(grid.atoms.shape[1]):
        for q in range(count):
            whole[q] += grid.atoms[0, row, q] ** 2 + grid.atoms[1, row, q] ** 2
    for q in range(count):
        outside[q] = (outside[q] + np.float32(1e-20)) / (whole[q] + np.float32(1e-30))
    kept = least(outside, wanted)
    points, places = np.zeros((wanted, 3)), np.zeros((3, wanted))
    atoms = np.zeros((2, grid.atoms.shape[1], wanted), np.float32)
    for i, q in enumerate(kept):
        for axis in range(len(places)):
            points[i, axis], places[axis, i] = grid.points[q, axis], grid.places[axis, q]
        for row in range(atoms.shape[1]):
            atoms[0, row, i], atoms[1, row, i] = grid.atoms[0, row, q], grid.atoms[1, row, q]
    return Grid(points, places, grid.range_cost[:0], atoms)


@kernel
def echo_evidence(
    data: Data, grid: Grid, model: CovarianceModel, dopplers: Real
) -> tuple[Real, Real]:
    """How far an echo at each point would lower the cost, and at which of the Dopplers.

    With S = Σ⁻¹ and h a column of D·B, the gradient by the echo's gain is Σ_g N_g·hᴴ(SRS − S)d.
    The curvature is about Σ_g w_g·‖d‖², with w = N·hᴴSh·tr S/K. For a still echo, only the part
    of d outside the span of the present atoms counts, since their gains can make up for the rest.
    """
    looks, size = data.root.shape[:2]
    rank, count = model.gains.shape[1], len(grid.points)
    slopes, weight = np.zeros((rank, looks, size), np.complex128), np.zeros(looks * size)
    sources = np.zeros((rank, size), np.complex128)
    for look in range(looks):
        whitener, whitened = model.whitener[look], model.whitened[look]
        mix(model.gains, model.correlated, model.atoms[look], sources)
        seen = trace = 0.0
        for source in range(rank):
            white = _applied(whitener, sources[source])
            left = _applied(whitened, _adjoint_applied(whitened, white))
            for k in range(size):
                left[k] -= white[k]
                seen += squared(white[k]) / rank
            slope = _adjoint_applied(whitener, left)
            for k in range(size):
                slopes[source, look, k] = data.snapshots[look] * slope[k].conjugate()
        for i in range(size):
            for k in range(size):
                trace += squared(whitener[i, k]) / data.chains[look]
        for k in range(size):
            weight[look * size + k] = data.snapshots[look] * seen * trace

    fall, doppler = matched_energies(slopes, grid.atoms, data.times, dopplers)
    whole, spanned = np.zeros(count, np.float32), np.zeros(count, np.float32)
    if len(dopplers) == 1:
        add_energies(_basis(model.atoms, weight), grid.atoms, FIRST, spanned)
    for row in range(len(weight)):
        for q in range(count):
            whole[q] += np.float32(weight[row]) * (
                grid.atoms[0, row, q] ** 2 + grid.atoms[1, row, q] ** 2
            )
    samples = data.saturated.noise_samples
    for q in range(count):
        new = max(whole[q] - spanned[q], _LEAST_NEW_SHARE * whole[q])
        share = fall[q] / (new + 1e-30) / samples
        fall[q] = samples * share / (1 - min(share, 1.0) / 2)  # about −ln(1 − share)
    return fall, doppler


@kernel
def _applied(matrix: Complex, vector: Complex) -> Complex:
    product = np.zeros(len(vector), np.complex128)
    for i in range(len(vector)):
        for k in range(len(vector)):
            product[i] += matrix[i, k] * vector[k]
    return product


@kernel
def _adjoint_applied(matrix: Complex, vector: Complex) -> Complex:
    product = np.zeros(len(vector), np.complex128)
    for i in range(len(vector)):
        for k in range(len(vector)):
            product[k] += matrix[i, k].conjugate() * vector[i]
    return product


@kernel
def _basis(atoms: Complex, weight: Real) -> Complex:
    """Rows r with ‖r·d‖² the weighted energy of d inside the span of the atoms of all looks."""
    paths, size = atoms.shape[1], atoms.shape[3]
    rows = np.zeros((paths, len(weight)), np.complex128)
    for path in range(paths):
        for i in range(len(weight)):
            rows[path, i] = atoms[i // size, path, 0, i % size].conjugate() * weight[i]
        for other in range(path + 1):
            overlap = 0j
            for i in range(len(weight)):
                overlap += rows[path, i] * rows[other, i].conjugate() / (weight[i] + 1e-300)
            for i in range(len(weight)):
                if other < path:
                    rows[path, i] -= overlap * rows[other, i]
                else:
                    rows[path, i] *= 1 / math.sqrt(overlap.real + 1e-300)
    return rows
