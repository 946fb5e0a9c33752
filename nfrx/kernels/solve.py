"""What Python calls to fit uncorrelated paths, afresh or from the last slot's fit."""

import math

import numpy as np

from nfrx.kernels.algebra import damped_inverse
from nfrx.kernels.compiler import entry, kernel
from nfrx.kernels.likelihood import FLOOR, evaluate, refine
from nfrx.kernels.manifold import BY_C, BY_U, Space, atoms_at
from nfrx.kernels.search import (
    FINE,
    Rules,
    explained,
    in_doubt,
    misfits,
    score,
    search,
)
from nfrx.numeric import Complex, Real

# The rows of a table of paths.
C, U, POWER, ANGLE_DEG, RANGE_M, ANGLE_STD_DEG, RANGE_STD_M = range(7)


@kernel
def tabulate(points: Real, power: Real, information: Real) -> Real:
    """The table (7×d) of these paths, sorted by angle. `information` is the Fisher matrix."""
    paths = len(power)
    variance, table = damped_inverse(information, 1e-12), np.empty((7, paths))
    for path in range(paths):
        c, u = points[BY_C, path], points[BY_U, path]
        place = 0
        for other in range(paths):
            place += points[BY_C, other] > c or (points[BY_C, other] == c and other < path)
        var_c, var_u = variance[path, path], variance[paths + path, paths + path]
        table[C, place], table[U, place], table[POWER, place] = c, u, power[path]
        table[ANGLE_DEG, place], table[RANGE_M, place] = math.degrees(math.acos(c)), 1 / u
        sine_squared = 1 - c * c
        angle_std = math.sqrt(var_c / sine_squared) if var_c > 0 else math.inf
        table[ANGLE_STD_DEG, place] = math.degrees(angle_std)
        table[RANGE_STD_M, place] = math.sqrt(var_u) / u**2 if var_u > 0 else math.inf
    return table


@entry
def solve(
    space: Space,
    r: Complex,
    scale: float,
    rules: Rules,
    start: Real,
    noise: float,
    noise_levels: Real,
) -> tuple[Real, float, float, float, bool]:
    """Fit R/scale from the table `start`. Search if `noise_levels` is given, or else only refine.

    Returns the table, the noise, the score, the explained power, and whether the fit is in doubt:
    it misfits or, if it was only refined, a path should come or go.
    """
    paths = start.shape[1]
    points, power = start[:POWER].copy(), np.empty(paths)
    for path in range(paths):
        power[path] = max(start[POWER, path] / scale, FLOOR)
    model = evaluate(r, points, power, max(noise / scale, FLOOR), atoms_at(space, points))
    model, information = refine(space, r, model, FINE / rules.snapshots)
    if len(noise_levels):
        model = search(space, r, model, noise_levels, rules)
        model, information = refine(space, r, model, FINE / rules.snapshots)
        doubt = misfits(r, model, rules)
    else:
        doubt = in_doubt(space, r, model, rules)
    table = tabulate(model.points, model.power * scale, information * rules.snapshots)
    inside = explained(r, model) if doubt else 0.0
    return table, model.noise * scale, score(model, rules), inside, doubt
