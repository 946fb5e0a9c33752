"""Doubts about one fit. Each is a short key, with an explanation that names the cure."""

import math

import numpy as np

from nfrx.estimators.ml.solution import Solution
from nfrx.model.array import Array
from nfrx.model.points import INVERSE_RANGE, directions
from nfrx.numeric import Real

MISFIT_INFLATION = 2.5  # well past what chance gives
MISFIT_SHARE = 0.01  # of the power; less than this is left to the error bars
PULL = 6.0  # in log-likelihood: three and a half deviations
STRONG = 0.1  # of the strongest path's power


def doubts_about(
    array: Array, bounds: Real, found: Solution, model_error: float, blind: bool
) -> dict[str, str]:
    """For a fit inside `bounds`. `blind` looks are too few to place these paths at all."""
    if not (blind or found.correlated or found.standing.misfit or found.rival is not None):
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
    standing = found.standing
    if (
        standing.misfit
        and standing.inflation > MISFIT_INFLATION
        and standing.unexplained > max(model_error / 2, MISFIT_SHARE)
    ):
        sign = f"the paths do not explain {standing.unexplained:.0%} of the power"
    elif _is_crowded(found) and _sees_every_element(array, found):
        sign = (
            f"it takes {found.paths} echoes to explain {array.elements} elements, and so many "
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
    if found.rival is None:
        return None
    one, other = (place(array, point) for point in found.rival)
    if abs(found.rival[0, INVERSE_RANGE] - found.rival[1, INVERSE_RANGE]) * array.aperture_m > 0.1:
        one, other = (f"{place(array, x)} and {_range(x)}" for x in found.rival)
    return (
        f"a path fits as well at {other} as at {one}, as with grating lobes or too few chains. "
        f"Narrow {angle_settings(array)} to one of them, or fit more looks with different weights"
    )


def at_region_edge(array: Array, bounds: Real, found: Solution) -> str | None:
    """The data pull a strong path across a bound that the region, and not the array, has set."""
    if max(map(abs, found.pull.ravel().tolist()), default=0) < PULL:
        return None
    standing, power = found.standing, found.power
    least = max(PULL, standing.inflation * min(PULL, standing.room / 6))
    pulled = (np.abs(found.pull) > least) & (power > STRONG * power.max())[:, None]
    for path, axis in zip(*np.nonzero(pulled), strict=True):
        bound = bounds[axis, int(found.pull[path, axis] > 0)]
        if axis == INVERSE_RANGE and bound:
            setting, edge = "range_m", f"{1 / bound:.3g} m"
        elif axis != INVERSE_RANGE and not _in_the_plane(array, found.points[path]):
            setting = "angle_deg" if array.is_line else ("azimuth_deg", "elevation_deg")[axis]
            edge = f"{math.degrees(bound):.4g}°"
        else:
            continue
        hint = "; angles are from the array's axis, so 90 is broadside" * (setting == "angle_deg")
        return (
            f"a path is held at the region's edge, {edge}, and its source is probably beyond. "
            f"Widen region.{setting}{hint}"
        )
    return None


def few_looks(array: Array, found: Solution, blind: bool) -> str | None:
    """The fit has so many parameters for its looks that wrong paths would fit as well."""
    if not (blind or (_is_crowded(found) and not _sees_every_element(array, found))):
        return None
    return (
        "the looks so far hold too few numbers to be sure of the paths. Fit more of them, with "
        "different weights (accumulator.window), or use more chains"
    )


def _is_crowded(found: Solution) -> bool:
    spare = found.standing.room - found.standing.parameters / 2
    echoes = found.correlated and found.delay is None and found.paths > 1
    return echoes and found.standing.room > 0 and spare < found.paths


def _sees_every_element(array: Array, found: Solution) -> bool:
    rank: int = found.factor.shape[1]
    return found.standing.room >= rank * (array.elements - rank / 2)


def place(array: Array, point: Real) -> str:
    azimuth_deg, elevation_deg = np.degrees(point[:2])
    if array.is_line:
        return f"{azimuth_deg:.1f}°"
    return f"azimuth {azimuth_deg:.1f}°, elevation {elevation_deg:.1f}°"


def _range(point: Real) -> str:
    return f"{1 / point[INVERSE_RANGE]:.3g} m" if point[INVERSE_RANGE] else "the far field"


def angle_settings(array: Array) -> str:
    return "region.angle_deg" if array.is_line else "region.azimuth_deg and region.elevation_deg"


def _in_the_plane(array: Array, point: Real) -> bool:
    return bool(array.normal.any() and abs(directions(point[None])[0] @ array.normal) < 1e-4)
