"""Whether two directions in the region look alike: before a run, and for the paths of a fit."""

import math

import numpy as np

from nfrx.checks.doubts import angle_settings, fits_as_well, place
from nfrx.kernels.grid import spaced_directions
from nfrx.kernels.solution import Solution
from nfrx.model.array import Array
from nfrx.model.points import directions
from nfrx.model.region import Region
from nfrx.model.whitening import whiten
from nfrx.numeric import Complex, Real
from nfrx.rules import Rules, rules_in_force

# Two directions look alike from this squared correlation of their patterns. What is left between
# them, 1.5% of the power, is what phase errors of 7° RMS give in a well-calibrated array.
SAME_PATTERN = 0.985
# Directions are tried this far apart, so an alias between two of them loses (0.15/2)², or 0.6%.
STEP_RAD = 0.15
# A small array still gets this many directions to a unit of cosine, so a message is good to 2°.
_LEAST_DIRECTIONS = 30
# A warning needs aliases in this share of the view. Even at half a wavelength, its two ends meet.
AFFECTED = 0.06
# So many directions are probed, which puts four in that share. Their table holds at most 256 MB.
PROBES, MAX_ENTRIES = 64, 2**24
_ROOMY_WAVELENGTHS = 5  # no one stands inside a smaller ring, such as one of microphones


def grating_lobes(array: Array, region: Region) -> str | None:
    """The elements are so far apart that no combiner could tell some directions from others."""
    if not (array.is_sparse and (pair := _look_alikes(array, region, None))):
        return None
    return (
        f"the region holds grating lobes: at this spacing, {pair[0]} and {pair[1]} look the same. "
        f"Narrow {angle_settings(array)} to where the sources can be"
    )


def ambiguous_weights(array: Array, region: Region, weights: Complex) -> str | None:
    """All these combiners together (G×M×K) cannot tell some directions from others."""
    if not (pair := _look_alikes(array, region, weights)):
        return None
    return (
        f"behind these weights, {pair[0]} and {pair[1]} look the same. Narrow "
        f"{angle_settings(array)} to where the sources can be, or fit more looks with different "
        "weights (accumulator.window)"
    )


def far_points(array: Array, region: Region) -> Real:
    """A fine grid of far directions (Q×3). It is empty if their atoms would be too many to hold."""
    bounds, size = region.bounds(array), float(np.linalg.norm(array.beamspace_rad[0])) / STEP_RAD
    if array.elements * (2 * size) ** np.count_nonzero(np.ptp(bounds[:2], axis=1)) > MAX_ENTRIES:
        return np.zeros((0, 3))
    scale = array.beamspace_rad / STEP_RAD
    angles = spaced_directions(scale, bounds, region.facing(array), _LEAST_DIRECTIONS)
    return np.column_stack([angles, np.zeros(len(angles))])


class Aliases:
    """Finds another direction that some looks could hardly have told from a path's own.

    A likelihood tells two such patterns apart by their least difference, and a real array differs
    from its model by more than that.
    """

    def __init__(self, array: Array, region: Region, rules: Rules) -> None:
        self._array, self._rules, self._points = array, rules, far_points(array, region)
        self._steering = array.at(self._points).astype(np.complex64)
        self._beams = directions(self._points) @ array.beamspace_rad.T

    def doubt(self, sensing: Complex, found: Solution, is_coherent: bool) -> str | None:
        """For the strong paths of a fit to looks with these sensing matrices (G×K×M)."""
        if not (found.count and len(self._points)):
            return None
        rules, strong = self._rules, found.power >= self._rules.strong * found.power.max()
        paths, sensing = found.paths[strong, :3], sensing.astype(np.complex64)
        sensing = sensing.reshape(1, -1, sensing.shape[2]) if is_coherent else sensing
        own = sensing @ self._array.at(paths * [1, 1, 0]).astype(np.complex64)
        alike = _likeness(own, sensing @ self._steering)
        beams = directions(paths) @ self._array.beamspace_rad.T
        apart_rad = np.linalg.norm(beams[:, None] - self._beams, axis=2)
        spread = np.hypot(*found.deviation[strong, :2].T)[:, None]
        is_covered = directions(paths) @ directions(self._points).T > np.cos(
            np.minimum(rules.bars * spread, np.pi)
        )
        alike[(apart_rad < rules.main_lobe_rad) | is_covered] = 0
        path, point = np.unravel_index(alike.argmax(), alike.shape)
        if alike[path, point] <= SAME_PATTERN:
            return None
        array = self._array
        return fits_as_well(array, place(array, paths[path]), place(array, self._points[point]))


def _likeness(some: Complex, others: Complex) -> Real:
    """The squared correlation (d×Q) of atoms over G looks (G×K×d, G×K×Q), each with any phase."""
    norms = [np.square(np.square(np.abs(x)).sum(axis=1)).sum(axis=0) for x in (some, others)]
    overlaps = np.square(np.abs(some.conj().mT @ others)).sum(axis=0)
    return np.asarray(overlaps / (np.sqrt(np.outer(*norms)) + 1e-30))


def _look_alikes(array: Array, region: Region, weights: Complex | None) -> tuple[str, str] | None:
    """Two far directions whose covariances are alike, if much of the region has such an alias."""
    if not len(points := far_points(array, region)):
        return None
    probes = np.linspace(0, len(points) - 1, PROBES + 2).round().astype(int)[1:-1]
    steering = array.at(points)
    likeness: Real = np.zeros((PROBES, len(points)))
    norms = np.zeros(len(points))
    seen = [steering] if weights is None else (whiten(array, w).sensing @ steering for w in weights)
    for atoms in seen:
        likeness += np.abs(atoms[:, probes].conj().T @ atoms) ** 2
        norms += np.vecdot(atoms.T, atoms.T).real ** 2
    likeness /= np.sqrt(np.outer(norms[probes], norms)) + 1e-300
    beams = directions(points) @ array.beamspace_rad.T
    likeness[
        np.linalg.norm(beams[probes, None] - beams, axis=2) < rules_in_force().main_lobe_rad
    ] = 0
    aliased = np.flatnonzero(likeness.max(axis=1) > SAME_PATTERN)
    if len(aliased) <= math.ceil(AFFECTED * PROBES):
        return None
    probe = aliased[len(aliased) // 4]
    return place(array, points[probes[probe]]), place(array, points[likeness[probe].argmax()])


def hollow(array: Array, region: Region) -> str | None:
    """A ring of many wavelengths has room for a user, where the default region does not reach."""
    inner_m = float(np.linalg.norm(array.points_m, axis=1).min())
    radius_m = array.aperture_m / 2
    is_hollow = array.is_sparse and inner_m > radius_m / 2 and not array.is_line
    is_default = (region.range_m or [0])[0] == array.aperture_m
    if not (is_hollow and is_default and inner_m > _ROOMY_WAVELENGTHS * array.wavelength_m):
        return None
    return (
        f"the search begins {array.aperture_m:.3g} m from the array's centre. For a source among "
        f"the elements, set region.range_m=[{inner_m / 20:.2g},{inner_m:.3g}], and "
        "region.elevation_deg=[0,0] if it is level with them"
    )
