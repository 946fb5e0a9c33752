"""Levenberg–Marquardt descent of a negative log posterior, under either likelihood."""

import math
from typing import Generic, NamedTuple, Protocol, TypeVar

import numpy as np

from nfrx.kernels.algebra import damped_root, forward, newton_step, squared
from nfrx.kernels.compiler import inlined, kernel, leaf
from nfrx.kernels.manifold import Space, moved, pressing
from nfrx.kernels.paths import DELAY, DRIFT, Prior
from nfrx.numeric import Complex, Real

# A descent starts with almost Newton's step. The damping rises by the factor after a step that
# fails, and falls by it after one that succeeds, as D. Marquardt proposed (1963).
FIRST_DAMPING, DAMPING_FACTOR = 1e-4, 10


class Model(Protocol):
    """Paths, evaluated against some looks."""

    @property
    def paths(self) -> Real: ...
    @property
    def gains(self) -> Complex: ...
    @property
    def correlated(self) -> bool:
        """Whether the paths share waveforms. If not, a gain's one parameter is its log power."""

    @property
    def cost(self) -> float:
        """The negative log-likelihood."""

    @property
    def dispersion(self) -> float:
        """The factor, at least 1, by which a misfit makes the cost overstate the evidence."""


ModelT = TypeVar("ModelT", bound=Model)


class Differentiable(Protocol[ModelT]):
    @property
    def space(self) -> Space: ...
    @property
    def prior(self) -> Prior: ...

    def normal_equations(self, model: ModelT) -> tuple[Real, Real, Real]:
        """The cost's Fisher matrix, its gradient, and each observation's part in that (a column).

        Each path's parameters come first, in turn.
        """

    def stepped(self, model: ModelT, paths: Real, step: Real) -> ModelT:
        """The model with these paths, and its other parameters moved by their part of the step."""

    def penalised_cost(self, model: ModelT) -> float:
        """The cost as fits are compared by it, with a penalty for their size."""


class Hypothesis(NamedTuple, Generic[ModelT]):
    """A model at its optimum, with the posterior's curvature and gradient there."""

    model: ModelT
    criterion: float
    information: Real
    gradient: Real
    scores: Real


@inlined
def refine(
    likelihood: Differentiable[ModelT], model: ModelT, tolerance: float, steps: int
) -> Hypothesis[ModelT]:
    """Take up to so many steps, until the cost can fall by less than `tolerance` for each path."""
    space, prior, damping = likelihood.space, likelihood.prior, FIRST_DAMPING
    count, width = len(model.paths), width_of(prior, model.gains, model.correlated)
    while True:
        information, gradient, scores = likelihood.normal_equations(model)
        values = _parameters(prior, model.paths, model.gains, model.correlated)
        occam = _add_prior(prior, values, model.dispersion, information, gradient)
        curvature = _held_at_bounds(space, model.paths, width, information, gradient)
        before = _prior_cost(prior, model.paths, model.gains, model.correlated)
        while True:
            step, fall = newton_step(curvature, gradient, damping)
            if not (steps and fall > tolerance * max(count, 1) * model.dispersion):
                criterion = likelihood.penalised_cost(model) + before + occam
                return Hypothesis(model, criterion, information, gradient, scores)
            paths = moved(space, model.paths, prior.free, step[: count * width].reshape(-1, width))
            trial = likelihood.stepped(model, paths, step)
            after = _prior_cost(prior, trial.paths, trial.gains, trial.correlated)
            if trial.cost + model.dispersion * (after - before) < model.cost:
                break
            # A slight damping would hardly change the step that failed, so it is skipped.
            damping = max(DAMPING_FACTOR * damping, math.sqrt(FIRST_DAMPING))
        model, damping, steps = trial, max(damping / DAMPING_FACTOR, 1e-9), steps - 1


@leaf
def width_of(prior: Prior, gains: Complex, correlated: bool) -> int:
    """How many parameters a path has."""
    return len(prior.free) + (2 * int(gains.shape[1]) if correlated else 1)


@kernel
def _parameters(prior: Prior, paths: Real, gains: Complex, correlated: bool) -> Real:
    values, free = np.zeros((len(paths), width_of(prior, gains, correlated))), len(prior.free)
    for path in range(len(paths)):
        for index in range(free):
            values[path, index] = paths[path, prior.free[index]]
        for source in range(gains.shape[1] * correlated):
            values[path, free + 2 * source] = gains[path, source].real
            values[path, free + 2 * source + 1] = gains[path, source].imag
    return values


@leaf
def _prior_cost(prior: Prior, paths: Real, gains: Complex, correlated: bool) -> float:
    cost = 0.0
    for path in range(len(paths)):
        for index in range(len(prior.free)):
            cost += prior.precision[index] * paths[path, prior.free[index]] ** 2 / 2
        for source in range(gains.shape[1] * correlated):
            cost += prior.gain_precision * squared(gains[path, source])
    return cost


@leaf
def _add_prior(
    prior: Prior, values: Real, dispersion: float, information: Real, gradient: Real
) -> float:
    """Add the prior to the Fisher matrix and the gradient, in place.

    It returns the rates' Occam penalty, which is the log of how far the data narrow their prior.
    """
    (count, width), free, occam = values.shape, len(prior.free), 0.0
    of_gain = 2 * prior.gain_precision * (width > free + 1)
    for i in range(count * width):
        path, index = divmod(i, width)
        precision = dispersion * (prior.precision[index] if index < free else of_gain)
        if index < free and prior.free[index] >= DRIFT:
            occam += math.log1p(max(information[i, i], 0.0) / precision) / 2
        if information[i, i] > 0:  # else a new path, with no gain yet, would lose its Doppler
            gradient[i] += precision * values[path, index]
        information[i, i] += precision
    return occam


@kernel
def _held_at_bounds(
    space: Space, paths: Real, width: int, information: Real, gradient: Real
) -> Real:
    """The curvature to step by. A coordinate that presses on its bound has none, and stays put."""
    curvature = information.copy()
    for path in range(len(paths)):
        for index in range(len(space.axes)):
            i = path * width + index
            if pressing(space, paths[path], space.axes[index], gradient[i]):
                curvature[i, i] = 0
    return curvature


@kernel
def deviations(
    space: Space, prior: Prior, paths: Real, width: int, information: Real, gradient: Real
) -> tuple[Real, Real]:
    """The deviation of each path's place and delay (d×4), and the pull on its bounds (d×3).

    A pull is the fall in cost if that bound gave way, and is negative at the lower one.
    """
    root = damped_root(information, 1e-12)
    deviation, pull = np.zeros((len(paths), DELAY + 1)), np.zeros((len(paths), 3))
    for path in range(len(paths)):
        for index in range(len(prior.free)):
            i, column = path * width + index, prior.free[index]
            if column <= DELAY:
                unit = np.zeros(len(gradient))
                unit[i] = 1
                variance = forward(root, unit)
                deviation[path, column] = math.sqrt(variance) if variance > 0 else math.inf
                has_bounds = column < DELAY and variance != 0
                if has_bounds and pressing(space, paths[path], column, gradient[i]):
                    pull[path, column] = -gradient[i] * abs(gradient[i]) / (2 * information[i, i])
    return deviation, pull
