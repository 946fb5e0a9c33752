"""The search grid's atoms behind a combiner, for steering vectors as `SearchGrid` holds them.

Part s of the array has the elements from starts[s] on. Point q puts
patterns[m, column[s, q]]·phase[s, q] on its element m. So a part's beam is formed once for each
pattern, and each point then picks its beams and adds them up.

Picking is what costs. Many chains lie side by side in one vector register, and are picked at once.
Few would leave it half empty, so there the points lie side by side.
"""

from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.extending import intrinsic, overload

from nfrx.kernels.algebra import Split
from nfrx.kernels.compiler import entry, kernel
from nfrx.kernels.scan import BLOCK, FIRST, add_rows
from nfrx.numeric import Complex, Integer, Real

CHAINS = 8  # in a register of 256 bits


@entry
def project_grid(
    sensing: Complex, starts: Integer, patterns: Split, column: Integer, phase: Split
) -> Split:
    """The atoms sensing·a (2×K×Q)."""
    atoms, top = np.zeros((2, len(sensing), column.shape[1]), np.float32), 0
    while len(sensing) - top >= CHAINS / 2:
        _of_chains(sensing[top : top + CHAINS], starts, patterns, column, phase, atoms, top)
        top += CHAINS
    for chain in range(top, len(sensing)):
        _of_a_chain(sensing[chain], starts, patterns, column, phase, atoms, chain)
    return atoms


@kernel
def _of_a_chain(
    weights: Complex,
    starts: Integer,
    patterns: Split,
    column: Integer,
    phase: Split,
    atoms: Split,
    chain: int,
) -> None:
    width, picked = patterns.shape[2], np.zeros(BLOCK, np.complex64)
    beam, total = np.zeros(width, np.complex64), np.zeros((2, width), np.float32)
    for part in range(len(column)):
        own = weights[starts[part] : starts[part + 1]]
        add_rows(own, patterns, starts[part], FIRST, total, width)
        for p in range(width):
            beam[p] = complex(total[0, p], total[1, p])
            total[0, p] = total[1, p] = 0
        for first in range(0, column.shape[1], BLOCK):
            wanted = column[part, first : first + BLOCK]
            cos, sin = phase[0, part, first:], phase[1, part, first:]
            real, imag = atoms[0, chain, first:], atoms[1, chain, first:]
            for q in range(len(wanted)):  # by itself, so that the next loop vectorises
                picked[q] = beam[wanted[q]]
            for q in range(len(wanted)):
                real[q] += picked[q].real * cos[q] - picked[q].imag * sin[q]
                imag[q] += picked[q].real * sin[q] + picked[q].imag * cos[q]


@kernel
def _of_chains(
    sensing: Complex,
    starts: Integer,
    patterns: Split,
    column: Integer,
    phase: Split,
    atoms: Split,
    top: int,
) -> None:
    """Fill in the atoms of up to `CHAINS` chains, from row `top` on."""
    (chains, elements), width = sensing.shape, patterns.shape[2]
    weights = np.zeros((elements, 2, CHAINS), np.float32)
    beams = np.zeros((len(column) * width, 2, CHAINS), np.float32)
    for part in range(len(column)):
        for m in range(starts[part], starts[part + 1]):
            for k in range(chains):
                weights[m, 0, k], weights[m, 1, k] = sensing[k, m].real, sensing[k, m].imag
            for p in range(width):
                _add_product(
                    beams, part * width + p, weights, m, patterns[0, m, p], patterns[1, m, p]
                )
    total = np.zeros((BLOCK, 2, CHAINS), np.float32)
    for first in range(0, column.shape[1], BLOCK):
        count = min(BLOCK, column.shape[1] - first)
        for part in range(len(column)):
            wanted, cos, sin = column[part, first:], phase[0, part, first:], phase[1, part, first:]
            for q in range(count):
                _add_product(total, q, beams, part * width + wanted[q], cos[q], sin[q])
        for half in range(2):
            for k in range(chains):
                row = atoms[half, top + k, first:]
                for q in range(count):
                    row[q], total[q, half, k] = total[q, half, k], 0


def _add_product(total: Real, i: int, table: Real, j: int, cos: float, sin: float) -> None:
    """total[i] += table[j]·(cos + j·sin). A row (2×CHAINS) holds real and imaginary parts."""
    real, imag = table[j]
    total[i] += real * cos - imag * sin, imag * cos + real * sin


@overload(_add_product, inline="always", strict=False)  # type: ignore[untyped-decorator]
def _as_compiled(total: Any, i: Any, table: Any, j: Any, cos: Any, sin: Any) -> Any:
    """numba would unroll so short a loop, and then no longer vectorise it."""
    return lambda total, i, table, j, cos, sin: _in_registers(total, i, table, j, cos, sin)


@intrinsic  # type: ignore[untyped-decorator]
def _in_registers(_: Any, total: Any, i: Any, table: Any, j: Any, cos: Any, sin: Any) -> Any:
    index, register = ir.IntType(32), ir.VectorType(ir.FloatType(), CHAINS)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        def halves(kind: Any, array: Any, row: Any) -> list[Any]:
            data = context.make_array(kind)(context, builder, array).data
            rows = builder.bitcast(data, ir.ArrayType(register, 2).as_pointer())
            return [builder.gep(rows, [row, index(half)]) for half in range(2)]

        def times(vector: Any, number: Any) -> Any:
            first = builder.insert_element(register(None), number, index(0))
            repeated = builder.shuffle_vector(first, first, ir.VectorType(index, CHAINS)(None))
            return builder.fmul(vector, repeated, flags=["contract"])

        real, imag = (builder.load(half, align=4) for half in halves(table, *values[2:4]))
        factors = (real, builder.fneg(imag)), (imag, real)
        for half, pair in zip(halves(total, *values[:2]), factors, strict=True):
            result = builder.load(half, align=4)
            for vector, number in zip(pair, values[4:], strict=True):
                result = builder.fadd(result, times(vector, number), flags=["contract"])
            builder.store(result, half, align=4)

    return numba.void(total, numba.intp, table, numba.intp, cos, sin), emit
