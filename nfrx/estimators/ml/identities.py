"""Which path is which, from slot to slot."""

from dataclasses import dataclass
from itertools import count

import numpy as np
from scipy.optimize import linear_sum_assignment

from nfrx.model.array import Array
from nfrx.numeric import Integer

COAST_SLOTS = 100  # a path that returns within this many slots keeps its id
MEMORY_SLOTS = 40  # of the line fitted through a track's past

# The gains of an α–β filter that fits a line through n points. A new track starts as if from 4.
_GAINS = [((4 * n - 2) / (n * (n + 1)), 6 / (n * (n + 1))) for n in range(4, MEMORY_SLOTS + 5)]


@dataclass(slots=True)
class _Track:
    id: int
    c: float  # cos θ, as predicted for this slot
    u: float  # 1/r
    rate: float = 0.0  # of c, for each slot
    hits: int = 1
    missed: int = 0

    def correct(self, c: float, u: float) -> None:
        self.hits, self.missed = self.hits + (self.hits < MEMORY_SLOTS), 0
        (alpha, beta), error = _GAINS[self.hits], c - self.c
        self.c += alpha * error
        self.u += alpha * (u - self.u)
        self.rate += beta * error


class Identities:
    """Each track is carried on at its own speed, so that ids survive a crossing or a fade."""

    def __init__(self, array: Array) -> None:
        self._gate = array.beamwidth / 2
        # A change in u bends the wavefront about as much as this change in c tilts it.
        self._c_per_u = array.aperture_m / 8
        self._live: list[_Track] = []  # in the order of the last slot's paths
        self._coasting: list[_Track] = []
        self._ids: Integer = np.empty(0, np.int64)
        self._new_ids = count()

    def assign(self, c: list[float], u: list[float]) -> Integer:
        """The ids of one slot's paths, which are sorted by angle."""
        for track in self._live + self._coasting:
            track.c += track.rate
            track.missed += 1
        if self._coasting:
            self._coasting = [track for track in self._coasting if track.missed <= COAST_SLOTS]
        if not self._plainly_the_same(c):
            self._match(c, u)
        for index, track in enumerate(self._live):
            track.correct(c[index], u[index])
        return self._ids

    def _plainly_the_same(self, c: list[float]) -> bool:
        """Whether the paths are well apart, and each is where its track was expected."""
        if len(c) != len(self._live):
            return False
        previous, gate = 2.0, self._gate
        for index, here in enumerate(c):
            if abs(self._live[index].c - here) > gate / 4 or previous - here < gate:
                return False
            previous = here
        return True

    def _match(self, c: list[float], u: list[float]) -> None:
        """Give each path the nearest track within half a beamwidth, or else a new one."""
        tracks = self._live + self._coasting
        in_angle = np.subtract.outer(c, [track.c for track in tracks]) / self._gate
        in_range = np.subtract.outer(u, [track.u for track in tracks]) * self._c_per_u / self._gate
        in_range *= 1 - np.square(c)[:, None]
        youth = np.array([1 / track.hits for track in tracks])  # an old track outranks a stray fit
        near = np.abs(in_angle) < 1
        cost = np.where(near, np.minimum(in_angle**2 + in_range**2, 2) + youth, 4)
        pairs = zip(*linear_sum_assignment(cost), strict=True)
        kept = {path: tracks[track] for path, track in pairs if near[path, track]}
        self._live = [
            kept.get(path) or _Track(next(self._new_ids), c[path], u[path])
            for path in range(len(c))
        ]
        taken = [track.id for track in self._live]
        self._ids = np.array(taken, np.int64)
        self._coasting = [track for track in tracks if track.id not in taken]
