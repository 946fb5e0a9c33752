"""Shared types and numbers, and the checks that public functions put their arguments through."""

import math
from itertools import cycle
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

from nfrx.errors import InputError
from nfrx.limits import MAX_LOOKS

Real = NDArray[np.floating[Any]]
Complex = NDArray[np.complexfloating[Any, Any]]
Integer = NDArray[np.integer[Any]]
Amplitude = Literal["uniform", "spherical"]  # of a wave, over the array

# From a beam's peak to its first null, the phases of an even array change by this much, as RMS.
FIRST_NULL_RAD = math.pi / math.sqrt(3)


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
    if finite and not energy(matrix) < math.inf and not np.isfinite(matrix).all():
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


def peak_scaled(values: Complex) -> Complex:
    """Divided by their greatest magnitude, so that no square overflows. Zeros stay zeros."""
    return np.asarray(values / (np.abs(values).max() or 1))


def energies(stack: Complex) -> Real:
    """The `energy` of each entry of a stack."""
    flat = stack.reshape(len(stack), -1)
    return np.asarray(np.vecdot(flat, flat).real)


def ratio_db(part: float, whole: float) -> float:
    """10·log₁₀(part/whole), always finite: at least −300 dB, and 0 dB where `whole` is 0."""
    return 10 * math.log10(max(part / whole, 1e-30)) if whole else 0.0


def is_shared(stack: NDArray[Any]) -> bool:
    """Whether a stack is one array, broadcast along its first axis."""
    return len(stack) == 1 or not stack.strides[0]


def each_look(name: str, data: ArrayLike, combiner: ArrayLike, **numbers: ArrayLike) -> list[Any]:
    """One tuple a look, from a matrix of data or a stack of G, their W, and numbers about them.

    One W, or one of a number, may stand for all the looks.
    """
    try:
        stack, weights = np.asarray(data), np.asarray(combiner)
    except ValueError:
        raise InputError(f"every look's {name}, and every W, must have the same shape") from None
    if stack.ndim != 3 and weights.ndim != 3 and all(map(np.isscalar, numbers.values())):
        return [(stack, weights, *numbers.values())]
    columns: dict[str, Any] = {"the combiner": weights if weights.ndim == 3 else [weights]}
    columns |= {key: as_vector(value, key).tolist() for key, value in numbers.items()}
    stack = stack if stack.ndim == 3 else stack[None]
    if not 1 <= len(stack) <= MAX_LOOKS:
        raise InputError(f"a stack holds 1 to {MAX_LOOKS:,} looks, and this has {len(stack):,}")
    for key, column in columns.items():
        if len(column) != len(stack) and (len(column) != 1 or column is weights):
            raise InputError(
                f"the stacks do not match: {name} has {len(stack)} looks and {key} has "
                f"{len(column)}; give one for each look, on the first axis"
            )
    return list(zip(stack, *map(cycle, columns.values()), strict=False))
