"""The reconstruction of a channel from its paths."""

import math

import numpy as np

from nfrx.kernels.algebra import inner, invert, phasor
from nfrx.kernels.compiler import entry, kernel
from nfrx.kernels.manifold import extra_distance
from nfrx.numeric import Complex, Real

RIDGE = 1e-12  # relative; two paths may coincide


@kernel
def times(a: Complex, b: Complex) -> Complex:
    """a·b. Unlike BLAS, it never wakes a pool of threads."""
    product = np.zeros((a.shape[0], b.shape[1]), np.complex128)
    for i in range(a.shape[0]):
        for k in range(a.shape[1]):
            factor = a[i, k]
            for j in range(b.shape[1]):
                product[i, j] += factor * b[k, j]
    return product


@kernel
def loaded_inverse(matrix: Complex, load: float) -> Complex:
    """(matrix + load·I)⁻¹ in place, for a positive semi-definite matrix; zero if that is zero."""
    trace = 0.0
    for i in range(len(matrix)):
        trace += matrix[i, i].real
    for i in range(len(matrix)):
        matrix[i, i] += max(load, RIDGE * trace)
    if invert(matrix) == -math.inf:
        matrix.fill(0)
    return matrix


@entry
def rebuild(
    positions_m: Real,
    wavenumber: float,
    gains: Complex,
    paths: Real,
    sources: Complex,
    noise: float,
    transform: Complex,
    mixer: Complex,
    samples: Complex,
) -> tuple[Complex, float, float]:
    """Ĥ for `paths` (angles, then ranges; 2×d), and the energy of Y outside their span and in all.

    It is the LMMSE estimate for the source covariance `sources`, or LS if that is empty.
    """
    steering = np.empty((len(positions_m), paths.shape[1]), np.complex128)
    for path in range(paths.shape[1]):
        c, u = math.cos(math.radians(paths[0, path])), 1 / paths[1, path]
        for m, x in enumerate(positions_m):
            steering[m, path] = gains[m] * phasor(-wavenumber * extra_distance(x, c, u)[0])
    y, atoms = times(transform, samples), times(mixer, steering)
    adjoint = np.conj(atoms).T.copy()

    symbols = times(times(loaded_inverse(times(adjoint, atoms), 0.0), adjoint), y)
    left = times(atoms, symbols).ravel() - y.ravel()
    if len(sources):
        cross = times(sources, adjoint)
        symbols = times(times(cross, loaded_inverse(times(atoms, cross), noise)), y)
    return times(steering, symbols), inner(left, left).real, inner(y.ravel(), y.ravel()).real
