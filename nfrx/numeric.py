"""Array types, and the check that public functions put their arguments through."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from nfrx.errors import InputError

Real = NDArray[np.floating[Any]]
Complex = NDArray[np.complexfloating[Any, Any]]
Integer = NDArray[np.integer[Any]]


def as_matrix(
    value: ArrayLike, name: str, axes: str, rows: int | None = None, finite: bool = True
) -> Complex:
    """`value` as a non-empty complex128 matrix. `axes` tells the user which shape is wanted."""
    try:
        matrix = np.asarray(value, dtype=np.complex128)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be a matrix of numbers, {axes}") from None
    if matrix.ndim != 2 or not matrix.size or rows not in (None, len(matrix)):
        wanted = axes if rows is None else f"{axes}, with {rows} rows"
        raise InputError(f"{name} has shape {matrix.shape}, but must be {wanted}")
    if finite and not np.isfinite(matrix).all():
        raise InputError(f"{name} holds NaN or infinite values; every entry must be finite")
    return matrix


def as_vector(value: ArrayLike, name: str) -> Real:
    """`value` as a one-dimensional array of real numbers."""
    vector = np.atleast_1d(np.asarray(value))
    if vector.ndim != 1 or vector.dtype.kind not in "fiu":
        raise InputError(f"{name} must be a real number or a flat list of them")
    return vector.astype(np.float64)


def energy(values: Complex) -> float:
    """The squared Frobenius norm."""
    return float(np.vdot(values, values).real)
