"""The reconstruction of a channel from its paths."""

import numpy as np

from nfrx.kernels.algebra import cholesky, invert_lower, phasor, squared
from nfrx.kernels.compiler import entry, kernel
from nfrx.kernels.manifold import direction, spherical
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
def adjoint(a: Complex) -> Complex:
    turned = np.zeros((a.shape[1], a.shape[0]), np.complex128)
    for i in range(a.shape[0]):
        for j in range(a.shape[1]):
            turned[j, i] = a[i, j].conjugate()
    return turned


@kernel
def loaded_inverse(matrix: Complex, load: float) -> Complex:
    """(matrix + load·I)⁻¹ for a positive semi-definite matrix, which is spent; zero for zero."""
    size, trace = len(matrix), 0.0
    for i in range(size):
        trace += matrix[i, i].real
    for i in range(size):
        matrix[i, i] += max(load, RIDGE * trace)
        for j in range(i + 1, size):
            matrix[i, j] = 0
    cholesky(matrix, size)
    invert_lower(matrix, size)
    return times(adjoint(matrix), matrix)


@entry
def rebuild_channel(
    elements_m: Real,
    gains: Complex,
    wavenumber: float,
    points: Real,
    sources: Complex,
    noise: float,
    transform: Complex,
    sensing: Complex,
    samples: Complex,
) -> tuple[Complex, float, float]:
    """Ĥ for paths at `points` (d×3), and the energy of Y that is left unexplained, and in all.

    It is the LMMSE estimate for the source covariance `sources`, or LS if that is empty.
    """
    x, conjugate = elements_m, np.zeros((len(points), len(gains)), np.complex128)
    for path in range(len(points)):
        cx, cy, cz = direction(points[path, 0], points[path, 1])
        for m in range(len(gains)):
            extra_m = spherical(
                x[0, m] * cx + x[1, m] * cy + x[2, m] * cz, x[3, m], points[path, 2]
            )[0]
            conjugate[path, m] = gains[m].conjugate() * phasor(wavenumber * extra_m)
    steering = adjoint(conjugate)
    y, atoms = times(transform, samples), times(sensing, steering)
    matched = adjoint(atoms)

    to_symbols = fitted = times(loaded_inverse(times(matched, atoms), 0.0), matched)
    if len(sources):
        cross = times(sources, matched)
        to_symbols = times(cross, loaded_inverse(times(atoms, cross), noise))
        if len(points) >= len(y):  # their span is everything, and would flatter
            fitted = to_symbols
    explained, left, total = times(atoms, times(fitted, y)), 0.0, 0.0
    for k in range(y.shape[0]):
        for n in range(y.shape[1]):
            left, total = left + squared(y[k, n] - explained[k, n]), total + squared(y[k, n])
    return times(steering, times(to_symbols, y)), left, total


@entry
def over_tones(
    elements_m: Real, points: Real, delay_m: Real, gain: Complex, carrier: float, offsets: Real
) -> Complex:
    """Σₗ gainₗ·exp(−j·((carrier + offset)·extraₗ + offset·delayₗ)) (M×F), for wavenumbers."""
    x, channel = elements_m, np.zeros((elements_m.shape[1], len(offsets)), np.complex128)
    for path in range(len(points)):
        cx, cy, cz = direction(points[path, 0], points[path, 1])
        for m in range(len(channel)):
            along_m = x[0, m] * cx + x[1, m] * cy + x[2, m] * cz
            extra_m = spherical(along_m, x[3, m], points[path, 2])[0]
            at_carrier, length_m = gain[path] * phasor(-carrier * extra_m), extra_m + delay_m[path]
            for n in range(len(offsets)):
                channel[m, n] += at_carrier * phasor(-offsets[n] * length_m)
    return channel
