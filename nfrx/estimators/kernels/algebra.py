"""Small dense algebra, at sizes where a call into LAPACK costs more than the work."""

import math

import numpy as np

from nfrx.arrays import Complex, Real
from nfrx.estimators.kernels.compiler import kernel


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
    return np.dot(rows, matrix.T)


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
def quadratic_forms(matrix: Complex, real: Real, imag: Real) -> Real:
    """dᴴ·H·d for a Hermitian H and every column d = real + j·imag (K×Q)."""
    size, count = real.shape
    forms = np.zeros(count)
    for i in range(size):
        for j in range(i + 1):
            h = (matrix[i, j] + matrix[j, i].conjugate()) * (0.5 if i == j else 1.0)
            for q in range(count):
                forms[q] += h.real * (real[i, q] * real[j, q] + imag[i, q] * imag[j, q])
                forms[q] += h.imag * (imag[i, q] * real[j, q] - real[i, q] * imag[j, q])
    return forms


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
