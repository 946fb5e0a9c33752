"""The search grid: the points from which a search starts, and their atoms behind any combiner."""

import math
from functools import lru_cache

import numpy as np

from nfrx.errors import InputError
from nfrx.kernels.projection import project_grid
from nfrx.kernels.scan import LANES
from nfrx.limits import MAX_GRID_POINTS
from nfrx.model.array import Array
from nfrx.model.points import directions
from nfrx.model.response import spherical
from nfrx.numeric import Complex, Integer, Real
from nfrx.rules import Rules

# Amid an array, a step of 1 m changes the distances to its elements by this RMS cosine.
_STEEPEST = math.sqrt(0.5)
# The wavefront's bend is smooth over the array, so about this many elements give its RMS.
_ELEMENTS_SAMPLED = 31
# Along a line, directions are picked from a grid this much finer, to within a sixteenth of a step.
_FINER = 8


class SearchGrid:
    """Points (Q×3) about evenly spaced in the phase that they put on the array.

    Q grows as M², so a table of steering vectors would grow as M³. But a small part of the array
    sees few distinct patterns. So each vector is held as one pattern and one phase for each of
    about √M/2 parts, and a combiner has to meet each pattern only once.
    """

    def __init__(
        self, array: Array, bounds: Real, normal: Real, frequency_hz: float, rules: Rules
    ) -> None:
        """`frequency_hz` is the highest that they must serve."""
        self._array, self._rules, stretch = array, rules, frequency_hz / array.carrier_hz
        try:
            points, far_edges = self._spread(bounds, normal, stretch)
        except InputError:  # a coarse grid still finds each path's beam, and the descent its place
            points, far_edges = self._spread(bounds, normal, stretch / 2)
        self.count = len(points)
        self.points = np.pad(points, ((0, -len(points) % LANES), (0, 0)), mode="edge")
        # In RMS phase (3×Q): the direction, with the curvature on the array's thinnest axis.
        self.places = np.ascontiguousarray(array.beamspace_rad @ directions(self.points).T)
        bend = self._bend_m2(self.points)
        self.places[2] += bend * _evened(self.points[:, 2], bend) * array.wavenumber_rad_m
        # Sources that are spread evenly over a floor have a density of u⁻³ in u = 1/r, and this is
        # minus its logarithm. Most points lie near the array, so with no prior, a near one would
        # often fit by chance better than the right one.
        nearness = (
            self._rules.floor_depth
            * np.pad(far_edges, (0, -len(points) % LANES), "edge")
            / (bounds[2, 1] or 1)
        )
        self.range_cost = 3 * np.log1p(nearness, dtype=np.float32)
        self._parts = _halved(array.points_m)
        self._order = np.concatenate(self._parts)
        self.factors = lru_cache(64)(self._factorise)

    def project(self, sensing: Complex, frequency_hz: float) -> Real:
        """The atoms sensing·a (2×K×Q, in single precision). Any gains must be in the sensing."""
        return project_grid(self.in_order(sensing), *self.factors(frequency_hz))

    def in_order(self, sensing: Complex) -> Complex:
        """Sensing matrices with their elements part by part, as `project_grid` takes them."""
        return sensing.take(self._order, axis=-1)

    def _bend_m2(self, angles: Real) -> Real:
        """The RMS distance that a unit of 1/r adds over the array, in each direction."""
        x = self._array.points_m[:: max(self._array.elements // _ELEMENTS_SAMPLED, 1)]
        return np.asarray(np.std(np.vecdot(x, x) - (directions(angles) @ x.T) ** 2, axis=1) / 2)

    def _spread(self, bounds: Real, normal: Real, fineness: float) -> tuple[Real, Real]:
        """The points, and how far in u the far edge of each one's cell is from the region's."""
        array, rules = self._array, self._rules
        scale = array.beamspace_rad * fineness / rules.grid_step_rad
        angles = spaced_directions(scale, bounds, normal, 2)
        bend = self._bend_m2(angles)
        far, near = (_evened(u, bend) for u in bounds[2])
        steps = array.wavenumber_rad_m * fineness * bend * (near - far) / rules.grid_step_rad
        _require_room(steps.sum() + len(steps))
        counts = np.floor(steps + 1).astype(int)
        ring = np.arange(counts.sum()) - np.repeat(counts.cumsum() - counts, counts)
        bend, far, step = (np.repeat(x, counts) for x in (bend, far, (near - far) / counts))
        u, edge = (_unevened(far + step * x, bend) for x in (ring + 0.5, ring))
        return np.column_stack([np.repeat(angles, counts, axis=0), u]), edge - bounds[2, 0]

    def _factorise(self, frequency_hz: float) -> tuple[Integer, Real, Integer, Real]:
        """The rest of what `project_grid` takes: S + 1 starts, 2×M×P, S×Q and 2×S×Q."""
        wavenumber = 2 * math.pi * frequency_hz / self._array.speed_m_s
        towards, u = directions(self.points), self.points[:, 2]
        column = np.zeros((len(self._parts), len(u)), np.uint32)
        phase, tables = np.zeros((2, *column.shape), np.float32), []
        for part, members in enumerate(self._parts):
            x = self._array.points_m[members]
            centre = x.mean(axis=0)
            extra_m, by_along, _ = spherical(towards @ centre, centre @ centre, u)
            seen = np.column_stack([towards - np.outer(u, centre), u]) * -by_along[:, None]
            table, column[part] = _patterns(
                x - centre, seen, wavenumber, self._rules.pattern_step_rad
            )
            phase[:, part] = _phasors(-wavenumber * extra_m)
            tables.append(table)
        width = math.ceil(max(table.shape[2] for table in tables) / LANES) * LANES
        padded = [np.pad(table, ((0, 0), (0, 0), (0, width - table.shape[2]))) for table in tables]
        starts = np.cumsum([0, *map(len, self._parts)])
        return (starts, np.concatenate(padded, axis=1), column, phase)


def spaced_directions(scale: Real, bounds: Real, normal: Real, least: float) -> Real:
    """Azimuths and elevations (Q×2), about one apart after `scale`, and `least` to a unit cosine.

    Of a fine grid over the region, each is the direction nearest the middle of its cell.
    """
    reach, spans = float(np.linalg.norm(scale[0])), np.ptp(bounds[:2], axis=1)
    counts = np.ceil(spans * max(reach, 2 * least) * (2 if spans.all() else _FINER)).clip(1)
    _require_room(counts.prod() / _FINER)
    azimuth, elevation = (
        bounds[i, 0] + (np.arange(counts[i]) + 0.5) / counts[i] * spans[i] for i in (0, 1)
    )
    grid = np.stack(np.meshgrid(azimuth, elevation), axis=-1).reshape(-1, 2)
    grid = grid[directions(grid) @ normal >= -1e-9]
    cells = directions(grid) @ scale.T * max(least / reach, 1) + 1e-6
    order = np.argsort(np.square(cells % 1 - 0.5).sum(axis=1), kind="stable")
    return grid[order[np.unique(_cell_numbers(cells)[order], return_index=True)[1]]]


def _evened(u: Real, bend_m2: Real) -> Real:
    """A measure of nearness in which the phase over the array changes evenly.

    That is u = 1/r, down to a range r₀. There the phase changes as fast as any step in range can
    change it, so within r₀ the measure goes on in proportion to r.
    """
    inner = np.sqrt(bend_m2 / _STEEPEST) + 1e-30
    return np.asarray(np.where(u * inner > 1, (2 - 1 / np.maximum(u * inner, 1)) / inner, u))


def _unevened(nearness: Real, bend_m2: Real) -> Real:
    inner = np.sqrt(bend_m2 / _STEEPEST) + 1e-30
    return np.asarray(np.where(nearness * inner > 1, 1 / (2 - nearness * inner) / inner, nearness))


def _require_room(points: float) -> None:
    if points > MAX_GRID_POINTS:
        raise InputError(
            f"even a coarse search of this region takes about {points:,.0f} grid points, past the "
            f"limit of {MAX_GRID_POINTS:,}; narrow its angles or pin region.elevation_deg, start "
            "region.range_m further out, or check the array's units"
        )


def _halved(x: Real) -> list[Integer]:
    """About √M/2 parts of the elements at x, by halving them across their widest extent."""
    parts: list[Integer] = [np.arange(len(x))]
    for _ in range((len(x) - 1).bit_length() // 2 - 1):
        ordered = (p[np.argsort(x[p, np.ptp(x[p], axis=0).argmax()], kind="stable")] for p in parts)
        parts = [half for part in ordered for half in np.array_split(part, 2)]
    return parts


def _patterns(x: Real, seen: Real, wavenumber: float, step_rad: float) -> tuple[Real, Integer]:
    """What elements at x (L×3) receive from points seen as direction and 1/r (Q×4).

    Points that look alike share a pattern. Returns the patterns (2×L×P), and each point's.
    """
    values, axes = np.linalg.eigh(x.T @ x / len(x))
    squares, tilt = np.vecdot(x, x), seen[:, :3] @ axes * np.sqrt(np.abs(values))
    bend = seen[:, 3] * (squares.mean() - np.vecdot(tilt, tilt)) / 2
    cells = np.column_stack([tilt, bend]) * wavenumber / step_rad + 0.5
    _, column, counts = np.unique(_cell_numbers(cells), return_inverse=True, return_counts=True)
    typical = np.array([np.bincount(column, weights) for weights in seen.T]) / counts
    extra_m = spherical(x @ typical[:3], squares[:, None], typical[3])[0]
    return _phasors(-wavenumber * extra_m), column


def _cell_numbers(cells: Real) -> Integer:
    """One number for each row, which is the same for rows in the same unit cube."""
    corners = np.floor(cells).astype(np.int64).T
    corners -= corners.min(axis=1, keepdims=True)
    return np.asarray(np.ravel_multi_index(tuple(corners), tuple(corners.max(axis=1) + 1)))


def _phasors(phase: Real) -> Real:
    wrapped = (phase % math.tau).astype(np.float32)
    return np.array([np.cos(wrapped), np.sin(wrapped)])
