"""What can be known before a run: whether two directions in the region would look alike."""

import math

import numpy as np

from nfrx.checks.doubts import angle_settings, place
from nfrx.kernels.grid import spaced_directions
from nfrx.model.array import Array
from nfrx.model.points import directions
from nfrx.model.region import Region
from nfrx.model.whitening import whiten
from nfrx.numeric import Complex, Real
from nfrx.rules import rules_in_force

STEP_RAD = 0.15
SAME_PATTERN = 0.985  # as the square of a correlation
AFFECTED = 0.06  # of the view; even at half a wavelength, its two ends meet
PROBES, MAX_ENTRIES = 64, 2**24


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


def _look_alikes(array: Array, region: Region, weights: Complex | None) -> tuple[str, str] | None:
    """Two far directions whose covariances are alike, if much of the region has such an alias."""
    bounds, size = region.bounds(array), float(np.linalg.norm(array.beamspace_rad[0])) / STEP_RAD
    if array.elements * (2 * size) ** np.count_nonzero(np.ptp(bounds[:2], axis=1)) > MAX_ENTRIES:
        return None
    angles = spaced_directions(array.beamspace_rad / STEP_RAD, bounds, region.facing(array), 30)
    points = np.column_stack([angles, np.zeros(len(angles))])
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
