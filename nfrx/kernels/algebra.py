"""Small dense algebra, at sizes where a call into BLAS costs more than the work.

A `Split` array holds real parts and then imaginary ones on its first axis, so that loops vectorise.
"""

import math

import numpy as np

from nfrx.kernels.compiler import kernel, leaf
from nfrx.numeric import Complex, Real

Split = Real
PANEL = 16  # up to this many rows, a loop is faster than BLAS


@leaf
def squared(z: complex) -> float:
    return z.real * z.real + z.imag * z.imag


@leaf
def dot(a: Split, i: int, b: Split, j: int) -> complex:
    """Row i of a (2×·×n) times row j of b, with no conjugate."""
    real = imag = 0.0
    for n in range(a.shape[2]):
        real += a[0, i, n] * b[0, j, n] - a[1, i, n] * b[1, j, n]
        imag += a[0, i, n] * b[1, j, n] + a[1, i, n] * b[0, j, n]
    return complex(real, imag)


@leaf
def cholesky(matrix: Complex, size: int) -> float:
    """Turn a Hermitian matrix's lower triangle into L, with LLᴴ the matrix, and return ln det.

    Only the first `size` rows are used. A column that adds nothing is left as zero.
    """
    log_det = 0.0
    for j in range(size):
        whole = matrix[j, j].real
        for i in range(j, size):
            total = matrix[i, j]
            for k in range(j):
                total -= matrix[i, k] * matrix[j, k].conjugate()
            matrix[i, j] = total
        pivot = matrix[j, j].real if matrix[j, j].real > 1e-13 * whole else 0.0
        log_det += math.log(pivot)
        scale = 1 / math.sqrt(pivot) if pivot else 0.0
        for i in range(j, size):
            matrix[i, j] *= scale
    return log_det


@leaf
def invert_lower(matrix: Complex, size: int) -> None:
    """Turn L into L⁻¹. Where a column of L is zero, so are that row and column of the result."""
    for i in range(size):
        scale = 1 / matrix[i, i].real if matrix[i, i].real else 0.0
        for j in range(i):
            total = 0j
            for k in range(j, i):
                total -= matrix[i, k] * matrix[k, j]
            matrix[i, j] = total * scale
        matrix[i, i] = scale


@leaf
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
def lower_gram(rows: Real) -> Real:
    """rows·rowsᵀ, or at least its lower triangle."""
    if len(rows) > PANEL and rows.size:
        return np.dot(rows, rows.T)  # type: ignore[no-any-return]
    gram = np.zeros((len(rows), len(rows)))
    for i in range(len(rows)):
        for j in range(i + 1):
            total = 0.0
            for n in range(rows.shape[1]):
                total += rows[i, n] * rows[j, n]
            gram[i, j] = total
    return gram


@kernel
def damped_root(curvature: Real, damping: float) -> Real:
    """The Cholesky factor of F + damping·diag F, from F's lower triangle.

    Its diagonal holds reciprocals, which are zero for parameters with no curvature: they stay put.
    """
    size = len(curvature)
    root = np.zeros((size, size))
    for first in range(0, size, PANEL):
        last = min(first + PANEL, size)
        if first:  # BLAS does what the earlier columns contribute
            left = root[first:, :first].copy()
            earlier = np.dot(left, left[: last - first].T)
            for i in range(first, size):
                for j in range(first, min(last, i + 1)):
                    root[i, j] = earlier[i - first, j - first]
        for i in range(first, size):
            for j in range(first, min(last, i + 1)):
                total = curvature[i, j] - root[i, j]
                for k in range(j - first):
                    total -= root[i, first + k] * root[j, first + k]
                if j < i:
                    root[i, j] = total * root[j, j]
                elif curvature[i, i] > 0:
                    root[i, i] = 1 / math.sqrt(max(total, 0.0) + damping * curvature[i, i])
                else:
                    root[i, i] = 0
    return root


@leaf
def forward(root: Real, vector: Real) -> float:
    """Turn v into L⁻¹v, for L from `damped_root`, and return vᵀF⁻¹v."""
    size = 0.0
    for i in range(len(vector)):
        total = vector[i]
        for k in range(i if size else 0):  # leading zeros stay zero
            total -= root[i, k] * vector[k]
        vector[i] = total * root[i, i]
        size += vector[i] * vector[i]
    return size


@kernel
def newton_step(curvature: Real, gradient: Real, damping: float) -> tuple[Real, float]:
    """The step −(F + damping·diag F)⁻¹·g, and the fall in cost that it promises."""
    root, step = damped_root(curvature, damping), np.zeros(len(gradient))
    for i in range(len(step)):
        step[i] = -gradient[i]
    fall = forward(root, step) / 2
    for i in range(len(step) - 1, -1, -1):
        step[i] *= root[i, i]
        for k in range(i):
            step[k] -= root[i, k] * step[i]
    return step, fall


@leaf
def rotate(table: Complex, upper: int, lower: int, cos: complex, sin: complex) -> None:
    """A Givens rotation of two rows."""
    for n in range(table.shape[1]):
        a, b = table[upper, n], table[lower, n]
        table[upper, n] = cos.conjugate() * a + sin.conjugate() * b
        table[lower, n] = cos * b - sin * a
