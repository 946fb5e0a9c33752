"""Small dense algebra, at sizes where a call into LAPACK costs more than the work."""

import math

import numpy as np

from nfrx.kernels.compiler import kernel
from nfrx.numeric import Complex, Real


@kernel
def inner(a: Complex, b: Complex) -> complex:
    """aᴴb."""
    total = 0j
    for k in range(len(a)):
        total += a[k].conjugate() * b[k]
    return total


@kernel
def apply(matrix: Complex, rows: Complex) -> Complex:
    """H·v for a Hermitian H and each row v."""
    product: Complex = np.dot(rows, matrix.T)
    return product


@kernel
def invert(matrix: Complex | Real) -> float:
    """Invert a positive definite matrix in place, and return its log determinant.

    Gauss–Jordan needs no pivoting here. Returns −inf, and leaves rubbish, if it is singular.
    """
    size, log_det = len(matrix), 0.0
    for k in range(size):
        pivot = matrix[k, k].real
        if not pivot > 0:
            return -math.inf
        log_det += math.log(pivot)
        matrix[k, k] = 1
        for j in range(size):
            matrix[k, j] *= 1 / pivot
        for i in range(size):
            if i != k:
                factor = matrix[i, k]
                matrix[i, k] = 0
                for j in range(size):
                    matrix[i, j] -= factor * matrix[k, j]
    return log_det


@kernel
def quadratic_forms(a: Complex, b: Complex, real: Real, imag: Real) -> tuple[Real, Real]:
    """dᴴAd and dᴴBd, for Hermitian A and B and every column d = real + j·imag (K×Q)."""
    size, count = real.shape
    of_a, of_b = np.zeros(count), np.zeros(count)
    for i in range(size):
        for j in range(i + 1):
            share = 0.5 if i == j else 1.0
            a_ij = share * (a[i, j] + a[j, i].conjugate())
            b_ij = share * (b[i, j] + b[j, i].conjugate())
            for q in range(count):
                even = real[i, q] * real[j, q] + imag[i, q] * imag[j, q]
                odd = imag[i, q] * real[j, q] - real[i, q] * imag[j, q]
                of_a[q] += a_ij.real * even + a_ij.imag * odd
                of_b[q] += b_ij.real * even + b_ij.imag * odd
    return of_a, of_b


@kernel
def phasor(phase: float) -> complex:
    """exp(j·phase) to about 1e-14. Unlike a call to sin and cos, a loop over it vectorises.

    A Taylor series gives the phasor of a quarter of the wrapped phase, which is squared twice.
    """
    x = (phase - 2 * math.pi * np.rint(phase / (2 * math.pi))) / 4
    cos, sinc = 1.0, 1.0
    for n in range(14, 0, -2):
        cos = 1 - x * x * cos * (1 / (n * (n - 1)))
        sinc = 1 - x * x * sinc * (1 / (n * (n + 1)))
    quarter = complex(cos, x * sinc)
    half = quarter * quarter
    return half * half


@kernel
def damped_inverse(curvature: Real, damping: float) -> Real:
    """(F + damping·diag F)⁻¹, with a zero row and column wherever F's diagonal is zero."""
    size = len(curvature)
    scale, inverse = np.zeros(size), np.empty((size, size))
    for i in range(size):
        if curvature[i, i] > 0:
            scale[i] = 1 / math.sqrt(curvature[i, i])
    for i in range(size):
        for j in range(size):
            inverse[i, j] = curvature[i, j] * scale[i] * scale[j]
        inverse[i, i] = 1 + damping
    singular = invert(inverse) == -math.inf
    for i in range(size):
        for j in range(size):
            inverse[i, j] = 0.0 if singular else inverse[i, j] * scale[i] * scale[j]
    return inverse


@kernel
def newton_step(curvature: Real, gradient: Real, damping: float) -> tuple[Real, float]:
    """The step −(F + damping·diag F)⁻¹·g, and the fall in cost that it promises."""
    inverse = damped_inverse(curvature, damping)
    step, fall = np.zeros(len(gradient)), 0.0
    for i in range(len(gradient)):
        for j in range(len(gradient)):
            step[i] -= inverse[i, j] * gradient[j]
        fall -= step[i] * gradient[i] / 2
    return step, fall
