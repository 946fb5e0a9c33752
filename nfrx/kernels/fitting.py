"""The way into the search on covariances: one pool of looks, or a batch of slots in turn."""

import math
from typing import Any, NamedTuple

import numpy as np

from nfrx.kernels.compiler import entry, kernel, leaf
from nfrx.kernels.covariances import Stack, TimedStack, fit_pool, normalised, scaled_gains
from nfrx.kernels.describe import FIGURES, describe_paths
from nfrx.kernels.deviance import FLOOR
from nfrx.kernels.evidence import Grid
from nfrx.kernels.kl import model_of, power_of, prediction_errors
from nfrx.kernels.manifold import Space
from nfrx.kernels.projection import project_grid
from nfrx.kernels.search import KEEP_ALL, Effort
from nfrx.kernels.solution import Fitted, Start, Statistics
from nfrx.numeric import Complex, Integer, Real
from nfrx.rules import KernelRules


class Series(NamedTuple):
    """How to fit a stack as S slots of one look each, and the tables that take their figures."""

    figures: Real  # S×9×d, as `describe_paths` gives them
    counts: Integer  # S: of the paths
    noise_power: Real  # S
    first_slot: int = 0
    is_tracked: bool = False  # each slot then starts from the last one's fit
    is_paused: bool = False  # each is then held against the last one's fit, which must fail
    explained: float = 0.0  # the share of its power that the fit before the first slot predicted
    model_error: float = 0.0
    # Where W changes, the arguments of `project_grid`, with a sensing matrix for each slot.
    sensing: Complex = np.zeros((0, 0, 0), np.complex128)
    factors: tuple[Integer, Real, Integer, Real] = (
        np.zeros(0, np.int64),
        np.zeros((0, 0, 0), np.float32),
        np.zeros((0, 0), np.uint32),
        np.zeros((0, 0, 0), np.float32),
    )

    @classmethod
    def of(cls, slots: int, most_paths: int, **how: Any) -> "Series":
        figures = np.zeros((slots, len(FIGURES), most_paths))
        return cls(figures, np.zeros(slots, np.int64), np.zeros(slots), **how)


TOGETHER = Series.of(0, 0)  # a series of no slots, which means that the looks are one pool


@entry
def fit_covariances(
    space: Space,
    rules: KernelRules,
    looks: TimedStack,
    grid: Grid,
    search_penalty: float,
    counts_paths: bool,
    effort: Effort,
    start: Start,
    series: Series,
) -> tuple[int, Fitted | None]:
    """`fit_pool`, for looks that go `TOGETHER`; or else for each slot, while its fit is plain.

    It also stops at a fit with a weak path, for which the tables have no place. It returns how many
    slots it took, and the last one's fit. The two uses share an entry, since each entry compiles
    the whole search again.
    """
    is_series, explained, last = len(series.counts) > 0, series.explained, None
    for slot in range(max(len(series.counts), 1)):
        pool, origin, reach, atoms = looks, start, effort, grid.atoms
        if is_series:
            pool = _slot_of(looks[0], slot), looks[1], looks[2], looks[3]
            if (
                series.is_paused
                and 1 - _missed(space, rules, pool, start) > rules.lock_share * explained > 0
            ):
                return slot, last
            if not series.is_tracked:  # then it starts from no paths
                origin = start[0][:0], start[1][:0], False, 0.0, start[4]
            elif (series.first_slot + slot) % rules.search_every:  # then it only refines
                reach = Effort(effort.steps, KEEP_ALL, 0, 0, 1, 1, (0, 0), 0, False)
            if len(series.sensing) and reach.most:
                atoms = project_grid(series.sensing[slot], *series.factors)
        near = Grid(grid.points, grid.places, grid.range_cost, atoms)
        fit = fit_pool(space, rules, pool, near, search_penalty, counts_paths, reach, origin)
        if is_series:
            (paths, gains, _, noise_power), statistics, details = fit
            deviation, _, _, errors = details[:4]
            if (series.is_tracked and len(paths) != len(start[0])) or len(paths) < effort.fewest:
                return slot, last
            if not Statistics(*statistics).is_plain or _has_weak_path(gains, series.model_error):
                return slot, last
            _write(
                series,
                slot,
                describe_paths(space, paths, gains, deviation, rules.bars)[1],
                noise_power,
            )
            start = paths, gains, False, noise_power, start[4]
            explained = 1 - _mean(errors)
        last = fit
    return len(series.counts), last


@leaf
def _has_weak_path(gains: Complex, model_error: float) -> bool:
    for path in range(len(gains)):
        own, stronger = power_of(gains, path), 0.0
        for other in range(len(gains)):
            stronger += power_of(gains, other) * (power_of(gains, other) > own)
        if own < model_error * stronger:
            return True
    return False


@kernel
def _slot_of(stack: Stack, slot: int) -> Stack:
    """One W, and one wavenumber, may serve them all."""
    own, first = slice(slot, slot + 1), min(slot, len(stack.sensing) - 1)
    return Stack(
        stack.sensing[first : first + 1],
        stack.wavenumber,
        stack.covariance[own],
        stack.eigenvalues[own],
        stack.snapshots[own],
        stack.chains,
    )


@kernel
def _missed(space: Space, rules: KernelRules, looks: TimedStack, fit: Start) -> float:
    """The share of their power that a fit fails to predict."""
    data, _, scale = normalised(looks, rules)
    gains, noise = scaled_gains(fit[1], 1 / math.sqrt(scale)), max(fit[3] / scale, FLOOR)
    return _mean(prediction_errors(data, model_of(space, data, fit[0], gains, fit[2], noise)))


@leaf
def _mean(values: Real) -> float:
    total = 0.0
    for value in values:
        total += value
    return total / len(values)


@leaf
def _write(series: Series, slot: int, figures: Real, noise_power: float) -> None:
    series.counts[slot], series.noise_power[slot] = figures.shape[1], noise_power
    for row in range(figures.shape[0]):
        for path in range(figures.shape[1]):
            series.figures[slot, row, path] = figures[row, path]
