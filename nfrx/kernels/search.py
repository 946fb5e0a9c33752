"""The one search for paths: add, relax and prune, by one criterion.

It is RELAX (Li and Stoica, 1996) with several hypotheses side by side. Kernels compile it for
covariances. For pilots, whose steps are few and large, it runs as Python.
"""

import math
from typing import NamedTuple, Protocol

import numpy as np

from nfrx.kernels.algebra import squared
from nfrx.kernels.compiler import entry, generic, inlined
from nfrx.kernels.descent import Hypothesis, ModelT
from nfrx.kernels.manifold import Space, apart_rad
from nfrx.numeric import Complex, Integer, Real
from nfrx.rules import KernelRules

KEEP_ALL = 2**30  # as the fewest paths, it forbids any pruning


class Effort(NamedTuple):
    """How far a search may go. With the defaults, it only refines."""

    steps: int  # the most steps in each descent
    fewest: int = KEEP_ALL  # the fewest paths that the result may have
    most: int = 0  # the most paths
    additions: int = 0  # the most paths that may be added
    width: int = 1  # the number of hypotheses that grow side by side
    patience: int = 1  # so many additions may bring no better fit, while the data show more
    relaxed: tuple[int, int] = (0, 0)  # the range of paths, strongest first, to try elsewhere
    # A path that is alone is tried at so many places, and any other at two. Its own place counts.
    lone_places: int = 2
    backtracks: bool = False  # whether paths are also tried elsewhere while the search is stuck


class Candidate(NamedTuple):
    """One more path, on the search grid."""

    cost: float  # the cost that it promises
    path: Real
    gain: complex


class Likelihood(Protocol[ModelT]):
    @property
    def space(self) -> Space: ...
    @property
    def rules(self) -> KernelRules: ...

    def refined(self, model: ModelT, tolerance: float, steps: int) -> Hypothesis[ModelT]: ...

    def candidates(
        self, model: ModelT, count: int, radius_rad: float, share: float
    ) -> list[Candidate]:
        """Up to `count`, best first and this far apart, that reach this share of the best fall."""

    def added(self, model: ModelT, candidate: Candidate) -> ModelT: ...

    def without(self, model: ModelT, path: int) -> ModelT: ...

    def weakest(self, model: ModelT) -> int:
        """The path that stands least out of the noise."""

    def penalty(self, model: ModelT) -> float:
        """About how far the cost must fall to pay for one more path."""

    def shows_more(self, model: ModelT) -> bool:
        """Whether the data plainly hold more than this model."""


@inlined
def search(
    likelihood: Likelihood[ModelT], start: ModelT, effort: Effort
) -> tuple[Hypothesis[ModelT], Real]:
    """The best hypothesis within reach of `start`, and its rival, as `_relaxed` gives that."""
    rules = likelihood.rules
    first = likelihood.refined(start, rules.fine, effort.steps)
    best, rival = _relaxed(likelihood, grown(likelihood, first, effort), effort)
    best = _pruned(likelihood, best, effort)
    if best.criterion != first.criterion:
        best = likelihood.refined(best.model, rules.fine, effort.steps)
    return best, rival


@generic
def grown(
    likelihood: Likelihood[ModelT], best: Hypothesis[ModelT], effort: Effort
) -> Hypothesis[ModelT]:
    """A beam search, in which each hypothesis offers its best candidates for one more path."""
    rules = likelihood.rules
    beam, size = [best], len(best.model.paths)
    for size in range(size + 1, min(size + effort.additions, effort.most) + 1):  # noqa: B020
        lead = beam[0].model
        eager = size <= effort.fewest or (effort.patience > 1 and likelihood.shows_more(lead))
        if size > len(best.model.paths) + (effort.patience if eager else 1):
            break
        share = rules.rival_share / 2 if effort.width > 2 else rules.rival_share
        offers = [
            (parent, candidate)
            for parent in range(len(beam))
            for candidate in likelihood.candidates(
                beam[parent].model, effort.width, rules.main_lobe_rad / 2, share
            )
        ]
        # Lying off the grid in place, and again in delay, can hide a share of a path's evidence.
        limit = math.inf if eager else lead.cost - rules.rival_share**2 * likelihood.penalty(lead)
        larger = beam[:0]
        for index in ranking(np.array([offer[1].cost for offer in offers]))[: effort.width]:
            parent, candidate = offers[index]
            if candidate.cost < limit:
                start = likelihood.added(beam[parent].model, candidate)
                larger.append(likelihood.refined(start, rules.coarse, effort.steps))
        if not larger:
            break
        beam = _distinct(larger, rules.fine)
        # An early pick that is wrong misleads the later ones. It shows as a misfit that one more
        # path has not mended, or that is left when the data show no more.
        if effort.backtracks and eager and size > 1 and beam[0].model.dispersion > rules.knee:
            is_in_vain = beam[0].criterion >= best.criterion
            if is_in_vain or not likelihood.shows_more(beam[0].model):
                beam[0] = _relaxed(likelihood, beam[0], effort)[0]
        if size <= effort.fewest or beam[0].criterion < best.criterion:
            best = beam[0]
    return best


@generic
def _distinct(hypotheses: list[Hypothesis[ModelT]], tolerance: float) -> list[Hypothesis[ModelT]]:
    """Best first, and each optimum once."""
    kept = hypotheses[:0]
    for index in ranking(np.array([hypothesis.criterion for hypothesis in hypotheses])):
        if not kept or hypotheses[index].criterion - kept[-1].criterion > tolerance:
            kept.append(hypotheses[index])
    return kept


@generic
def _relaxed(
    likelihood: Likelihood[ModelT], best: Hypothesis[ModelT], effort: Effort
) -> tuple[Hypothesis[ModelT], Real]:
    """Take each path out and try it elsewhere, until a round changes nothing, or for two rounds.

    The rival holds both rows of the strongest path that fits as well in another place.
    """
    space, rules = likelihood.space, likelihood.rules
    rival, unchanged = best.model.paths[:0], 0
    first, count = effort.relaxed[0], min(effort.relaxed[1], len(best.model.paths))
    places = effort.lone_places if len(best.model.paths) == 1 else 2
    radius_rad = rules.main_lobe_rad if places <= 2 else rules.main_lobe_rad / 2
    for attempt in range(2 * (count - first)):
        model, unchanged = best.model, unchanged + 1
        path = strongest_first(model.gains)[first + attempt % (count - first)]
        here, rest = model.paths[path], likelihood.without(model, path)
        needed = rest.cost - model.cost > rules.needed * likelihood.penalty(model)
        for candidate in likelihood.candidates(rest, places, radius_rad, rules.rival_share):
            if apart_rad(space, here, candidate.path) < radius_rad / 2:
                continue
            other = likelihood.refined(
                likelihood.added(rest, candidate), rules.coarse, effort.steps
            )
            gain = best.criterion - other.criterion
            there = best.model.paths[path if unchanged else -1]
            if gain > rules.coarse:
                best, rival, unchanged = other, rival[:0], 0
            fits_alike = needed and not len(rival) and abs(gain) < rules.indistinct
            if fits_alike and _has_left(space, other.model.paths, there, radius_rad):
                rival = _pair(there, other.model.paths[-1])
        unchanged = max(unchanged, 1)
        if unchanged == count - first:
            break
    return best, rival


@generic
def _pruned(
    likelihood: Likelihood[ModelT], best: Hypothesis[ModelT], effort: Effort
) -> Hypothesis[ModelT]:
    """Drop the weakest path, while that lowers the criterion."""
    while len(best.model.paths) > effort.fewest:
        start = likelihood.without(best.model, likelihood.weakest(best.model))
        smaller = likelihood.refined(start, likelihood.rules.coarse, effort.steps)
        if smaller.criterion > best.criterion:
            break
        best = smaller
    return best


@entry
def ranking(values: Real) -> Integer:
    """The indices of a few values, least first."""
    order = np.zeros(len(values), np.int64)
    for i in range(len(values)):
        place = i
        while place and values[order[place - 1]] > values[i]:
            order[place], place = order[place - 1], place - 1
        order[place] = i
    return order


@entry
def strongest_first(gains: Complex) -> Integer:
    lack = np.zeros(len(gains))
    for path in range(len(gains)):
        for source in range(gains.shape[1]):
            lack[path] -= squared(gains[path, source])
    return ranking(lack)


@generic
def _has_left(space: Space, paths: Real, place: Real, radius_rad: float) -> bool:
    """Whether none of the paths is still near this place."""
    nearest_rad = math.inf
    for path in range(len(paths)):
        nearest_rad = min(nearest_rad, apart_rad(space, paths[path], place))
    return nearest_rad > radius_rad / 2


@generic
def _pair(one: Real, other: Real) -> Real:
    pair = np.zeros((2, len(one)))
    for column in range(len(one)):
        pair[0, column], pair[1, column] = one[column], other[column]
    return pair
