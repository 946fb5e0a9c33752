"""Least squares for known pilots: y[g, k, n] = Σₗ αₗ·dₗ[g, k](fₙ)·exp(−j2π·νₙ·τₗ) + noise.

An atom changes slowly with frequency, so it is found at B frequencies and interpolated. Where looks
have a phase and a timing of their own, the newest is the reference, and the others' are eliminated.
Where the noise is coloured over the tones, the squares are those of the whitened residual.
"""

import math
from typing import NamedTuple

import numpy as np

from nfrx.kernels.algebra import PANEL, Split, lower_gram, phasor, squared
from nfrx.kernels.compiler import entry, generic, kernel, leaf, with_methods
from nfrx.kernels.descent import Hypothesis, deviations, refine
from nfrx.kernels.manifold import Space, atoms_at, slope_by
from nfrx.kernels.paths import DELAY, Prior, prior_of
from nfrx.numeric import Complex, Integer, Real

# A step in timing is at most this share of a delay cell. A longer one could leave the main lobe.
MAIN_LOBE_STEP = 1 / 3
# The noise is at least this share of the pilots' power. Below it, the error is the interpolation's.
PILOT_FLOOR = 1e-6
_STRIP = 4 * PANEL  # rows of JᴴJ are found so many at a time, since only one triangle is needed


class Sounding(NamedTuple):
    """G whitened looks at F tones."""

    sensing: Split  # G×2×K×M
    times: Real
    samples: Complex  # GK×F
    numbers: int  # how many of the samples come from live chains
    power: float  # the mean power of those samples
    offset: Real  # ν: from the middle tone, in units that make τ a count of resolution cells
    nodes: Real  # B wavenumbers
    share: Real  # B×F: the weight of each node's atom in each tone's atom
    bands: Real  # S wavenumbers, at which slopes are taken
    in_band: Real  # S×F: 1 for the tones that each serves


class Colour(NamedTuple):
    """A covariance C of the noise over the tones, which is white but for r directions."""

    basis: Complex  # r×F, orthonormal
    removed: Complex  # F×r: a row x is whitened as x − x·removed·basis
    log_det: float


class PilotModel(NamedTuple):
    paths: Real
    gains: Complex  # d×1
    timings: Real  # of the looks before the newest; empty if they share its phase and timing
    correlated: bool
    colour: Colour
    fitted: Complex  # GK×F
    residual: Complex  # GK×F, once each look's own phase and timing are taken out
    white: Complex  # the residual, whitened
    own: Complex  # 2×GK×F: see `_own_slopes`
    noise: float
    cost: float
    dispersion: float


@with_methods
class CompiledPilots(NamedTuple):
    """See `Differentiable` for what the methods do."""

    space: Space
    prior: Prior
    data: Sounding

    def normal_equations(self, model: PilotModel) -> tuple[Real, Real, Real]:
        """The Gauss–Newton matrix JᴴJ, the gradient −Jᴴr, and each chain's part in that.

        Within a band, each column of the Jacobian J is a vector over the chains times one over the
        tones. So JᴴJ is the product, entry by entry, of two small Gram matrices.
        """
        data, free, width = self.data, self.prior.free, len(self.prior.free) + 2
        count = len(model.paths) * width
        matrix, scores = np.zeros((count, count)), np.zeros((count, len(data.samples)))
        # The cross terms between the paths' parameters and each look's own phase and timing.
        own = np.zeros((count, 2 * len(model.timings)))
        kind = np.zeros(count, np.int64)  # each parameter's vector over tones
        for i in range(count):
            kind[i] = 2 * (i // width) + (i % width < len(free) and free[i % width] == DELAY)
        for band in range(len(data.bands) if count else 0):
            chains = _over_chains(self.space, data, free, model, data.bands[band])
            ramps = _ramps(data.offset, data.in_band[band], model.paths)
            tones = np.conj(whitened(ramps, model.colour))
            _add_grams(chains, tones, kind, 2 / model.noise, matrix)
            _add_matches(chains, kind, np.dot(tones, model.white.T), -2 / model.noise, scores)
            for which in range(2 if own.size else 0):
                matches = np.zeros_like(scores)
                _add_matches(chains, kind, np.dot(tones, model.own[which].T), 1.0, matches)
                _add_by_look(matches, data.sensing.shape[2], which, own)
        if own.size:  # eliminate the looks' phases and timings, by Schur's complement
            _take_from_scores(own, model, data.sensing.shape[2], scores)
            lost = lower_gram(own)
            for i in range(count):
                for j in range(i + 1):
                    matrix[i, j] -= 2 / model.noise * lost[i, j]
        return matrix, scores.sum(axis=1), scores

    def stepped(self, model: PilotModel, paths: Real, step: Real) -> PilotModel:
        gains, width = model.gains.copy(), len(self.prior.free) + 2
        for path in range(len(gains)):
            gains[path, 0] += complex(step[(path + 1) * width - 2], step[(path + 1) * width - 1])
        return pilot_model(self.space, self.data, paths, gains, model.timings, model.colour)

    def penalised_cost(self, model: PilotModel) -> float:
        return model.cost


@entry
def pilot_model(
    space: Space, data: Sounding, paths: Real, gains: Complex, timings: Real, colour: Colour
) -> PilotModel:
    """What these paths leave, once each earlier look's timing has been refined from this one."""
    (looks, _, size, _), (nodes, count) = data.sensing.shape, data.share.shape
    chains = np.zeros((looks * size, len(paths) * nodes + 1), np.complex128)
    tones = np.zeros((len(paths) * nodes + 1, count), np.complex128)  # BLAS takes no empty matrix
    for node in range(nodes):
        wavenumber = np.full(looks, data.nodes[node])
        atoms = atoms_at(space, data.sensing, wavenumber, data.times, paths, len(wavenumber[:1]))
        for path in range(len(paths)):
            i, rate = path * nodes + node, -math.tau * paths[path, DELAY]
            for row in range(len(chains)):
                chains[row, i] = gains[path, 0] * atoms[row // size, path, 0, row % size]
            for n in range(count):
                tones[i, n] = phasor(rate * data.offset[n]) * data.share[node, n]
    fitted, residual, timings = np.dot(chains, tones), data.samples.copy(), timings.copy()
    for look in range(len(timings)):
        own = slice(look * size, (look + 1) * size)
        timings[look] = align(data.offset, fitted[own], residual[own], timings[look])[0]
    for row in range(len(residual)):
        for n in range(count):
            residual[row, n] -= fitted[row, n]
    white, slopes = whitened(residual, colour), _own_slopes(data, fitted, len(timings), colour)
    for look in range(len(timings) if len(colour.basis) else 0):  # `align` takes noise as white
        for which in range(2):
            _take_out(slopes[which], look * size, (look + 1) * size, white)
    noise = PILOT_FLOOR * data.power
    for row in range(len(white)):
        for n in range(count):
            noise += squared(white[row, n]) / data.numbers
    cost = data.numbers * (math.log(noise) + colour.log_det / count)
    return PilotModel(
        paths, gains, timings, True, colour, fitted, residual, white, slopes, noise, cost, 1.0
    )


@generic
def whitened(rows: Complex, colour: Colour) -> Complex:
    """Vectors over the tones (·×F), in which the noise is then white."""
    if not len(colour.basis):
        return rows
    white: Complex = np.dot(np.dot(rows, colour.removed), colour.basis)
    flat, given = white.reshape(-1), rows.reshape(-1)
    for i in range(len(flat)):
        flat[i] = given[i] - flat[i]
    return white


@kernel
def _own_slopes(data: Sounding, fitted: Complex, looks: int, colour: Colour) -> Complex:
    """For each of the first looks, two orthonormal vectors along which its phase and timing move.

    They are whitened, and are orthogonal as vectors of real numbers.
    """
    size, (rows, count) = data.sensing.shape[2], fitted.shape
    slopes = np.zeros((2 * rows * (looks > 0), count), np.complex128)
    for row in range(looks * size):
        for n in range(count):
            slopes[row, n] = 1j * fitted[row, n]
            slopes[rows + row, n] = 1j * data.offset[n] * fitted[row, n]
    pair = (whitened(slopes, colour) if looks else slopes).reshape(2, -1, count)
    for look in range(looks):
        first, last = look * size, (look + 1) * size
        _normalise(pair[0], first, last)
        _take_out(pair[0], first, last, pair[1])
        _normalise(pair[1], first, last)
    return pair


@leaf
def _overlap(one: Complex, other: Complex, first: int, last: int) -> float:
    """The real inner product of two tables, over these rows."""
    total = 0.0
    for row in range(first, last):
        for n in range(one.shape[1]):
            total += one[row, n].real * other[row, n].real + one[row, n].imag * other[row, n].imag
    return total


@leaf
def _normalise(table: Complex, first: int, last: int) -> None:
    size = _overlap(table, table, first, last)
    scale = 1 / math.sqrt(size) if size > 0 else 0.0
    for row in range(first, last):
        for n in range(table.shape[1]):
            table[row, n] *= scale


@leaf
def _take_out(unit: Complex, first: int, last: int, table: Complex) -> None:
    along = _overlap(unit, table, first, last)
    for row in range(first, last):
        for n in range(table.shape[1]):
            table[row, n] -= along * unit[row, n]


@entry
def align(offset: Real, fitted: Complex, samples: Complex, timing: float) -> tuple[float, float]:
    """Rotate one look's samples onto the model, in place, and return their timing and phase.

    The timing takes two Newton steps from the one given.
    """
    match, total = np.zeros(len(offset), np.complex128), 0j
    for k in range(len(samples)):
        for n in range(len(offset)):
            match[n] += samples[k, n] * fitted[k, n].conjugate()
    for steps_left in range(2, -1, -1):
        total = slope = bend = 0j
        for n in range(len(offset)):
            rate = math.tau * offset[n]
            term = match[n] * phasor(rate * timing)
            total, slope, bend = total + term, slope + rate * term, bend + rate * rate * term
        curvature = (bend * total.conjugate()).real - squared(slope)
        if steps_left and curvature > 0:
            step = (slope * total.conjugate()).imag / curvature
            timing -= min(max(step, -MAIN_LOBE_STEP), MAIN_LOBE_STEP)
    phase = math.atan2(total.imag, total.real)
    for n in range(len(offset)):
        match[n] = phasor(math.tau * offset[n] * timing - phase)
    for k in range(len(samples)):
        for n in range(len(offset)):
            samples[k, n] *= match[n]
    return timing, phase


@kernel
def _over_chains(
    space: Space, data: Sounding, free: Integer, model: PilotModel, wavenumber: float
) -> Complex:
    """Each parameter's vector over the chains of all looks."""
    (looks, _, size, _), width = data.sensing.shape, len(free) + 2
    wavenumbers, rows = np.full(looks, wavenumber), 1 + len(space.axes)
    atoms = atoms_at(space, data.sensing, wavenumbers, data.times, model.paths, rows)
    chains = np.zeros((len(model.paths) * width, looks * size), np.complex128)
    for i in range(len(chains)):
        path, index = divmod(i, width)
        for look in range(looks):
            row, factor = 0, 1j if index > len(free) else 1 + 0j
            if index < len(free):
                row, factor = slope_by(space, free[index], data.times[look])
                factor *= model.gains[path, 0]
            for k in range(size):
                chains[i, look * size + k] = factor * atoms[look, path, row, k]
    return chains


@kernel
def _ramps(offset: Real, in_band: Real, paths: Real) -> Complex:
    """Each path's exp(−j2π·ν·τ) in a band, and then its derivative by τ."""
    tones = np.zeros((2 * len(paths), len(offset)), np.complex128)
    for path in range(len(paths)):
        for n in range(len(offset)):
            rate = -math.tau * offset[n]
            ramp = phasor(rate * paths[path, DELAY]) * in_band[n]
            tones[2 * path, n], tones[2 * path + 1, n] = ramp, ramp * complex(0, rate)
    return tones


@kernel
def _add_grams(chains: Complex, tones: Complex, kind: Integer, weight: float, matrix: Real) -> None:
    conjugates, of_tones = np.conj(chains), np.dot(tones, np.conj(tones).T)
    for first in range(0, len(matrix), _STRIP):
        last = min(first + _STRIP, len(matrix))
        of_chains = np.dot(conjugates[first:last], chains[:last].T)
        for i in range(first, last):
            row = of_tones[kind[i]]
            for j in range(i + 1):
                a, b = of_chains[i - first, j], row[kind[j]]
                matrix[i, j] += weight * (a.real * b.real - a.imag * b.imag)


@leaf
def _add_matches(chains: Complex, kind: Integer, left: Complex, weight: float, sums: Real) -> None:
    """Add weight·Re Jᴴx for each chain, where `left` holds x already matched over the tones."""
    for i in range(len(chains)):
        for row in range(chains.shape[1]):
            sums[i, row] += weight * (chains[i, row].conjugate() * left[kind[i], row]).real


@leaf
def _add_by_look(matches: Real, size: int, which: int, own: Real) -> None:
    for i in range(len(own)):
        for look in range(own.shape[1] // 2):
            for row in range(look * size, (look + 1) * size):
                own[i, 2 * look + which] += matches[i, row]


@leaf
def _take_from_scores(own: Real, model: PilotModel, size: int, scores: Real) -> None:
    """Take from each chain's score what the phase and the timing of its look make up for."""
    for row in range(own.shape[1] // 2 * size):
        for which in range(2):
            along = 2 / model.noise * _overlap(model.own[which], model.white, row, row + 1)
            for i in range(len(own)):
                scores[i, row] += along * own[i, 2 * (row // size) + which]


@entry
def refine_pilots(
    space: Space,
    data: Sounding,
    variance: Real,
    gain_variance: float,
    model: PilotModel,
    tolerance: float,
    steps: int,
) -> Hypothesis[PilotModel]:
    """`refine`, for a prior with these variances."""
    prior = prior_of(variance, 1 / gain_variance)
    return refine(CompiledPilots(space, prior, data), model, tolerance, steps)


@entry
def pilot_deviations(
    space: Space, variance: Real, paths: Real, information: Real, gradient: Real
) -> tuple[Real, Real]:
    prior = prior_of(variance, 0.0)
    return deviations(space, prior, paths, len(prior.free) + 2, information, gradient)
