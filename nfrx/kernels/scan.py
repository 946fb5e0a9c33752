"""Work on the whole search grid at once, in single precision. Its atoms are `Split`, 2×GK×Q."""

import math
from typing import cast

import numpy as np

from nfrx.kernels.algebra import Split, phasor
from nfrx.kernels.compiler import entry, kernel, leaf
from nfrx.numeric import Complex, Integer, Real

# A NumPy integer, or numba would compile what it is passed to again for this one value.
FIRST = cast(int, np.int64(0))
LANES = 32  # loops are fastest over a multiple of this many points
_BISECTIONS = 14  # they find a value anywhere in 18 decades to within 0.3%
BLOCK = 256  # points at a time, which stay in the first cache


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
def matched_energies(rows: Complex, atoms: Split, times: Real, dopplers: Real) -> tuple[Real, Real]:
    """For each atom d, the greatest Σᵣ|Σ_g exp(jν·t_g)·rows[r, g]·d_g|² over ν, and that ν.

    `rows` is R×G×K. Each look is matched once, and the matches are transformed over the looks.
    """
    (count, looks, size), points = rows.shape, atoms.shape[2]
    best, at = np.zeros(points, np.float32), np.zeros(points, np.float32)
    rotations = np.zeros((len(dopplers), count, count * looks), np.complex128)
    for step in range(len(dopplers)):
        for i in range(count * looks):
            rotations[step, i // looks, i] = phasor(dopplers[step] * times[i % looks])
    matches = np.zeros((2, count * looks, BLOCK), np.float32)
    total, energies = np.zeros((2, BLOCK), np.float32), np.zeros(BLOCK, np.float32)
    for first in range(0, points, BLOCK):
        width = min(BLOCK, points - first)
        for i in range(count * looks):
            add_rows(rows[i // looks, i % looks], atoms, i % looks * size, first, total, width)
            for q in range(width):
                matches[0, i, q], matches[1, i, q] = total[0, q], total[1, q]
                total[0, q] = total[1, q] = 0
        top, where = best[first:], at[first:]
        for step in range(len(dopplers)):
            _add_energies(rotations[step], matches, FIRST, energies[:width], total)
            doppler = np.float32(dopplers[step])
            for q in range(width):
                where[q] = doppler if energies[q] > top[q] else where[q]
                top[q], energies[q] = max(top[q], energies[q]), 0
    return best, at


@entry
def doppler_grid(variance: float, times: Real, bars: float, most: int) -> Real:
    """Dopplers out to `bars` deviations of their prior, slowest first, and two to a cell."""
    step = math.pi / (1 - times[0])
    reach = min(bars * math.sqrt(variance), math.pi)
    dopplers = np.zeros(min(2 * int(reach / step + 0.5) + 1, most))
    for i in range(len(dopplers)):
        dopplers[i] = (i + 1) // 2 * (step if i % 2 else -step)
    return dopplers


@entry
def peaks(values: Real, places: Real, count: int, radius_rad: float, share: float) -> Integer:
    """Up to `count` grid points, best first and well apart, with this share of the best value.

    `places` (3×Q) are in units of RMS phase.
    """
    found, best = np.zeros(count, np.int64), 0
    for q in range(len(values)):
        best = q if values[q] > values[best] else best
    high, held, lowest = np.zeros(len(values), np.int64), 0, share * values[best]
    for q in range(len(values) if count > 1 else 0):
        if values[q] > lowest:
            high[held], held = q, held + 1
    for peak in range(count):
        if best < 0:
            return found[:peak]
        found[peak], here, best, kept = best, best, -1, 0
        for q in high[:held]:
            x, y = places[0, q] - places[0, here], places[1, q] - places[1, here]
            z = places[2, q] - places[2, here]
            if x * x + y * y + z * z >= radius_rad * radius_rad:
                high[kept], kept = q, kept + 1
                best = q if best < 0 or values[q] > values[best] else best
        held = kept
    return found


@kernel
def least(values: Real, count: int) -> Integer:
    """The indices of the `count` least of some positive values, by bisection. A few may repeat."""
    low, high, found = np.float32(1e-9), np.float32(1e9), np.zeros(count, np.int64)
    for _ in range(_BISECTIONS):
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
