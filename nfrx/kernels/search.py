"""The search for uncorrelated paths: add, refine, reconsider, and choose how many."""

import math
from typing import NamedTuple

import numpy as np

from nfrx.kernels.algebra import Split, invert_lower, squared
from nfrx.kernels.compiler import kernel, leaf
from nfrx.kernels.evidence import FLOOR, KNEE, Yardstick, inflation, misfits, tempered
from nfrx.kernels.likelihood import Data, Model, evaluate, power_of, refine, total_power
from nfrx.kernels.manifold import MAIN_LOBE_RAD, Space, apart_rad, atoms_at, beam_of
from nfrx.kernels.scan import FIRST, LANES, NONE, add_energies, best_beyond, least
from nfrx.numeric import Real

# Tolerances on the log-likelihood, in which one standard deviation is worth 0.5.
COARSE, FINE = 0.3, 0.1
ALIKE = 5.0  # two fits whose scores are closer than this cannot be told apart
RIVAL_SHARE = 0.75  # of the best pick's gain; being off the grid can cost a seed the rest
SWEEPS, LOOK_AHEAD, SHORTLIST = 2, 3, 256


class Grid(NamedTuple):
    """Where a search may start a path."""

    points: Real  # Q×3
    beams: Real  # 3×Q, as beam_of gives them
    atoms: Split  # 2×GK×Q


class Rules(NamedTuple):
    """How many paths a fit may have."""

    fewest: int
    most: int
    search_price: float  # in log-likelihood, for each path: the more seeds, the more false peaks


@leaf
def score(space: Space, model: Model, by: Yardstick, rules: Rules) -> float:
    """The tempered shortfall, plus a price for each parameter. Lower is better."""
    paths, rank = model.factor.shape
    if paths == 0:
        return model.cost - by.best_cost  # a signal is no misfit
    snapshots = by.snapshots / max(inflation(model.cost, by) / KNEE, 1.0)
    total = tempered(model.cost, by) + paths * rules.search_price
    for path in range(paths):
        snr = max(by.chains * power_of(model.factor, path) / model.noise, 1.0)
        total += (len(space.axes) + 1) / 2 * math.log(1 + snapshots * snr)
    if model.correlated:
        total += (2 * paths * rank - rank**2 - paths) / 2 * math.log(2 + snapshots)
        total += max(total_power(model) - 2, 0.0) ** 2 * ALIKE  # they must be cancelling each other
        if rules.fewest < rules.most:
            # In few dimensions, a search finds echoes that fit by chance. In many, even a
            # doubtful one brings the channel nearer.
            room = by.room / rank if by.dimensions else by.looks * by.chains
            total -= (paths - rank) * min(3 * math.log(max(room, 8.0) / 24), 4.0)
    elif by.rank < min(paths, by.chains - 2) and misfits(model.cost, parameters(space, model), by):
        total += (paths - max(by.rank, 1)) * ALIKE  # a path with its own waveform would add rank
    return float(total)


@leaf
def path_price(space: Space, by: Yardstick, rules: Rules) -> float:
    """What `score` asks of a faint path."""
    return rules.search_price + (len(space.axes) + 1) / 2 * math.log(1 + by.snapshots)


@leaf
def parameters(space: Space, model: Model) -> int:
    paths, rank = model.factor.shape
    of_factor: int = 2 * paths * rank - rank**2 if model.correlated else paths
    return len(model.points) * len(space.axes) + of_factor + 1


@kernel
def gains(data: Data, grid: Grid, model: Model) -> tuple[Real, Real]:
    """How far a new, uncorrelated path at each seed would lower the cost, and its power.

    With q = dᴴΣ⁻¹d and s = dᴴΣ⁻¹RΣ⁻¹d, the fall is Σ_g N_g·(ps/(1 + pq) − ln(1 + pq)). For one
    look it is greatest at p = (s − q)/q² (Ollila, arXiv 2401.13975); several are reweighted.
    """
    looks, count = len(data.root), len(grid.points)
    q, s = np.zeros((looks, count), np.float32), np.zeros((looks, count), np.float32)
    rows = np.zeros(data.root.shape[1:], np.complex128)
    for look in range(looks):
        whitener, whitened = model.whitener[look], model.whitened[look]
        for i in range(len(rows)):
            for j in range(len(rows)):
                rows[i, j] = 0
                for k in range(max(i, j), len(rows)):
                    rows[i, j] += whitened[k, i].conjugate() * whitener[k, j]
        add_energies(whitener, grid.atoms, look * len(rows), q[look])
        add_energies(rows, grid.atoms, look * len(rows), s[look])
    power, fall = np.zeros(count, np.float32), np.zeros(count, np.float32)
    above, below, one = np.zeros(count, np.float32), np.zeros(count, np.float32), np.float32(1)
    for _ in range(1 if looks == 1 else 4):
        for look in range(looks):
            n = np.float32(data.snapshots[look])
            for seed in range(count):
                growth = one + power[seed] * q[look, seed]
                above[seed] += n / (growth * growth) * (s[look, seed] - q[look, seed])
                below[seed] += n / (growth * growth) * q[look, seed] * q[look, seed]
        for seed in range(count):
            power[seed] = max(above[seed] / (below[seed] + np.float32(1e-30)), np.float32(FLOOR))
            above[seed] = below[seed] = 0
    for look in range(looks):
        n = np.float32(data.snapshots[look])
        for seed in range(count):
            growth = one + power[seed] * q[look, seed]
            eighth = np.sqrt(np.sqrt(np.sqrt(growth)))  # a logarithm would not vectorise
            logarithm = np.float32(16) * (eighth - one) / (eighth + one)
            fall[seed] += n * (power[seed] * s[look, seed] / growth - logarithm)
    return fall, power


@kernel
def shortlist(data: Data, grid: Grid, by: Yardstick) -> Grid:
    """The seeds of greatest ‖d‖²/dᴴR⁻¹d. An uncorrelated path lies in R's signal subspace.

    That says little where the subspace is nearly everything, or where R is singular.
    """
    count, size = len(grid.points), data.root.shape[1]
    wanted = max(SHORTLIST, count // (48 * LANES) * LANES)
    if count < 2 * wanted or by.rank > by.chains - 3 or by.snapshots < 2 * size * by.looks:
        return grid
    whole, outside = np.zeros(count, np.float32), np.zeros(count, np.float32)
    for look in range(len(data.root)):
        rows = data.root[look].copy()
        for k in range(size):
            rows[k, k] = max(rows[k, k].real, 1e-3)
        invert_lower(rows, data.chains[look])
        add_energies(rows, grid.atoms, look * size, outside)
    for row in range(grid.atoms.shape[1]):
        for q in range(count):
            whole[q] += grid.atoms[0, row, q] ** 2 + grid.atoms[1, row, q] ** 2
    for q in range(count):
        outside[q] = (outside[q] + np.float32(1e-20)) / (whole[q] + np.float32(1e-30))
    kept = least(outside, wanted)
    points, beams = np.zeros((wanted, 3)), np.zeros((3, wanted))
    atoms = np.zeros((2, grid.atoms.shape[1], wanted), np.float32)
    for i, q in enumerate(kept):
        for axis in range(3):
            points[i, axis], beams[axis, i] = grid.points[q, axis], grid.beams[axis, q]
        for row in range(atoms.shape[1]):
            atoms[0, row, i], atoms[1, row, i] = grid.atoms[0, row, q], grid.atoms[1, row, q]
    return Grid(points, beams, atoms)


@kernel
def rebuilt(
    space: Space, data: Data, grid: Grid, model: Model, gone: int, seed: int, power: float
) -> Model:
    """The uncorrelated model less the path `gone`, and plus one at a seed; either may be NONE."""
    kept = len(model.points) - (gone >= 0)
    paths = kept + (seed >= 0)
    points, factor = np.zeros((paths, 3)), np.zeros((paths, paths), np.complex128)
    atoms = np.zeros((len(model.atoms), paths, *model.atoms.shape[2:]), np.complex128)
    for path in range(paths):
        old = path + (0 <= gone <= path)
        for axis in range(3):
            points[path, axis] = model.points[old, axis] if path < kept else grid.points[seed, axis]
        factor[path, path] = model.factor[old, old] if path < kept else math.sqrt(power)
    added = atoms_at(space, data.sensing, data.wavenumber, points[kept:]) if seed >= 0 else atoms
    for path in range(paths):
        source, old = (model.atoms, path + (0 <= gone <= path)) if path < kept else (added, 0)
        for look in range(len(atoms)):
            for row in range(atoms.shape[2]):
                for k in range(atoms.shape[3]):
                    atoms[look, path, row, k] = source[look, old, row, k]
    return evaluate(data, points, factor, model.correlated, model.noise, atoms)


@kernel
def quieter(data: Data, model: Model, levels: Real) -> Model:
    """The model with the noise that would be left beside one more path."""
    paths = len(model.points) + 1
    noise = levels[paths] if paths < len(levels) else max(0.6 * model.noise, FLOOR)
    return evaluate(data, model.points, model.factor, model.correlated, noise, model.atoms)


@kernel
def reconsider(
    space: Space, data: Data, grid: Grid, by: Yardstick, model: Model, rival: Real
) -> Model:
    """Take each path out and pick again; where another place may do, refine and keep the better.

    If a path that the data need fits as well in another beam, `rival` gets both of its points.
    """
    paths, path, unchanged = len(model.points), FIRST, 0
    rival[0, 0] = math.nan
    for _ in range(SWEEPS * paths):
        rest = rebuilt(space, data, grid, model, path, NONE, 0.0)
        fall, power = gains(data, grid, rest)
        here = beam_of(space, model.points, path)
        seed = best = best_beyond(fall, grid.beams, here, 0.0)
        doubt = inflation(model.cost, by)
        if apart_rad(here, beam_of(space, grid.points, best)) < MAIN_LOBE_RAD / 3:
            seed = best_beyond(fall, grid.beams, here, MAIN_LOBE_RAD)
        unchanged += 1
        if seed >= 0 and fall[seed] > RIVAL_SHARE * fall[best] - ALIKE * doubt:
            trial = rebuilt(space, data, grid, rest, NONE, seed, np.float64(power[seed]))
            trial = refine(space, data, by, trial, COARSE)[0]
            gain = (model.cost - trial.cost) / doubt
            if gain > COARSE:
                rival[0, 0] = math.nan
            needed = rest.cost - model.cost > 6 * ALIKE * doubt
            if abs(gain) < ALIKE and needed and _left_behind(space, trial, here):
                for axis in range(3):
                    rival[0, axis] = model.points[path, axis]
                    rival[1, axis] = trial.points[-1, axis]
            if gain > COARSE:
                model, path, unchanged = trial, NONE, 1
        path = (path + 1) % paths
        if unchanged == paths:
            break
    return model


@leaf
def _left_behind(space: Space, model: Model, beam: tuple[float, float, float]) -> bool:
    """Whether no path of the model lies in this beam."""
    nearest_rad = math.inf
    for path in range(len(model.points)):
        nearest_rad = min(nearest_rad, apart_rad(beam, beam_of(space, model.points, path)))
    return nearest_rad > MAIN_LOBE_RAD / 2


@kernel
def weakest_path(data: Data, model: Model) -> tuple[int, float]:
    """The path missed least, and the rise N·(ln(1 − pq) + ps/(1 − pq)), as in `gains`."""
    white = np.zeros(data.root.shape[1], np.complex128)
    weakest, least_rise = 0, math.inf
    for path in range(len(model.points)):
        rise, power = 0.0, power_of(model.factor, path)
        for look in range(len(data.root)):
            whitener, whitened, q, s = model.whitener[look], model.whitened[look], 0.0, 0.0
            for i in range(len(white)):
                white[i] = 0
                for k in range(i + 1):
                    white[i] += whitener[i, k] * model.atoms[look, path, 0, k]
                q += squared(white[i])
            for k in range(len(white)):
                seen = 0j
                for i in range(k, len(white)):
                    seen += whitened[i, k].conjugate() * white[i]
                s += squared(seen)
            rest = max(1 - power * q, 1e-15)
            rise += data.snapshots[look] * (math.log(rest) + power * s / rest)
        if rise < least_rise:
            weakest, least_rise = path, rise
    return weakest, least_rise


@kernel
def search(
    space: Space,
    data: Data,
    grid: Grid,
    by: Yardstick,
    rules: Rules,
    levels: Real,
    model: Model,
    rival: Real,
) -> Model:
    """The best model within reach of this one, which may be empty. See `reconsider` on `rival`."""
    next_rival = rival.copy()
    model = refine(space, data, by, model, COARSE)[0]
    larger, fresh, grid = model, len(model.points) > 0, shortlist(data, grid, by)
    while True:
        paths = len(larger.points)
        if paths >= max(rules.fewest, 1):
            larger = reconsider(space, data, grid, by, larger, next_rival)
        if (
            paths <= rules.fewest
            or fresh
            or score(space, larger, by, rules) < score(space, model, by, rules)
        ):
            model, fresh = larger, False
            for axis in range(3):
                rival[0, axis], rival[1, axis] = next_rival[0, axis], next_rival[1, axis]
        elif not misfits(larger.cost, parameters(space, larger), by):
            break
        # Several paths may pay together where one alone does not, if R has the rank for them.
        reach = LOOK_AHEAD if by.rank >= min(paths + 1, by.chains - 1) else 1
        if paths >= min(rules.most, len(model.points) + reach):
            break
        quiet = quieter(data, larger, levels)
        fall, power = gains(data, grid, quiet)
        seed = best_beyond(fall, grid.beams, (0.0, 0.0, 0.0), 0.0)
        hopeless = larger.cost - quiet.cost + fall[seed] < path_price(space, by, rules) / 4
        if hopeless and paths >= rules.fewest and paths >= by.rank and paths + 1 < len(levels):
            break
        larger = rebuilt(space, data, grid, quiet, NONE, seed, np.float64(power[seed]))
        larger = refine(space, data, by, larger, COARSE)[0]
    while len(model.points) > rules.fewest:
        weakest, rise = weakest_path(data, model)
        if rise > 30 * path_price(space, by, rules) * inflation(model.cost, by):
            break
        smaller = rebuilt(space, data, grid, model, weakest, NONE, 0.0)
        smaller = refine(space, data, by, smaller, COARSE)[0]
        if score(space, model, by, rules) < score(space, smaller, by, rules):
            break
        model, rival[0, 0] = smaller, math.nan
    return model


@kernel
def restless(
    space: Space, data: Data, grid: Grid, by: Yardstick, rules: Rules, model: Model
) -> bool:
    """Whether a model that was only refined needs a search: a path should come, go or move.

    A pick must be worth a path's price to come, and less to take the place of a path that is not.
    """
    bar = price = path_price(space, by, rules) * inflation(model.cost, by)
    if len(model.points):
        rise = weakest_path(data, model)[1]
        if rise < price and len(model.points) > rules.fewest:
            return True
        bar = (price + min(price, rise)) / 2
    fall = gains(data, grid, model)[0]
    return bool(fall[best_beyond(fall, grid.beams, (0.0, 0.0, 0.0), 0.0)] > bar)
