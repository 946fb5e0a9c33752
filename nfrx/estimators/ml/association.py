"""Data association: which path is which, from slot to slot."""

import math
from dataclasses import dataclass
from itertools import count

import numpy as np

from nfrx.fit import Places, points_of
from nfrx.model.array import Array
from nfrx.model.points import AZIMUTH, INVERSE_RANGE, directions
from nfrx.numeric import FIRST_NULL_RAD, Integer
from nfrx.rules import Rules

_HALF_BEAM_RAD = FIRST_NULL_RAD / 2  # the unit in which tracks are held


@dataclass(slots=True)
class _Track:
    id: int
    beam: complex  # its direction, as predicted for this slot
    depth: float  # its curvature, in the same units
    rate: complex = 0j  # of the direction, for each slot
    hits: int = 1
    missed: int = 0
    seen: complex = math.inf  # its direction, as it was last found

    def correct(self, beam: complex, depth: float, rules: Rules) -> None:
        """One step of the α–β filter that fits a line through the last n points."""
        step, self.seen = beam - self.seen, beam
        if self.missed == 1 and abs(step) < abs(beam - self.beam) > 1 / 2:  # it has changed speed
            self.beam, self.rate = beam, step
        self.hits, self.missed = self.hits + (self.hits < rules.track_slots), 0
        # A new track starts as if it had a few points already, so that noise gives it no speed.
        n, error = self.hits + rules.few_slots, beam - self.beam
        alpha, beta = (4 * n - 2) / (n * (n + 1)), 6 / (n * (n + 1))
        self.beam += alpha * error
        self.depth += alpha * (depth - self.depth)
        self.rate += beta * error


class Association:
    """Each track is carried on at its own speed, so that ids survive a crossing or a fade.

    Directions are complex numbers, in half beamwidths along the array's two longest axes.
    """

    def __init__(self, array: Array, rules: Rules) -> None:
        from scipy.optimize import linear_sum_assignment  # slow to load, so only for tracking

        self._pair_up, self._rules = linear_sum_assignment, rules
        self._axes = (array.beamspace_rad[0] + 1j * array.beamspace_rad[1]) / _HALF_BEAM_RAD
        # At the ends of an aperture D, a unit of 1/r bends the wavefront by D²/8. A turn of D/8
        # radians tilts it about as much.
        reach_rad = float(np.linalg.norm(array.beamspace_rad[0]))
        self._per_u = array.aperture_m / 8 * reach_rad / _HALF_BEAM_RAD
        self._live: list[_Track] = []  # in the order of the last slot's paths
        self._coasting: list[_Track] = []
        self._ids: Integer = np.empty(0, np.int64)
        self._new_ids = count()

    def assign(self, fits: Places) -> Integer:
        """The ids of a fit's paths (d), or of those of a batch of fits (S×d)."""
        points = points_of(fits)
        beams = (directions(points) * self._axes).sum(axis=-1)
        depths = self._per_u * points[..., INVERSE_RANGE]
        if fits.azimuth_deg is None:
            depths *= np.sin(points[..., AZIMUTH]) ** 2
        if points.ndim == 2:
            return self._ids_of(beams.tolist(), depths.tolist())
        return np.array(list(map(self._ids_of, beams.tolist(), depths.tolist())))

    def _ids_of(self, beams: list[complex], depths: list[float]) -> Integer:
        for track in self._live + self._coasting:
            track.beam += track.rate
            track.missed += 1
        if self._coasting:
            self._coasting = [
                track for track in self._coasting if track.missed <= self._rules.track_slots
            ]
        if not self._plainly_the_same(beams):
            self._match(beams, depths)
        for track, beam, depth in zip(self._live, beams, depths, strict=True):
            track.correct(beam, depth, self._rules)
        return self._ids

    def _plainly_the_same(self, beams: list[complex]) -> bool:
        """Whether the paths are well apart, and each is where its track was expected."""
        if len(beams) != len(self._live):
            return False
        for path, track in enumerate(self._live):
            if abs(track.beam - beams[path]) >= 1 / 2:
                return False
            for other in beams[:path]:
                if abs(other - beams[path]) <= 1:
                    return False
        return True

    def _match(self, beams: list[complex], depths: list[float]) -> None:
        """Give each path the nearest track within half a beamwidth, or else a new one."""
        tracks = self._live + self._coasting
        in_angle = np.abs(np.subtract.outer(beams, [track.beam for track in tracks]))
        in_range = np.subtract.outer(depths, [track.depth for track in tracks])
        newness = np.array([1 / track.hits for track in tracks])  # so an old track beats a stray
        near = in_angle < 1
        # A near pair costs at most 3, so the assignment takes any near pair before a far one.
        cost = np.where(near, np.minimum(in_angle**2 + in_range**2, 2) + newness, 4)
        pairs = zip(*self._pair_up(cost), strict=True)
        kept = {path: tracks[track] for path, track in pairs if near[path, track]}
        self._live = [
            kept.get(path) or _Track(next(self._new_ids), beams[path], depths[path])
            for path in range(len(beams))
        ]
        taken = [track.id for track in self._live]
        self._ids = np.array(taken, np.int64)
        self._coasting = [track for track in tracks if track.id not in taken]
