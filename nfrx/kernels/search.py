"""The search for uncorrelated paths: add, refine, reconsider, and choose how many."""

import math
from typing import NamedTuple

import numpy as np

from nfrx.kernels.algebra import apply, inner, invert, quadratic_forms
from nfrx.kernels.compiler import kernel
from nfrx.kernels.likelihood import FLOOR, Model, evaluate, refine
from nfrx.kernels.manifold import ATOM, BY_C, Space, atoms_at, with_seed
from nfrx.numeric import Complex, Real

# Tolerances on N·L, the log-likelihood, in which one standard deviation is worth 0.5.
ROUGH, COARSE, FINE = 5.0, 0.3, 0.1
SWEEPS = 2


class Rules(NamedTuple):
    """How many paths a fit may have, and what each must be worth."""

    snapshots: int
    fewest: int
    most: int
    penalty: float  # in log-likelihood, for each path
    model_error: float  # a further path must explain this share of the power explained so far


@kernel
def score(model: Model, rules: Rules) -> float:
    """N·L plus the penalty for the paths. Lower is better."""
    return rules.snapshots * model.cost + rules.penalty * len(model.power)


@kernel
def pick(space: Space, r: Complex, model: Model) -> tuple[int, float, float]:
    """The seed that lowers L most, with its power and that fall (Ollila, arXiv 2401.13975).

    With q = dᴴΣ⁻¹d and s = dᴴΣ⁻¹RΣ⁻¹d, the power is (s − q)/q² and the fall s/q − 1 − ln(s/q).
    """
    srs = np.dot(np.dot(model.inverse, r), model.inverse)
    q, s = quadratic_forms(model.inverse, srs, space.seed_real, space.seed_imag)
    best, ratio = 0, 0.0
    for seed in range(len(q)):
        if s[seed] > ratio * q[seed] and q[seed] > 0:
            best, ratio = seed, s[seed] / q[seed]
    if ratio <= 1:
        return best, FLOOR, 0.0
    return best, max((ratio - 1) / q[best], FLOOR), ratio - 1 - math.log(ratio)


@kernel
def add_path(space: Space, r: Complex, model: Model, seed: int, power: float) -> Model:
    """The model with one more path, at a seed."""
    points, powers = with_seed(space, model.points, seed), np.empty(len(model.power) + 1)
    for path in range(len(model.power)):
        powers[path] = model.power[path]
    powers[-1] = power
    return evaluate(r, points, powers, model.noise, atoms_at(space, points))


@kernel
def remove_path(r: Complex, model: Model, gone: int) -> Model:
    """The model with one path fewer."""
    paths = len(model.power) - 1
    points, power = np.empty((2, paths)), np.empty(paths)
    atoms = np.empty((3 * paths, len(r)), np.complex128)
    for path in range(paths):
        old = path + (path >= gone)
        points[0, path], points[1, path] = model.points[0, old], model.points[1, old]
        power[path] = model.power[old]
        for kind in range(3):
            for k in range(len(r)):
                atoms[kind * paths + path, k] = model.atoms[kind * (paths + 1) + old, k]
    return evaluate(r, points, power, model.noise, atoms)


@kernel
def grow(space: Space, r: Complex, model: Model, noise_levels: Real, rules: Rules) -> Model:
    """Add the best path and refine. `noise_levels[k]` is the noise to assume beside k paths."""
    quiet = evaluate(r, model.points, model.power, noise_levels[len(model.power) + 1], model.atoms)
    seed, power, _ = pick(space, r, quiet)
    tolerance = ROUGH if len(model.power) + 1 < rules.fewest else COARSE
    return refine(space, r, add_path(space, r, quiet, seed, power), tolerance / rules.snapshots)[0]


@kernel
def reconsider(space: Space, r: Complex, model: Model, rules: Rules) -> Model:
    """Take each path out and pick again; where the pick moves, refine and keep the lower L."""
    paths = len(model.power)
    path, unchanged = 0, 0
    for _ in range(SWEEPS * paths):
        rest = remove_path(r, model, path)
        seed, power, _ = pick(space, r, rest)
        shift = abs(space.seeds[BY_C, seed] - model.points[BY_C, path])
        unchanged, path = unchanged + 1, (path + 1) % paths
        if shift > space.beamwidth / 4:
            trial, _ = refine(
                space, r, add_path(space, r, rest, seed, power), COARSE / rules.snapshots
            )
            if rules.snapshots * (model.cost - trial.cost) > COARSE:
                model, path, unchanged = trial, 0, 1
        if unchanged == paths:
            break
    return model


@kernel
def explained(r: Complex, model: Model) -> float:
    """tr(Π·R): the power inside the span of the model's atoms."""
    paths = len(model.power)
    if paths == 0:
        return 0.0
    atoms = model.atoms[ATOM * paths :]
    adjoint = np.conj(atoms)
    gram, held = np.dot(adjoint, atoms.T), np.dot(adjoint, apply(r, atoms).T)
    for path in range(paths):
        gram[path, path] *= 1 + 1e-9
    return inner(gram.ravel(), held.ravel()).real if invert(gram) > -math.inf else 0.0


@kernel
def worth_more_paths(r: Complex, fewer: Model, more: Model, rules: Rules) -> bool:
    """Whether the further paths pay their penalty, and explain more than model error would."""
    if score(more, rules) >= score(fewer, rules):
        return False
    if rules.model_error == 0:
        return True
    further = len(more.power) - len(fewer.power)
    return explained(r, more) > (1 + rules.model_error) ** further * explained(r, fewer)


@kernel
def search(space: Space, r: Complex, model: Model, noise_levels: Real, rules: Rules) -> Model:
    """The best model within reach of this one, which may be empty."""
    while len(model.power) < rules.fewest:
        model = grow(space, r, model, noise_levels, rules)
    model = reconsider(space, r, model, rules)
    larger = model
    while len(larger.power) < min(rules.most, len(model.power) + 2):
        larger = reconsider(space, r, grow(space, r, larger, noise_levels, rules), rules)
        if worth_more_paths(r, model, larger, rules):
            model = larger
        elif not misfits(r, larger, rules):
            break
    while len(model.power) > rules.fewest:
        smaller, _ = refine(
            space, r, remove_path(r, model, weakest(r, model)[0]), COARSE / rules.snapshots
        )
        if worth_more_paths(r, smaller, model, rules):
            break
        model = smaller
    return model


@kernel
def weakest(r: Complex, model: Model) -> tuple[int, float]:
    """The path missed least, and how L rises: ln(1 − pq) + ps/(1 − pq), as in pick."""
    atoms = model.atoms[ATOM * len(model.power) :]
    sd = apply(model.inverse, atoms)
    rsd = apply(r, sd)
    best, least = 0, math.inf
    for path, power in enumerate(model.power):
        rest = max(1 - power * inner(atoms[path], sd[path]).real, 1e-15)
        rise = math.log(rest) + power * inner(sd[path], rsd[path]).real / rest
        if rise < least:
            best, least = path, rise
    return best, least


@kernel
def misfits(r: Complex, model: Model, rules: Rules) -> bool:
    """Whether 2N·(L − log det R − K) passes the 99.9% point of χ² with K² − 3d − 1 degrees.

    N carries Bartlett's correction, and the quantile is Wilson and Hilferty's. A singular R
    cannot be tested, and counts as a misfit.
    """
    size = len(r)
    if rules.snapshots < size:
        return True
    degrees = max(size**2 - 3 * len(model.power) - 1, 1)
    spread = 2 / (9 * degrees)
    snapshots = rules.snapshots - (2 * size**2 - 1) / (6 * size)
    statistic = 2 * snapshots * (model.cost - invert(r.copy()) - size)
    return statistic > degrees * (1 - spread + 3.09 * math.sqrt(spread)) ** 3


@kernel
def in_doubt(space: Space, r: Complex, model: Model, rules: Rules) -> bool:
    """Whether a model that was only refined needs a search: a path should come, go or move.

    A pick must be worth the penalty to come, and less to take the place of a path that is not.
    """
    if misfits(r, model, rules):
        return True
    bar = rules.penalty
    if len(model.power):
        path, rise = weakest(r, model)
        bar = (bar + min(bar, rules.snapshots * rise)) / 2
        may_go = len(model.power) > rules.fewest
        if may_go and not worth_more_paths(r, remove_path(r, model, path), model, rules):
            return True
    return rules.snapshots * pick(space, r, model)[2] > bar
