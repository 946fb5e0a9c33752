"""Work on every seed at once, in single precision. Seeds' atoms are `Split`, 2×GK×Q."""

import math
from typing import cast

import numpy as np

from nfrx.kernels.algebra import Split
from nfrx.kernels.compiler import entry, kernel, leaf
from nfrx.kernels.manifold import Vector
from nfrx.numeric import Complex, Integer, Real

# As NumPy integers, or numba would compile what they are passed to again for each value.
FIRST, NONE = cast(int, np.int64(0)), cast(int, np.int64(-1))
LANES = 32  # loops are fastest over a multiple of this many seeds
BLOCK = 256  # seeds at a time, which stay in the first cache


@leaf
def add_rows(
    weights: Complex, table: Split, top: int, first: int, total: Split, count: int
) -> None:
    """total += Σₖ weights[k]·table[top + k], over `count` columns from `first` on.

    Rows go two at a time, which halves the traffic to memory. Zeros cost nothing.
    """
    for k in range(0, len(weights), 2):
        other = min(k + 1, len(weights) - 1)
        v, w = np.complex64(weights[k]), np.complex64(weights[other] * (other > k))
        if v == 0 and w == 0:
            continue
        a, b = table[0, top + k, first:], table[1, top + k, first:]
        c, d = table[0, top + other, first:], table[1, top + other, first:]
        for q in range(count):
            total[0, q] += v.real * a[q] - v.imag * b[q] + w.real * c[q] - w.imag * d[q]
            total[1, q] += v.real * b[q] + v.imag * a[q] + w.real * d[q] + w.imag * c[q]


@leaf
def _add_energies(rows: Complex, atoms: Split, top: int, energies: Real, total: Split) -> None:
    for first in range(0, len(energies), BLOCK):
        count, sums = min(BLOCK, len(energies) - first), energies[first:]
        for i in range(len(rows)):
            add_rows(rows[i], atoms, top, first, total, count)
            for q in range(count):
                sums[q] += total[0, q] * total[0, q] + total[1, q] * total[1, q]
                total[0, q] = total[1, q] = 0


@kernel
def add_energies(rows: Complex, atoms: Split, top: int, energies: Real) -> None:
    """Add ‖rows·d‖² for each column d of `atoms`, from row `top` on."""
    _add_energies(rows, atoms, top, energies, np.zeros((2, BLOCK), np.float32))


@entry
def energies(rows: Complex, atoms: Split) -> Real:
    """‖rows·d‖² for each column d of `atoms`."""
    sums = np.zeros(atoms.shape[2], np.float32)
    add_energies(rows, atoms, FIRST, sums)
    return sums


@entry
def project_seeds(
    sensing: Complex, starts: Integer, patterns: Split, column: Integer, phase: Split
) -> Split:
    """The seeds' atoms, sensing·a, for steering vectors in the form that `Seeds` explains.

    Part s has the elements from starts[s] on. Seed q puts patterns[m, column[s, q]]·phase[s, q]
    on its element m.
    """
    chains, width, (parts, count) = len(sensing), patterns.shape[2], column.shape
    beams, total = np.zeros((parts, chains, width), np.complex64), np.zeros((2, width), np.float32)
    for part in range(parts):
        for chain in range(chains):
            weights = sensing[chain, starts[part] : starts[part + 1]]
            add_rows(weights, patterns, starts[part], FIRST, total, width)
            for p in range(width):
                beams[part, chain, p] = complex(total[0, p], total[1, p])
                total[0, p] = total[1, p] = 0
    atoms, picked = np.zeros((2, chains, count), np.float32), np.zeros(BLOCK, np.complex64)
    for first in range(0, count, BLOCK):
        for part in range(parts):
            wanted = column[part, first : first + BLOCK]
            cos, sin = phase[0, part, first:], phase[1, part, first:]
            for chain in range(chains):
                beam, real, imag = (
                    beams[part, chain],
                    atoms[0, chain, first:],
                    atoms[1, chain, first:],
                )
                for q in range(len(wanted)):  # by itself, so that the next loop vectorises
                    picked[q] = beam[wanted[q]]
                for q in range(len(wanted)):
                    real[q] += picked[q].real * cos[q] - picked[q].imag * sin[q]
                    imag[q] += picked[q].real * sin[q] + picked[q].imag * cos[q]
    return atoms


@leaf
def best_beyond(values: Real, beams: Real, centre: Vector, radius_rad: float) -> int:
    """The seed of greatest value among those whose beam (3×Q) is at least this far from one."""
    best, greatest = -1, -math.inf
    for q in range(len(values)):
        if values[q] > greatest:
            x, y, z = beams[0, q] - centre[0], beams[1, q] - centre[1], beams[2, q] - centre[2]
            if x * x + y * y + z * z >= radius_rad * radius_rad:
                best, greatest = q, values[q]
    return best


@entry
def peaks(values: Real, beams: Real, count: int, radius_rad: float, share: float) -> Integer:
    """Up to `count` seeds, best first and well apart, that reach this share of the best value."""
    found = np.zeros(count, np.int64)
    best = best_beyond(values, beams, (0.0, 0.0, 0.0), 0.0)
    seeds, high = np.zeros(len(values), np.int64), 0
    for q in range(len(values)):
        if values[q] > share * values[best]:
            seeds[high], high = q, high + 1
    for peak in range(count):
        if best < 0:
            return found[:peak]
        found[peak], here, best, kept = best, best, -1, 0
        for q in seeds[:high]:
            x, y = beams[0, q] - beams[0, here], beams[1, q] - beams[1, here]
            z = beams[2, q] - beams[2, here]
            if x * x + y * y + z * z >= radius_rad * radius_rad:
                seeds[kept], kept = q, kept + 1
                best = q if best < 0 or values[q] > values[best] else best
        high = kept
    return found


@kernel
def least(values: Real, count: int) -> Integer:
    """The indices of the `count` least of some positive values, by bisection. A few may repeat."""
    low, high, found = np.float32(1e-9), np.float32(1e9), np.zeros(count, np.int64)
    for _ in range(14):
        middle, below = np.sqrt(low * high), 0
        for q in range(len(values)):
            below += values[q] <= middle
        low, high = (middle, high) if below < count else (low, middle)
    taken = 0
    for q in range(len(values)):
        if values[q] <= low:
            found[taken], taken = q, taken + 1
    for spare in range(taken, count):
        found[spare] = found[0]
    return found
