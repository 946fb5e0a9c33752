"""Covariances as a likelihood for the search. Outside this file, powers are in the data's units."""

import math
from typing import NamedTuple

import numpy as np

from nfrx.kernels.algebra import Split, cholesky
from nfrx.kernels.compiler import generic, kernel, leaf, with_methods
from nfrx.kernels.descent import Hypothesis, deviations, refine, width_of
from nfrx.kernels.deviance import (
    FLOOR,
    lasting_dispersion,
    misfits,
    noise_levels,
    saturated,
    tempered,
    unexplained,
)
from nfrx.kernels.evidence import Grid, echo_evidence, shortlist, source_evidence
from nfrx.kernels.kl import (
    CovarianceModel,
    Data,
    evaluate,
    fisher,
    model_of,
    power_of,
    prediction_errors,
)
from nfrx.kernels.manifold import Space
from nfrx.kernels.paths import COLUMNS, DELAY, DOPPLER, Prior, prior_of, resized
from nfrx.kernels.scan import doppler_grid, peaks
from nfrx.kernels.search import Candidate, Effort, search, strongest_first
from nfrx.kernels.solution import Fitted, Start, is_plain
from nfrx.model.points import INVERSE_RANGE
from nfrx.numeric import Complex, Integer, Real
from nfrx.rules import KernelRules

# One step shrinks a power to no less than this share. A linear step could take it through zero,
# where it would have no gradient by which to come back.
LEAST_POWER_STEP = 0.05


class Stack(NamedTuple):
    """G whitened looks, as Python holds them."""

    sensing: Split  # G×2×K×M
    wavenumber: Real
    covariance: Complex  # G×K×K
    eigenvalues: Real  # G×K, falling
    snapshots: Real
    chains: Integer


# A stack, its times, the share of its looks that differ in W or frequency, and its count of slots.
TimedStack = tuple[Stack, Real, float, int]


@with_methods
class Covariances(NamedTuple):
    """See `Likelihood` and `Differentiable` for what the methods do."""

    space: Space
    rules: KernelRules
    prior: Prior
    data: Data
    grid: Grid
    dopplers: Real
    doppler_precision: float
    noise_levels: Real
    search_penalty: float  # each path pays this, since a larger grid has more false peaks
    counts_paths: bool

    def normal_equations(self, model: CovarianceModel) -> tuple[Real, Real, Real]:
        width = width_of(self.prior, model.gains, model.correlated)
        information, gradient, scores = fisher(self.space, self.data, self.prior.free, model, width)
        # A power that is at its floor, and would fall further, is held there.
        for path in range(0 if model.correlated else len(model.paths)):
            i = (path + 1) * width - 1
            if power_of(model.gains, path) < 2 * FLOOR and gradient[i] > 0:
                information[i, i] = 0
        if model.noise <= FLOOR and gradient[-1] > 0:
            information[-1, -1] = 0
        return information, gradient, scores

    def stepped(self, model: CovarianceModel, paths: Real, step: Real) -> CovarianceModel:
        """Σ is linear in the powers, so they move by the factor 1 + δ, which needs one step."""
        gains, width = model.gains.copy(), width_of(self.prior, model.gains, model.correlated)
        for path in range(len(paths)):
            i = path * width + len(self.prior.free)
            for source in range(gains.shape[1] * model.correlated):
                gains[path, source] += complex(step[i + 2 * source], step[i + 2 * source + 1])
            if not model.correlated:
                gains[path, 0] = math.sqrt(_scaled_power(power_of(gains, path), step[i]))
        noise = _scaled_power(model.noise, step[-1])
        return model_of(self.space, self.data, paths, gains, model.correlated, noise)

    def penalised_cost(self, model: CovarianceModel) -> float:
        """The tempered deviance, and for each parameter a penalty as in Schwarz's BIC."""
        best, (count, rank) = self.data.saturated, model.gains.shape
        if count == 0:  # a signal that has no path yet does not count as a misfit
            return model.cost - best.cost
        snapshots = best.snapshots / max(model.dispersion / self.rules.knee, 1.0)
        total = tempered(model.cost, best, self.rules) + count * self.search_penalty
        for path in range(count):
            snr = max(best.chains * power_of(model.gains, path) / model.noise, 1.0)
            total += (len(self.space.axes) + 1) / 2 * math.log(1 + snapshots * snr)
        if model.correlated:
            rank = min(rank, count)
            total += (2 * count * rank - rank**2 - count) / 2 * math.log(2 + snapshots)
            if self.counts_paths:
                # In few dimensions, a search finds echoes that fit by chance. In many, even a
                # doubtful one brings the channel nearer.
                freedom = best.lasting / rank if best.dimensions else best.looks * best.chains
                plenty = math.log(max(freedom / self.rules.doubtful_freedom, 1 / math.e))
                total -= (count - rank) * self.rules.echo_discount * min(plenty, 1.0)
        return float(total)

    def refined(
        self, model: CovarianceModel, tolerance: float, steps: int
    ) -> Hypothesis[CovarianceModel]:
        return refine(self, model, tolerance, steps)

    def candidates(
        self, model: CovarianceModel, count: int, radius_rad: float, share: float
    ) -> list[Candidate]:
        """A path brings a waveform of its own while there is one to spare, and else is an echo."""
        is_echo = model.correlated and len(model.paths) >= model.gains.shape[1]
        if is_echo:
            fall, value = echo_evidence(self.data, self.grid, model, self.dopplers)
            for point in range(len(fall)):
                cost = self.grid.range_cost[point] + self.doppler_precision * value[point] ** 2 / 2
                fall[point] -= model.dispersion * cost
        else:
            paths, gains, noise = model.paths, model.gains, self.noise_beside_one_more(model)
            model = evaluate(self.data, paths, gains, model.correlated, noise, model.atoms)
            fall, value = source_evidence(self.data, self.grid, model, self.rules.steps)
        found = []
        for point in peaks(fall, self.grid.places, count, radius_rad, share):
            path = np.zeros(COLUMNS)
            for axis in range(DELAY):
                path[axis] = self.grid.points[point, axis]
            path[DOPPLER] = value[point] * is_echo
            gain = 0.0 if is_echo else math.sqrt(value[point])  # an echo gets its gain in a step
            found.append(Candidate(model.cost - fall[point], path, complex(gain, 0.0)))
        return found

    def added(self, model: CovarianceModel, candidate: Candidate) -> CovarianceModel:
        count = len(model.paths)
        paths, gains = resized(model.paths, count), resized(model.gains, count)
        for column in range(COLUMNS):
            paths[count, column] = candidate.path[column]
        gains[count, min(count, gains.shape[1] - 1)] = candidate.gain
        noise = self.noise_beside_one_more(model) if candidate.gain.real else model.noise
        return model_of(self.space, self.data, paths, gains, model.correlated, noise)

    def without(self, model: CovarianceModel, path: int) -> CovarianceModel:
        paths, gains = resized(model.paths, path), resized(model.gains, path)
        return model_of(self.space, self.data, paths, gains, model.correlated, model.noise)

    def weakest(self, model: CovarianceModel) -> int:
        return int(strongest_first(model.gains)[-1])

    def penalty(self, model: CovarianceModel) -> float:
        of_place = (len(self.space.axes) + 1) / 2 * math.log(1 + self.data.saturated.snapshots)
        return (self.search_penalty + of_place) * max(model.dispersion / self.rules.knee, 1.0)

    def shows_more(self, model: CovarianceModel) -> bool:
        """Whether it misfits, and R has the rank for another path."""
        best = self.data.saturated
        has_rank = model.correlated or best.rank >= min(len(model.paths) + 1, best.chains - 1)
        return has_rank and (self.misfits(model) or not best.dimensions)

    def misfits(self, model: CovarianceModel) -> bool:
        return misfits(model.cost, self.parameter_count(model), self.data.saturated, self.rules)

    def parameter_count(self, model: CovarianceModel) -> int:
        count, rank = len(model.paths), min(model.gains.shape)
        of_gains: int = 2 * count * rank - rank**2 if model.correlated else count
        has_doppler = model.correlated and len(self.dopplers) > 1
        return count * (len(self.space.axes) + has_doppler) + of_gains + 1

    def noise_beside_one_more(self, model: CovarianceModel) -> float:
        """The noise to start from with one more path. Past the last eigenvalue, it is a guess."""
        count = len(model.paths) + 1
        if count < len(self.noise_levels):
            return float(self.noise_levels[count])
        return max(model.noise / 2, FLOOR)


@leaf
def _scaled_power(power: float, step: float) -> float:
    return max(power * max(1 + step, LEAST_POWER_STEP), FLOOR)


@kernel
def normalised(looks: TimedStack, rules: KernelRules) -> tuple[Data, Real, float]:
    """The looks and their noise levels, both divided by the mean eigenvalue, and that mean."""
    stack, times, distinct, slots = looks
    root, values = stack.covariance.copy(), stack.eigenvalues.copy()
    snapshots, chains, total, weight = stack.snapshots, stack.chains, 0.0, 0.0
    for look in range(len(root)):
        for k in range(chains[look]):
            total, weight = total + snapshots[look] * values[look, k], weight + snapshots[look]
    for look in range(len(root)):
        for i in range(root.shape[1]):
            values[look, i] *= weight / total
            for j in range(root.shape[1]):
                root[look, i, j] *= weight / total * (j <= i)
        cholesky(root[look], chains[look])
    best = saturated(values, chains, snapshots, stack.sensing.shape[3], distinct, slots, rules)
    data = Data(stack.sensing, stack.wavenumber, times, root, snapshots, chains, best)
    return data, noise_levels(values, chains, snapshots), total / weight


@kernel
def scaled_gains(gains: Complex, scale: float) -> Complex:
    scaled = gains.copy()
    for i in range(gains.shape[0]):
        for j in range(gains.shape[1]):
            scaled[i, j] *= scale
    return scaled


@generic
def fit_pool(
    space: Space,
    rules: KernelRules,
    looks: TimedStack,
    grid: Grid,
    search_penalty: float,
    counts_paths: bool,
    effort: Effort,
    start: Start,
) -> Fitted:
    """Search from `start`, for the paths that best fit all the looks together."""
    paths, gains, correlated, noise, variance = start
    data, levels, scale = normalised(looks, rules)
    dopplers = doppler_grid(variance[DOPPLER], data.times, rules.bars, rules.max_dopplers)
    variance = variance.copy()
    # Uncorrelated paths have few false optima, so they need no prior on their range.
    if variance[INVERSE_RANGE] and not correlated:
        variance[INVERSE_RANGE] = math.inf
    prior, precision = prior_of(variance, 1 / rules.echo_power), 1 / (variance[DOPPLER] or 1.0)
    if (effort.additions or effort.relaxed[1]) and not correlated:
        grid = shortlist(data, grid, rules.shortlist)
    likelihood = Covariances(
        space, rules, prior, data, grid, dopplers, precision, levels, search_penalty, counts_paths
    )
    gains = scaled_gains(gains, 1 / math.sqrt(scale))
    noise = max(noise / scale, FLOOR) if noise else 1.0
    model = model_of(space, data, paths, gains, correlated, noise)
    (model, criterion, information, gradient, scores), rival = search(likelihood, model, effort)
    best, width = data.saturated, width_of(prior, model.gains, correlated)
    deviation, pull = deviations(space, prior, model.paths, width, information, gradient)
    misfit = likelihood.misfits(model)
    statistics = (
        criterion,
        (model.cost - best.cost) / max(best.dimensions, 1.0),
        best.lasting,
        best.dimensions / max(best.lasting, 0.5),
        likelihood.parameter_count(model),
        best.rank,
        lasting_dispersion(model.cost, best),
        unexplained(model.cost, best),
        misfit,
        is_plain(best.lasting, misfit, pull, rival, rules),
    )
    gains, errors = scaled_gains(model.gains, math.sqrt(scale)), prediction_errors(data, model)
    details = deviation, pull, rival, errors, information, gradient, scores, model.dispersion
    return (model.paths, gains, correlated, model.noise * scale), statistics, details
