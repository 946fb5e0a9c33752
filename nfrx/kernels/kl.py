"""The paper's objective, Σ_g N_g·(ln det Σ_g + tr Σ_g⁻¹R_g), and its Fisher matrix.

Σ_g = D_g·P·D_gᴴ + N₀I. For uncorrelated paths P is diagonal. For echoes it is B·Bᴴ, where the
gains B are all free.
"""

import math
from typing import NamedTuple

import numpy as np

from nfrx.kernels.algebra import Split, cholesky, invert_lower, lower_gram, rotate, squared
from nfrx.kernels.compiler import kernel, leaf
from nfrx.kernels.deviance import Saturated, dispersion
from nfrx.kernels.manifold import Space, atoms_at, slope_by
from nfrx.numeric import Complex, Integer, Real


class Data(NamedTuple):
    """G whitened looks. Each uses its first `chains` rows."""

    sensing: Split  # G×2×K×M: T·Wᴴ
    wavenumber: Real
    times: Real
    root: Complex  # G×K×K, lower triangular: R = root·rootᴴ
    snapshots: Real
    chains: Integer
    saturated: Saturated


class CovarianceModel(NamedTuple):
    """Paths in white noise, evaluated against the looks."""

    paths: Real
    gains: Complex
    correlated: bool
    noise: float
    atoms: Complex  # as atoms_at gives them
    whitener: Complex  # G×K×K: L⁻¹, for Σ = LLᴴ
    whitened: Complex  # G×K×K: L⁻¹·root
    cost: float
    dispersion: float


@kernel
def model_of(
    space: Space, data: Data, paths: Real, gains: Complex, correlated: bool, noise: float
) -> CovarianceModel:
    atoms = atoms_at(space, data.sensing, data.wavenumber, data.times, paths, 1 + len(space.axes))
    return evaluate(data, paths, gains, correlated, noise, atoms)


@kernel
def evaluate(
    data: Data, paths: Real, gains: Complex, correlated: bool, noise: float, atoms: Complex
) -> CovarianceModel:
    """As `model_of`, for paths whose atoms are known."""
    looks, size = data.root.shape[:2]
    whitener = np.zeros((looks, size, size), np.complex128)
    whitened = np.zeros((looks, size, size), np.complex128)
    sources, total = np.zeros((gains.shape[int(correlated)], size), np.complex128), 0.0
    for look in range(looks):
        mix(gains, correlated, atoms[look], sources)
        cost = _whiten(
            sources, noise, data.root[look], data.chains[look], whitener[look], whitened[look]
        )
        total += data.snapshots[look] * cost
    cost = total if total > -math.inf else math.inf
    excess = dispersion(cost, data.saturated)
    return CovarianceModel(paths, gains, correlated, noise, atoms, whitener, whitened, cost, excess)


@leaf
def _whiten(
    sources: Complex, noise: float, root: Complex, size: int, whitener: Complex, whitened: Complex
) -> float:
    """Fill in L⁻¹ and L⁻¹·root of one look, and return ln det Σ + tr Σ⁻¹R."""
    for i in range(size):
        for j in range(i + 1):
            entry = complex(noise * (i == j), 0.0)
            for source in range(len(sources)):
                entry += sources[source, i] * sources[source, j].conjugate()
            whitener[i, j] = entry
    cost = cholesky(whitener, size)
    invert_lower(whitener, size)
    for i in range(size):
        for j in range(i + 1):
            entry = 0j
            for k in range(j, i + 1):
                entry += whitener[i, k] * root[k, j]
            whitened[i, j] = entry
            cost += squared(entry)
    return cost


@leaf
def mix(gains: Complex, correlated: bool, atoms: Complex, sources: Complex) -> None:
    """Fill `sources` with what each waveform puts on the chains, from one look's atoms."""
    for source in range(len(sources)):
        for k in range(sources.shape[1]):
            sources[source, k] = 0
        for path in range(len(gains)) if correlated else range(source, source + 1):
            gain = gains[path, source * correlated]
            for k in range(sources.shape[1]):
                sources[source, k] += gain * atoms[path, 0, k]


@leaf
def power_of(gains: Complex, path: int) -> float:
    power = 0.0
    for source in range(gains.shape[1]):
        power += squared(gains[path, source])
    return power


@kernel
def fisher(
    space: Space, data: Data, free: Integer, model: CovarianceModel, width: int
) -> tuple[Real, Real, Real]:
    """The Fisher matrix, gradient and scores, by each path's `width` parameters and then ln N₀.

    With Jᵢ = L⁻¹·∂ᵢΣ·L⁻ᴴ and E = I − L⁻¹RL⁻ᴴ, they are Σ_g N_g·tr(JᵢJⱼ) and Σ_g N_g·tr(JᵢE).
    Each look is first rotated so that its ρ waveforms lie in its first ρ coordinates. A path's Jᵢ
    is then zero outside its first ρ rows and columns, and only those entries are kept.
    """
    (looks, size, _), count = data.root.shape, len(model.paths) * width
    waveforms = model.gains.shape[int(model.correlated)]
    rank = min(waveforms, size) if looks > 1 else size  # rotating would not pay for one look
    length = rank * (2 * size - rank)
    rows, rest = np.zeros((count + 2, looks * length)), np.zeros(2)
    sources = np.zeros((waveforms, size), np.complex128)
    rotated = np.zeros((size, 2 * size + waveforms), np.complex128)
    white = np.zeros((2 + len(space.axes), size), np.complex128)
    for look in range(looks):
        mix(model.gains, model.correlated, model.atoms[look], sources)
        _rotate_look(
            model.whitener[look], model.whitened[look], sources, data.chains[look], rank, rotated
        )
        scale, first = math.sqrt(data.snapshots[look]), look * length
        for path in range(len(model.paths)):
            _whiten_path(model, look, path, rotated, sources, white)
            for index in range(width):
                row, factor, partner = 0, 0.5 + 0j, white[-1]
                if index < len(free):
                    row, factor = slope_by(space, free[index], data.times[look])
                elif model.correlated:
                    source, imaginary = divmod(index - len(free), 2)
                    factor, partner = 1j if imaginary else 1 + 0j, sources[source]
                _outer(
                    scale * factor, white[row], partner, rank, rows[path * width + index, first:]
                )
        _noise_rows(rotated, data.chains[look], rank, model.noise, scale, rows[count:], first, rest)
    matrix, gradient = lower_gram(rows[:-1]), np.zeros(count + 1)
    matrix[-1, -1] += rest[0]
    gradient[-1] += rest[1]
    for i in range(count + 1):
        for n in range(rows.shape[1]):
            rows[i, n] *= rows[-1, n]
            gradient[i] += rows[i, n]
    return matrix, gradient, rows[:-1]


@leaf
def _rotate_look(
    whitener: Complex, whitened: Complex, sources: Complex, size: int, rank: int, out: Complex
) -> None:
    """Fill `out` with Q·[L⁻¹, L⁻¹·root, L⁻¹·sources], for a Q that makes the last triangular."""
    last = 2 * len(out)
    for i in range(len(out)):
        for k in range(len(out)):
            out[i, k], out[i, len(out) + k] = whitener[i, k], whitened[i, k]
        for source in range(len(sources)):
            entry = 0j
            for k in range(i + 1):
                entry += whitener[i, k] * sources[source, k]
            out[i, last + source] = entry
    for j in range(rank if rank < size else 0):
        for i in range(j + 1, size):
            a, b = out[j, last + j], out[i, last + j]
            norm = math.sqrt(squared(a) + squared(b))
            if norm > 0:
                rotate(out, j, i, a * (1 / norm), b * (1 / norm))
    for source in range(len(sources)):
        for k in range(len(out)):
            sources[source, k] = out[k, last + source]


@leaf
def _whiten_path(
    model: CovarianceModel, look: int, path: int, rotated: Complex, sources: Complex, white: Complex
) -> None:
    """Fill `white` with a path's atom, its slopes, and last, what it is correlated with."""
    for i in range(len(rotated)):
        for row in range(len(white) - 1):
            entry = 0j
            for k in range(len(rotated)):
                entry += rotated[i, k] * model.atoms[look, path, row, k]
            white[row, i] = entry
        white[-1, i] = 0
        for source in range(model.gains.shape[1]):
            waveform = sources[source if model.correlated else path, i]
            white[-1, i] += model.gains[path, source].conjugate() * waveform


@leaf
def _outer(factor: complex, b: Complex, g: Complex, rank: int, out: Real) -> None:
    """The first columns of factor·b·gᴴ + its adjoint, as real numbers that keep tr(JᵢJⱼ)."""
    n = 0
    for j in range(rank):
        of_b, of_g = factor * g[j].conjugate(), (factor * b[j]).conjugate()
        out[n] = 2 * (b[j] * of_b).real
        for i in range(j + 1, len(b)):
            entry = b[i] * of_b + g[i] * of_g
            out[n + 1], out[n + 2], n = entry.real + entry.imag, entry.real - entry.imag, n + 2
        n += 1


@leaf
def _noise_rows(
    rotated: Complex,
    size: int,
    rank: int,
    noise: float,
    scale: float,
    out: Real,
    n: int,
    rest: Real,
) -> None:
    """Fill in the noise's J and then E, as `_outer` does. Their other entries add to `rest`."""
    for j in range(len(rotated)):
        for i in range(j, len(rotated)):
            slope, error = 0j, 1 + 0j if i == j < size else 0j
            for k in range(len(rotated)):
                slope += rotated[i, k] * rotated[j, k].conjugate()
                error -= rotated[i, len(rotated) + k] * rotated[j, len(rotated) + k].conjugate()
            slope, error = slope * (scale * noise), error * scale
            for sign in range(1, -1 if i == j else -2, -2):
                one, other = slope.real + sign * slope.imag, error.real + sign * error.imag
                if j < rank:
                    out[0, n], out[1, n], n = one, other, n + 1
                else:
                    rest[0], rest[1] = rest[0] + one * one, rest[1] + one * other


@kernel
def prediction_errors(data: Data, model: CovarianceModel) -> Real:
    """Each chain's error as the paths and the other chains predict it, over the mean power.

    With S = Σ⁻¹, the LMMSE prediction of chain k misses by (S·y)ₖ/Sₖₖ.
    """
    errors, power = np.zeros(data.root.shape[1]), 0.0
    for look in range(len(data.root)):
        whitener, whitened, size = model.whitener[look], model.whitened[look], data.chains[look]
        for k in range(size):
            diagonal = missed = 0.0
            for j in range(size):
                entry = 0j
                for i in range(max(j, k), size):
                    entry += whitener[i, k].conjugate() * whitened[i, j]
                diagonal, missed = diagonal + squared(whitener[j, k]), missed + squared(entry)
                power += squared(data.root[look, k, j]) / size
            errors[k] += missed / diagonal**2
    for k in range(len(errors)):
        errors[k] /= power
    return errors
