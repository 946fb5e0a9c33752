"""The search for echoes, under either likelihood: a beam of rivals that grow path by path."""

import math
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import NamedTuple, Protocol

import numpy as np

from nfrx.estimators.ml.solution import Solution
from nfrx.kernels.manifold import MAIN_LOBE_RAD
from nfrx.kernels.search import ALIKE, COARSE, FINE
from nfrx.model.points import directions
from nfrx.numeric import Real

RECONSIDERED = 4  # the strongest paths


class Proposal(NamedTuple):
    cost: float  # that it promises
    start: Callable[[], Solution]  # with the new path last


class Breadth(NamedTuple):
    width: int  # of the beam
    share: float  # of the best gain in a step, that a rival needs; with 0, any may stay
    patience: int  # steps that bring no better fit


class Problem(Protocol):
    """Some looks, and a likelihood."""

    spread_rad: Real

    def proposals(self, parent: Solution, count: int, share: float) -> Iterable[Proposal]:
        """Up to `count` ways to add a path, best first, with this share of its gain."""

    def refined(self, start: Solution, tolerance: float) -> Solution: ...


def grown(problem: Problem, start: Solution, fewest: int, most: int, breadth: Breadth) -> Solution:
    """The best fit that adding paths to `start` reaches."""
    width, share, patience = breadth
    beam, best = [start], start if start.paths >= fewest else None
    while beam and beam[0].paths < most:
        if best is not None and beam[0].paths >= best.paths + patience:
            break
        before = beam[0].standing.cost
        count = max(width // len(beam), min(width, 4))
        ways = [way for parent in beam for way in problem.proposals(parent, count, share)]
        ways.sort(key=lambda way: way.cost)
        beam = _distinct([problem.refined(way.start(), COARSE) for way in ways[:width]])
        lead = before - min((rival.standing.cost for rival in beam), default=0.0)
        if share:
            beam = beam[:1] + [x for x in beam[1:] if before - x.standing.cost >= share * lead]
        if beam and beam[0].paths >= fewest and (best is None or beam[0].score < best.score):
            best = beam[0]
        if best is not None and not best.standing.restless:
            break
    return best or start


def settled(problem: Problem, found: Solution, fewest: int) -> Solution:
    """`found`, with its strongest paths tried elsewhere, and its needless ones gone."""
    rival = None
    for rank in range(min(found.paths, RECONSIDERED)):
        path = int(np.argsort(-found.power)[rank])
        place = found.points[path]
        ways = (way.start() for way in problem.proposals(found.without(path), 2, 0.6))
        away = (way for way in ways if _apart_rad(problem, way.points[-1:], place) > MAIN_LOBE_RAD)
        if (other := next(away, None)) is None:
            continue
        other = problem.refined(other, COARSE)
        alike = abs(other.score - found.score) < ALIKE and found.power[path] > found.power.max() / 4
        if other.score < found.score - COARSE:
            found, rival, (left, taken) = other, None, (other.points[-1], place)
        else:
            left, taken = place, other.points[-1]
        if alike and _apart_rad(problem, other.points, place) > MAIN_LOBE_RAD / 2:
            rival = np.array([left, taken])
    while found.paths > max(fewest, 1):
        smaller = problem.refined(found.without(int(found.power.argmin())), COARSE)
        if smaller.score > found.score:
            break
        found = smaller
    return replace(problem.refined(found, FINE), rival=rival)


def _distinct(fits: list[Solution]) -> list[Solution]:
    """Best first, and each optimum once."""
    kept: list[Solution] = []
    for fit in sorted(fits, key=lambda fit: fit.score):
        if math.isfinite(fit.score) and not (kept and fit.score - kept[-1].score < 0.02):
            kept.append(fit)
    return kept


def _apart_rad(problem: Problem, points: Real, place: Real) -> float:
    """From a place to the nearest of some points, as the RMS difference in phase."""
    apart = (directions(points) - directions(place[None])) @ problem.spread_rad.T
    return math.sqrt(np.vecdot(apart, apart).min())
