"""Doubts about one fit. Each is a short key, with an explanation that names the cure."""

import math

import numpy as np

from nfrx.kernels.solution import Solution
from nfrx.kernels.thresholds import CANCELLING, MISFIT_DISPERSION, MISFIT_SHARE, PULL, STRONG
from nfrx.model.array import Array
from nfrx.model.points import INVERSE_RANGE, directions
from nfrx.numeric import Real, energy


def doubts_about(
    array: Array, bounds: Real, found: Solution, model_error: float, blind: bool
) -> dict[str, str]:
    """For a fit inside `bounds`. `blind` looks are too few to place these paths at all."""
    if not (blind or found.correlated or found.statistics.misfit or len(found.rival)):
        text = at_region_edge(array, bounds, found)  # the usual slot has only this to fear
        return {"at_region_edge": text} if text else {}
    texts = {
        "misfit": misfit(array, found, model_error),
        "ambiguous": ambiguous(array, found),
        "at_region_edge": at_region_edge(array, bounds, found),
        "few_looks": few_looks(array, found, blind),
    }
    return {cause: text for cause, text in texts.items() if text}


def misfit(array: Array, found: Solution, model_error: float) -> str | None:
    """The paths leave much of the signal unexplained, or are so many that they would fit any."""
    statistics, power = found.statistics, float(found.power.max(initial=0))
    # Noise that differs from channel to channel passes for a path far weaker than itself.
    allowed = min(max(model_error / 2, MISFIT_SHARE), power / found.noise_power / 4 or 1)
    if (
        statistics.misfit
        and statistics.dispersion > MISFIT_DISPERSION
        and statistics.unexplained > allowed
    ):
        sign = f"the paths do not explain {statistics.unexplained:.0%} of the power"
    elif _cancels(array, found):
        sign = "the paths are far stronger than what was received, and cancel each other"
    elif _is_crowded(found) and _sees_every_element(array, found):
        sign = (
            f"it takes {found.count} echoes to explain {array.elements} elements, and so many "
            "would explain anything"
        )
    else:
        return None
    return (
        f"{sign}, so they may be wrong. The array may need `nfrx calibrate`; its positions, "
        "spacing or channel order may be wrong; a channel may be faulty (see `nfrx inspect`); a "
        "source may lie outside the region; or there are more echoes than these looks can hold "
        "(accumulator.window)"
    )


def ambiguous(array: Array, found: Solution) -> str | None:
    """A path fits about as well in another beam."""
    if not len(found.rival):
        return None
    one, other = (place(array, point) for point in found.rival)
    if abs(found.rival[0, INVERSE_RANGE] - found.rival[1, INVERSE_RANGE]) * array.aperture_m > 0.1:
        one, other = (f"{place(array, x)} and {_range(x[INVERSE_RANGE])}" for x in found.rival)
    return (
        f"a path fits as well at {other} as at {one}, as with grating lobes or too few chains. "
        f"Narrow {angle_settings(array)} to one of them, or fit more looks with different weights"
    )


def at_region_edge(array: Array, bounds: Real, found: Solution) -> str | None:
    """The data pull a strong path across a bound that the region, and not the array, has set."""
    if max(map(abs, found.pull.ravel().tolist()), default=0) < PULL:
        return None
    statistics, power = found.statistics, found.power
    least = max(PULL, statistics.dispersion * min(PULL, statistics.freedom / 6))
    pulled = (np.abs(found.pull) > least) & (power > STRONG * power.max())[:, None]
    for path, axis in zip(*np.nonzero(pulled), strict=True):
        bound = bounds[axis, int(found.pull[path, axis] > 0)]
        if bound if axis == INVERSE_RANGE else not _in_the_plane(array, found.paths[path]):
            edge, cure = _edge(array, int(axis), bound)
            return (
                f"a path is held at the region's edge, {edge}, and its source is probably beyond. "
                f"{cure}"
            )
    return None


def touches_an_edge(found: Solution) -> bool:
    """Whether a strong path lies on a bound, other than the far field, however slight its pull."""
    held = found.pull[:, :INVERSE_RANGE].any(axis=1) | (found.pull[:, INVERSE_RANGE] > 0)
    return bool(held[found.power > STRONG * found.power.max(initial=0)].any())


def beyond_the_region(array: Array, bounds: Real, found: Solution, wider: Solution) -> str | None:
    """One path in a `wider` region does better than all that were `found` in this one."""
    point = wider.paths[0, :3].copy()
    if not array.is_line:
        point[0] = bounds[0].mean() + math.remainder(point[0] - bounds[0].mean(), math.tau)
    nearest = point.clip(*bounds.T)
    if wider.criterion >= found.criterion or (nearest == point).all():
        return None
    axis = int(np.flatnonzero(nearest != point)[0])
    edge, cure = _edge(array, axis, nearest[axis])
    source = f"a source at {place(array, point)} and {_range(point[INVERSE_RANGE])}"
    return f"{source} explains the data better, and lies beyond the region's edge, {edge}. {cure}"


def _edge(array: Array, axis: int, bound: float) -> tuple[str, str]:
    """A bound in words, and how to move it."""
    if axis == INVERSE_RANGE:
        return _range(bound), "Widen region.range_m"
    setting = ("azimuth_deg", "elevation_deg")[axis]
    if array.is_line:
        setting = "angle_deg; angles are from the array's axis, so 90 is broadside"
    return f"{math.degrees(bound):.4g}°", f"Widen region.{setting}"


def few_looks(array: Array, found: Solution, blind: bool) -> str | None:
    """The fit has so many parameters for its looks that wrong paths would fit as well."""
    if not (blind or (_is_crowded(found) and not _sees_every_element(array, found))):
        return None
    return (
        "the looks so far hold too few numbers to be sure of the paths. Fit more of them, with "
        "different weights (accumulator.window), or use more chains"
    )


def _has_echoes(found: Solution) -> bool:
    return found.correlated and not found.pilots


def _cancels(array: Array, found: Solution) -> bool:
    if not _has_echoes(found):
        return False
    steering = array.at(found.paths)
    apart = energy(steering * np.sqrt(found.power))
    return apart > CANCELLING * energy(steering @ found.gains)


def _is_crowded(found: Solution) -> bool:
    spare = found.statistics.freedom - found.statistics.parameters / 2
    echoes = _has_echoes(found) and found.count > 1
    return echoes and found.statistics.freedom > 0 and spare < found.count


def _sees_every_element(array: Array, found: Solution) -> bool:
    rank: int = found.gains.shape[1]
    return found.statistics.freedom >= rank * (array.elements - rank / 2)


def place(array: Array, point: Real) -> str:
    azimuth_deg, elevation_deg = np.degrees(point[:2])
    if array.is_line:
        return f"{azimuth_deg:.1f}°"
    return f"azimuth {azimuth_deg:.1f}°, elevation {elevation_deg:.1f}°"


def _range(inverse_range: float) -> str:
    return f"{1 / inverse_range:.3g} m" if inverse_range else "infinite range"


def angle_settings(array: Array) -> str:
    return "region.angle_deg" if array.is_line else "region.azimuth_deg and region.elevation_deg"


def _in_the_plane(array: Array, point: Real) -> bool:
    return bool(array.normal.any() and abs(directions(point[None])[0] @ array.normal) < 1e-4)
