"""Least squares for known pilots: y[g, k, n] = Σₗ αₗ·dₗ[g, k](fₙ)·exp(−j2π·νₙ·τₗ) + noise.

An atom changes slowly with frequency, so it is found at B frequencies and interpolated. Where looks
have a phase and a timing of their own, the newest is the reference, and the others' are eliminated.
"""

import math
from typing import NamedTuple

import numpy as np

from nfrx.kernels.algebra import PANEL, Split, lower_gram, phasor, squared
from nfrx.kernels.compiler import entry, kernel, leaf, with_methods
from nfrx.kernels.descent import Hypothesis, deviations, refine
from nfrx.kernels.manifold import Space, atoms_at, slope_by
from nfrx.kernels.paths import DELAY, Prior, prior_of
from nfrx.numeric import Complex, Integer, Real
from nfrx.rules import KernelRules

PILOT_FLOOR = 1e-6  # of the pilots' power; under it, the error is the interpolation's


class Sounding(NamedTuple):
    """G whitened looks at F tones."""

    sensing: Split  # G×2×K×M
    times: Real
    samples: Complex  # GK×F
    numbers: int  # of those that are live
    power: float  # their mean
    offset: Real  # ν: from the middle tone, in units that make τ a count of resolution cells
    nodes: Real  # B wavenumbers
    share: Real  # B×F: of each node's atom in each tone's
    bands: Real  # S wavenumbers, at which slopes are taken
    in_band: Real  # S×F: 1 for the tones that each serves


class PilotModel(NamedTuple):
    paths: Real
    gains: Complex  # d×1
    timings: Real  # of the looks before the newest; empty if they share its phase and timing
    correlated: bool
    fitted: Complex  # GK×F
    residual: Complex  # GK×F, once each look's own phase and timing are taken out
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
        """Gauss–Newton's. Within a band, each slope is a vector over chains times one over tones.

        So JᴴJ is the product, entry by entry, of two small Gram matrices.
        """
        data, free, width = self.data, self.prior.free, len(self.prior.free) + 2
        count = len(model.paths) * width
        matrix, scores = np.zeros((count, count)), np.zeros((count, len(data.samples)))
        own = np.zeros((count, 2 * len(model.timings)))  # with each look's own phase and timing
        kind = np.zeros(count, np.int64)  # each parameter's vector over tones
        for i in range(count):
            kind[i] = 3 * (i // width) + (i % width < len(free) and free[i % width] == DELAY)
        for band in range(len(data.bands) if count else 0):
            chains = _over_chains(self.space, data, free, model, data.bands[band])
            tones = _conjugate_ramps(data.offset, data.in_band[band], model.paths)
            _add_grams(chains, tones, kind, 2 / model.noise, matrix)
            left, fitted = np.dot(tones, model.residual.T), np.dot(tones, model.fitted.T)
            _add_matches(
                chains, kind, left, fitted, 2 / model.noise, data.sensing.shape[2], scores, own
            )
        if own.size:
            _eliminate(data, model, own, matrix)
        return matrix, scores.sum(axis=1), scores

    def stepped(self, model: PilotModel, paths: Real, step: Real) -> PilotModel:
        gains, width = model.gains.copy(), len(self.prior.free) + 2
        for path in range(len(gains)):
            gains[path, 0] += complex(step[(path + 1) * width - 2], step[(path + 1) * width - 1])
        return pilot_model(self.space, self.data, paths, gains, model.timings)

    def penalised_cost(self, model: PilotModel) -> float:
        return model.cost


@entry
def pilot_model(
    space: Space, data: Sounding, paths: Real, gains: Complex, timings: Real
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
    noise = PILOT_FLOOR * data.power
    for row in range(len(residual)):
        for n in range(count):
            residual[row, n] -= fitted[row, n]
            noise += squared(residual[row, n]) / data.numbers
    cost = data.numbers * math.log(noise)
    return PilotModel(paths, gains, timings, True, fitted, residual, noise, cost, 1.0)


@entry
def align(offset: Real, fitted: Complex, samples: Complex, timing: float) -> tuple[float, float]:
    """Rotate one look's samples onto the model, in place, and return their timing and phase.

    The timing takes Newton steps from the one given.
    """
    match, total = np.zeros(len(offset), np.complex128), 0j
    for k in range(len(samples)):
        for n in range(len(offset)):
            match[n] += samples[k, n] * fitted[k, n].conjugate()
    for step in range(3):
        total = slope = bend = 0j
        for n in range(len(offset)):
            rate = math.tau * offset[n]
            term = match[n] * phasor(rate * timing)
            total, slope, bend = total + term, slope + rate * term, bend + rate * rate * term
        curvature = (bend * total.conjugate()).real - squared(slope)
        if step < 2 and curvature > 0:  # a step stays inside the main lobe
            timing -= min(max((slope * total.conjugate()).imag / curvature, -1 / 3), 1 / 3)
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
def _conjugate_ramps(offset: Real, in_band: Real, paths: Real) -> Complex:
    """The conjugates of each path's exp(−j2π·ν·τ) in a band, and of its two derivatives by τ."""
    tones = np.zeros((3 * len(paths), len(offset)), np.complex128)
    for path in range(len(paths)):
        for n in range(len(offset)):
            rate = math.tau * offset[n]
            ramp = phasor(rate * paths[path, DELAY]) * in_band[n]
            for order in range(3):
                tones[3 * path + order, n], ramp = ramp, ramp * complex(0, rate)
    return tones


@kernel
def _add_grams(chains: Complex, tones: Complex, kind: Integer, weight: float, matrix: Real) -> None:
    conjugates, of_tones = np.conj(chains), np.dot(tones, np.conj(tones).T)
    for first in range(0, len(matrix), 4 * PANEL):  # in strips, since only one triangle is needed
        last = min(first + 4 * PANEL, len(matrix))
        of_chains = np.dot(conjugates[first:last], chains[:last].T)
        for i in range(first, last):
            row = of_tones[kind[i]]
            for j in range(i + 1):
                a, b = of_chains[i - first, j], row[kind[j]]
                matrix[i, j] += weight * (a.real * b.real - a.imag * b.imag)


@leaf
def _add_matches(
    chains: Complex,
    kind: Integer,
    left: Complex,
    fitted: Complex,
    weight: float,
    size: int,
    scores: Real,
    own: Real,
) -> None:
    """Add each slope's product with the residual, and with the slopes by each look's own two."""
    for i in range(len(chains)):
        for row in range(chains.shape[1]):
            scores[i, row] -= weight * (chains[i, row].conjugate() * left[kind[i], row]).real
        for look in range(own.shape[1] // 2):
            for row in range(look * size, (look + 1) * size):
                slope = weight * chains[i, row].conjugate()
                own[i, 2 * look] -= (slope * fitted[kind[i], row]).imag
                own[i, 2 * look + 1] -= (slope * fitted[kind[i] + 1, row]).real


@kernel
def _eliminate(data: Sounding, model: PilotModel, own: Real, matrix: Real) -> None:
    """Take the Schur complement: what is left to know once each look's own two are fitted."""
    size = data.sensing.shape[2]
    for look in range(len(model.timings)):
        total, mean, square = 1e-300, 0.0, 0.0
        for row in range(look * size, (look + 1) * size):
            for n in range(len(data.offset)):
                power = 2 * squared(model.fitted[row, n]) / model.noise
                rate = -math.tau * data.offset[n]
                total, mean, square = total + power, mean + power * rate, square + power * rate**2
        curvature = square - mean**2 / total
        for i in range(len(own)):
            timing = own[i, 2 * look + 1] - own[i, 2 * look] * mean / total
            own[i, 2 * look] /= math.sqrt(total)
            own[i, 2 * look + 1] = timing / math.sqrt(curvature) if curvature > 0 else 0.0
    lost = lower_gram(own)
    for i in range(len(matrix)):
        for j in range(i + 1):
            matrix[i, j] -= lost[i, j]


@entry
def refine_pilots(
    space: Space,
    rules: KernelRules,
    data: Sounding,
    variance: Real,
    model: PilotModel,
    tolerance: float,
    steps: int,
) -> Hypothesis[PilotModel]:
    """`refine`, for a prior with these variances."""
    prior = prior_of(variance, 1 / (rules.pilot_power * data.power))
    return refine(CompiledPilots(space, prior, data), model, tolerance, steps)


@entry
def pilot_deviations(
    space: Space, variance: Real, paths: Real, information: Real, gradient: Real
) -> tuple[Real, Real]:
    prior = prior_of(variance, 0.0)
    return deviations(space, prior, paths, len(prior.free) + 2, information, gradient)
