"""Correlated paths: Σ = D·P·Dᴴ + N₀I with a full source covariance P."""

import math

import numpy as np

from nfrx.estimators.base import Observation
from nfrx.estimators.ml.solution import Solution
from nfrx.kernels.likelihood import FLOOR
from nfrx.kernels.manifold import Space
from nfrx.kernels.search import FINE, Rules
from nfrx.kernels.solve import POWER
from nfrx.kernels.subspace import describe, widen
from nfrx.numeric import Real

MAX_PATHS = 8  # the search grows steeply with their number


def fit_correlated(space: Space, seen: Observation, rules: Rules, plain: Solution) -> Solution:
    """The best fit of two or more correlated paths, or `plain` if none beats it."""
    size, fewest = len(seen.covariance), max(rules.fewest, 2)
    most = min(rules.most, plain.paths + 2, MAX_PATHS)
    best, last = plain, math.inf
    beam: Real = np.empty((1, 2, 0))
    for paths in range(1, most + 1):
        needed = _needed(max(paths, fewest), best, rules.model_error)
        if fewest > most or needed >= size:
            break
        beam, left = widen(space, seen.covariance, beam, FINE / (rules.snapshots * size))
        if paths < fewest:
            continue
        candidate = _fit_sources(space, seen, rules, beam[0], left)
        if candidate is None or candidate.score > last:
            break
        last = candidate.score
        if candidate.score < best.score and candidate.explained > needed:
            best = candidate
    return best


def _needed(paths: int, holder: Solution, model_error: float) -> float:
    """The power to explain: more than model error for each further path, and for correlation."""
    if not model_error or paths < holder.paths:
        return 0.0
    steps = paths - holder.paths + (holder.source_covariance is None)
    return float(holder.explained * (1 + model_error) ** steps)


def _fit_sources(
    space: Space, seen: Observation, rules: Rules, points: Real, left: float
) -> Solution | None:
    """P and N₀ for paths at `points`, whose span leaves the power `left`.

    Of R's eigenvalues λ inside the span, the largest ρ are signal and the rest noise. Then
    L = Σ ln λ + (K − ρ)·ln N₀ + K, P has 2dρ − ρ² free numbers, and BIC chooses ρ.
    """
    r, n = seen.covariance, rules.snapshots
    size, paths = len(r), points.shape[1]
    if not left < math.inf:
        return None
    table, atoms = describe(space, r, points, n * (size - paths) / max(left, FLOOR))
    basis = np.linalg.qr(atoms)[0]
    values, vectors = np.linalg.eigh(basis.conj().T @ r @ basis)
    values, vectors = np.maximum(values[::-1], FLOOR), vectors[:, ::-1]

    ranks = np.arange(1, paths + 1)
    noise = np.maximum((size - values.cumsum()) / (size - ranks), FLOOR)
    cost = np.log(values).cumsum() + (size - ranks) * np.log(noise) + size
    extra = 2 * paths * ranks - ranks**2 - paths  # beyond the d powers that the penalty covers
    scores = n * cost + rules.penalty * paths + extra * max(math.log(n), 1) / 2
    best = int(np.where((values > noise) | (ranks == 1), scores, np.inf).argmin())

    signal = np.sqrt(np.maximum(values - noise[best], 0) * seen.scale)[: best + 1]
    root = np.linalg.pinv(atoms) @ basis @ vectors[:, : best + 1] * signal
    sources = root @ root.conj().T
    table[POWER] = sources.diagonal().real
    return Solution(
        table, noise[best].item() * seen.scale, scores[best], size - left, True, sources
    )
