"""Doubts about one fit. Each is a short key, with an explanation that names the cure."""

import math
from typing import NamedTuple

import numpy as np

from nfrx.kernels.paths import DELAY
from nfrx.kernels.solution import Solution
from nfrx.model.array import Array
from nfrx.model.points import INVERSE_RANGE, directions
from nfrx.numeric import Complex, Real, energy
from nfrx.rules import Rules

_FEW_LOOKS = (
    "the looks so far hold too few numbers to be sure of the paths. Fit more of them, with "
    "different weights (accumulator.window), or use more chains"
)
FLAWS = (
    "The array may need `nfrx calibrate`; its positions, spacing or channel order may be wrong; or "
    "a channel may be faulty (see `nfrx inspect`). "
)
_CAUSES = (
    f"so they may be wrong. {FLAWS}A source may lie outside the region, or there may be more "
    "echoes than these looks can hold (accumulator.window)"
)
PATTERN = (
    "strong paths lie at one place and far apart in delay, so they may only draw a pattern over "
    "the tones. Divide out what was sent, and any step in phase, with source.pilot_symbols; or "
    "keep only the tones that hold the signal, with source.tones"
)
UNPREDICTED = f"the paths predict unseen data no better than zero does, {_CAUSES}"


class Observability(NamedTuple):
    """What some looks can show."""

    dimensions: int  # at one delay: the lesser of their different chains and the elements
    averaging: float  # the snapshots or tones behind each of those
    grid_points: int  # that were searched
    is_blind: bool = False  # too few to place the paths at all
    left: float = 0.0  # the share of what they show that the fit leaves, where that is known
    evenness: float = 1.0  # the share of the dimensions that count, where some are seen more often


def doubts_about(
    array: Array,
    calibrated: Array,
    bounds: Real,
    found: Solution,
    observable: Observability,
    rules: Rules,
) -> dict[str, str]:
    """For a fit inside `bounds`, on an array whose gains may have been learnt."""
    texts = {
        "ambiguous": ambiguous(array, found, rules),
        "at_region_edge": at_region_edge(array, bounds, found, rules),
    }
    is_testable = found.count and (found.correlated or found.statistics.misfit)
    # Gains that were learnt from many windows are not at the mercy of one that sees little.
    ideal = calibrated if observable.dimensions >= array.elements else array
    if observable.is_blind:
        texts["few_looks"] = _FEW_LOOKS
    elif (
        is_testable and chance_of_as_good(array, ideal, found, observable, rules) > rules.by_chance
    ):
        if observable.dimensions < array.elements:
            texts["few_looks"] = _FEW_LOOKS
        else:
            texts = {"misfit": f"the paths would fit any gains as well, {_CAUSES}"} | texts
    return {cause: text for cause, text in texts.items() if text}


def chance_of_as_good(
    array: Array, ideal: Array, found: Solution, observable: Observability, rules: Rules
) -> float:
    """How often a few paths would fit random gains as well as the strongest ones fit these.

    In D dimensions, k paths with A coordinates each leave less than a share ε by chance about
    (Q^k/k!)·ε^(D − k·(1 + A/2)) of the time, where Q places can be told apart. The k that is
    least likely counts. Ordinary misfit leaves that chance small, and belongs in the error bars.
    What the paths give on `array` is held against their responses on the `ideal` one, so learnt
    gains count as misfit.
    """
    gains = found.gains if found.correlated else np.diag(found.gains[:, 0])
    if found.pilots:  # only what lies at the strongest path's delay competes with it
        cells = found.paths[:, [DELAY]] - found.paths[found.power.argmax(), DELAY]
        gains = gains * np.sinc(cells.clip(-1, 1))
    elif found.correlated:  # or what carries its waveform
        waveform = gains[found.power.argmax()]
        gains = gains @ waveform.conj()[:, None] / math.sqrt(energy(waveform) or 1)
    steering, order = ideal.at(found.paths), np.argsort(-np.vecdot(gains, gains).real)
    signature = (steering if ideal.gains is array.gains else array.at(found.paths)) @ gains
    basis = np.linalg.qr(steering[:, order])[0]
    spanned = np.square(np.abs(basis.conj().T @ signature)).sum(axis=1).cumsum()
    unexplained = found.statistics.unexplained + 1 / observable.averaging
    whole = energy(signature) + array.elements * found.noise_power * unexplained
    k, angles = np.arange(1, len(spanned) + 1), 1 + bool(found.variance[1])
    is_near = rules.bars * found.paths[order, INVERSE_RANGE] > found.deviation[order, INVERSE_RANGE]
    used = np.cumsum(1 + (angles + (is_near & bool(found.variance[INVERSE_RANGE]))) / 2)
    spare = np.maximum(observable.evenness * observable.dimensions - used[: len(k)], 0)
    places = max(observable.grid_points / rules.points_per_beam, 1)
    # A path that these weights barely pass has more power than it explains.
    left = np.log(np.maximum(1 - spanned / whole, max(observable.left, 1e-16)))
    chances = np.log(np.maximum(places / k, 1)).cumsum() + spare * left
    if observable.dimensions == array.elements > 1 + angles:
        # Equal chains differ only in their phases. A bend that explains more than is left uses one.
        far = ideal.at(found.paths[order[:1], :DELAY] * [1, 1, 0])
        bend = 1 - energy(basis[:, 0].conj() @ far) / energy(far)
        is_curved = bool(found.variance[INVERSE_RANGE]) and bend > math.exp(left[0])
        phases = array.elements - 1 - angles - is_curved
        # Echoes and flaws put at least half of what they leave into the phases.
        chances[0] = max(chances[0], phases / 2 * (left[0] - math.log(2)))
        if _ripple(signature) < rules.flat * math.exp(left[0]):
            # No echoes are there, so the other paths can only draw errors of phase.
            drawn = steering @ gains
            is_one = energy(basis[:, 0].conj() @ drawn) > (1 - rules.strong) * energy(drawn)
            chances = chances[:1] * is_one
    return math.exp(min(0, chances.min()))


def _ripple(signature: Complex) -> float:
    """The share of an M×R signature's power that equal magnitudes leave. Echoes make it ripple."""
    magnitude = np.linalg.norm(signature, axis=1)
    return float(magnitude.var() / np.square(magnitude).mean())


def ambiguous(array: Array, found: Solution, rules: Rules) -> str | None:
    """A strong path fits about as well in another beam."""
    if not (len(found.rival) and found.count):
        return None
    if found.power[found.with_rival] < rules.strong * found.power.max():
        return None
    one, other = (place(array, point) for point in found.rival)
    turn_rad = array.beamspace_rad @ np.diff(directions(found.rival), axis=0)[0]
    if np.linalg.norm(turn_rad) < rules.main_lobe_rad:  # the two differ mostly in range
        one, other = (f"{place(array, x)} and {_range(x[INVERSE_RANGE])}" for x in found.rival)
    return fits_as_well(array, one, other)


def fits_as_well(array: Array, one: str, other: str) -> str:
    return (
        f"a path fits as well at {other} as at {one}, as with grating lobes or too few chains. "
        f"Narrow {angle_settings(array)} to one of them, or fit more looks with different weights"
    )


def at_region_edge(array: Array, bounds: Real, found: Solution, rules: Rules) -> str | None:
    """The data pull a strong path across a bound that the region, and not the array, has set."""
    if max(map(abs, found.pull.ravel().tolist()), default=0) < rules.indistinct:
        return None
    statistics, power = found.statistics, found.power
    least = rules.indistinct * statistics.dispersion
    pulled = (np.abs(found.pull) > least) & (power > rules.strong * power.max(initial=0))[:, None]
    for path, axis in zip(*np.nonzero(pulled), strict=True):
        bound = bounds[axis, int(found.pull[path, axis] > 0)]
        if bound if axis == INVERSE_RANGE else not _in_the_plane(array, found.paths[path]):
            edge, cure = _edge(array, int(axis), bound)
            return (
                f"a path is held at the region's edge, {edge}, and its source is probably beyond. "
                f"{cure}"
            )
    return None


def touches_an_edge(bounds: Real, found: Solution, rules: Rules) -> bool:
    """Whether a strong path may lie on a bound other than the far field, even with no pull."""
    angles = np.flatnonzero(found.variance[:INVERSE_RANGE])
    apart = np.abs(found.paths[:, angles, None] - bounds[angles]).min(axis=2)
    held = (apart <= rules.bars * found.deviation[:, angles]).any(axis=1)
    held |= found.pull[:, INVERSE_RANGE] > 0
    return bool(held[found.power > rules.strong * found.power.max(initial=0)].any())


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
    return bool(array.normal.any() and abs(directions(point[None])[0] @ array.normal) < 1e-6)
