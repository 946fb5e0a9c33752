"""What Python calls to fit covariances. Outside these calls, powers are in the data's own units."""

import math
from typing import Any, NamedTuple

from nfrx.kernels.algebra import Split, cholesky
from nfrx.kernels.compiler import entry, kernel
from nfrx.kernels.echoes import echo_gains
from nfrx.kernels.evidence import (
    FLOOR,
    inflation,
    measure,
    misfits,
    noise_levels,
    tempered,
    unexplained,
)
from nfrx.kernels.likelihood import Data, evaluate, refine, width_of
from nfrx.kernels.manifold import Space, atoms_at, deviations
from nfrx.kernels.search import Grid, Rules, gains, parameters, quieter, restless, score, search
from nfrx.numeric import Complex, Integer, Real

# What a call does beside refining: nothing; see whether a search is due; search; or give the
# gains of one more path at each seed, with a waveform of its own or as an echo.
REFINE, FOLLOW, SEARCH, NEW_SOURCE, NEW_ECHO = range(5)


class Stack(NamedTuple):
    """G whitened looks, as Python holds them."""

    sensing: Split  # G×2×K×M
    wavenumber: Real
    covariance: Complex  # G×K×K
    eigenvalues: Real  # G×K, falling
    snapshots: Real
    chains: Integer


class Standing(NamedTuple):
    """How well a model does, in the terms of `evidence`."""

    score: float
    cost: float
    shortfall: float  # tempered
    dimensions: float
    room: float
    parameters: int
    rank: int
    inflation: float
    unexplained: float  # the share of all the power
    misfit: bool
    restless: bool  # whether a search might do better


@kernel
def _scaled(stack: Stack) -> tuple[Data, Real, float]:
    """The looks and their eigenvalues, divided by the mean eigenvalue, and that."""
    root, values = stack.covariance.copy(), stack.eigenvalues.copy()
    total = weight = 0.0
    for look in range(len(root)):
        for k in range(stack.chains[look]):
            total += stack.snapshots[look] * values[look, k]
            weight += stack.snapshots[look]
    for look in range(len(root)):
        for i in range(root.shape[1]):
            values[look, i] *= weight / total
            for j in range(root.shape[1]):
                root[look, i, j] *= weight / total * (j <= i)
        cholesky(root[look], stack.chains[look])
    data = Data(stack.sensing, stack.wavenumber, root, stack.snapshots, stack.chains)
    return data, values, total / weight


@kernel
def _times(factor: Complex, scale: float) -> Complex:
    scaled = factor.copy()
    for i in range(factor.shape[0]):
        for j in range(factor.shape[1]):
            scaled[i, j] *= scale
    return scaled


@entry
def fit_covariances(
    space: Space,
    stack: Stack,
    grid: Grid,
    rules: Rules,
    task: int,
    tolerance: float,
    start: tuple[Real, Complex, bool, float],
    answer: Real,
) -> tuple[tuple[Real, Complex, bool, float], tuple[Any, ...], Real, Real]:
    """Refine `start` (points, B, whether correlated, and N₀, or 0 for unknown), and do `task`.

    Returns the same of the result; its standing, and its deviations and pulls. A search puts its
    rival points in `answer` (2×3), and a proposal the seeds' gains and powers (2×Q).
    """
    data, values, scale = _scaled(stack)
    by = measure(values, data.chains, data.snapshots, data.sensing.shape[3])
    levels = noise_levels(values, data.chains, data.snapshots)
    points, factor, correlated, noise = start
    atoms = atoms_at(space, data.sensing, data.wavenumber, points)
    noise = max(noise / scale, FLOOR) if noise else 1.0
    model = evaluate(data, points, _times(factor, 1 / math.sqrt(scale)), correlated, noise, atoms)
    if task == SEARCH:
        model = search(space, data, grid, by, rules, levels, model, answer)
    model, information, gradient = refine(space, data, by, model, tolerance)
    if task == NEW_SOURCE:
        fall, power = gains(data, grid, quieter(data, model, levels))
        for seed in range(len(fall)):
            answer[0, seed], answer[1, seed] = fall[seed], power[seed] * scale
    elif task == NEW_ECHO:
        echo_gains(data, grid, model, by.noise_samples, answer[0])
    count = parameters(space, model)
    misfit = misfits(model.cost, count, by)
    standing = (  # the fields of a Standing, which numba would be slow to hand over
        score(space, model, by, rules),
        model.cost,
        tempered(model.cost, by),
        by.dimensions,
        by.room,
        count,
        by.rank,
        inflation(model.cost, by),
        min(unexplained(model.cost, by) * model.noise, 1.0),
        misfit,
        misfit
        or (restless(space, data, grid, by, rules, model) if task == FOLLOW else not by.dimensions),
    )
    spread, pull = deviations(space, model.points, width_of(space, model), information, gradient)
    found = model.points, _times(model.factor, math.sqrt(scale)), correlated, model.noise * scale
    return found, standing, spread, pull
