"""Where one more echo would help most: a path that shares the waveforms already in the model."""

import math

import numpy as np

from nfrx.kernels.algebra import squared
from nfrx.kernels.compiler import kernel
from nfrx.kernels.likelihood import Data, Model, mix
from nfrx.kernels.scan import FIRST, add_energies
from nfrx.kernels.search import Grid
from nfrx.numeric import Complex, Real


@kernel
def echo_gains(data: Data, grid: Grid, model: Model, noise_samples: float, fall: Real) -> None:
    """Fill in how far an echo at each seed would lower the cost, once the others have made room.

    With S = Σ⁻¹ and h a column of D·B, the slope by its gain is Σ_g N_g·hᴴ(SRS − S)d. The
    curvature is about Σ_g w_g·‖d‖², with w = N·hᴴSh·tr S/K, less what the present atoms span.
    """
    looks, size = data.root.shape[:2]
    rank, count = model.factor.shape[1], len(grid.points)
    slopes, weight = np.zeros((rank, looks * size), np.complex128), np.zeros(looks * size)
    sources = np.zeros((rank, size), np.complex128)
    for look in range(looks):
        whitener, whitened, top = model.whitener[look], model.whitened[look], look * size
        mix(model.factor, model.atoms[look], sources)
        seen = trace = 0.0
        for source in range(rank):
            white = _applied(whitener, sources[source])
            left = _applied(whitened, _adjoint_applied(whitened, white))
            for k in range(size):
                left[k] -= white[k]
                seen += squared(white[k]) / rank
            slope = _adjoint_applied(whitener, left)
            for k in range(size):
                slopes[source, top + k] = data.snapshots[look] * slope[k].conjugate()
        for i in range(size):
            for k in range(size):
                trace += squared(whitener[i, k]) / data.chains[look]
        for k in range(size):
            weight[top + k] = data.snapshots[look] * seen * trace

    above, spanned = np.zeros(count, np.float32), np.zeros(count, np.float32)
    add_energies(slopes, grid.atoms, FIRST, above)
    add_energies(_basis(model.atoms, weight), grid.atoms, FIRST, spanned)
    for row in range(len(weight)):
        for q in range(count):
            fall[q] += np.float32(weight[row]) * (
                grid.atoms[0, row, q] ** 2 + grid.atoms[1, row, q] ** 2
            )
    for q in range(count):
        share = above[q] / (max(fall[q] - spanned[q], 0.05 * fall[q]) + 1e-30) / noise_samples
        fall[q] = noise_samples * share / (1 - min(share, 1.0) / 1.3)  # about −ln(1 − share)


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
