"""The search grid behind some looks at pilots: whole, or only its most promising points.

An atom's match with the residual is aᴴ·Σ_g Sᴴ·r_g. So the residual can be carried back to the
elements once, and matched with every steering vector as if it were a single chain. That screening
leaves out only the atoms' energies, which hardly differ behind many chains.
"""

from typing import NamedTuple

import numpy as np

from nfrx.estimators.ml.looks import Combiner
from nfrx.kernels.grid import SearchGrid
from nfrx.kernels.scan import matched_energies
from nfrx.model.array import Array
from nfrx.model.tones import Tones
from nfrx.numeric import Complex, Real


class GridAtoms(NamedTuple):
    points: Real
    places: Real
    range_cost: Real
    atoms: Real  # in each sub-band of each look, one below another
    per_energy: Real  # one over each atom's energy, on all the tones


def whole_grid(
    grid: SearchGrid, combiners: list[Combiner], tones: Tones, gains: Complex | None
) -> GridAtoms:
    """Every point's atoms, for elements with these gains. Each combiner keeps its own."""
    parts = [each.grid_atoms(grid, hz, gains) for each in combiners for hz in tones.band_hz]
    atoms = np.concatenate(parts, axis=1) if len(parts) > 1 else parts[0]
    return GridAtoms(grid.points, grid.places, grid.range_cost, atoms, _per_energy(atoms, tones))


def screened_grid(
    grid: SearchGrid,
    array: Array,
    sensing: Complex,
    tones: Tones,
    conjugates: Complex,
    mixtures: Complex,
    count: int,
) -> GridAtoms:
    """The best `count` points, for looks (G×K×M) with these conjugate residuals (G×S×K).

    Each row of `mixtures` (R×G) is one way to add up the looks, as for one Doppler.
    """
    gains = 1 if array.gains is None else array.gains
    power, back = np.zeros(len(grid.points), np.float32), (conjugates @ sensing) * gains
    for bands in np.tensordot(mixtures, back, 1):
        each = zip(bands, tones.band_hz, strict=True)
        real, imag = np.sum([grid.project(row[None], hz)[:, 0] for row, hz in each], axis=0)
        np.maximum(power, real**2 + imag**2, out=power)
    best = np.sort(np.argpartition(-power, min(count, len(power)) - 1)[:count])
    steering = array.at(grid.points[best], np.array(tones.band_hz)).astype(np.complex64)
    by_band = sensing.reshape(-1, array.elements).astype(np.complex64) @ steering
    rows = by_band.reshape(len(steering), *sensing.shape[:2], -1).swapaxes(0, 1)
    atoms = np.array([rows.real, rows.imag]).reshape(2, -1, len(best))
    where = grid.points[best], np.ascontiguousarray(grid.places[:, best]), grid.range_cost[best]
    return GridAtoms(*where, atoms, _per_energy(atoms, tones))


def _per_energy(atoms: Real, tones: Tones) -> Real:
    each = np.einsum("pkq,pkq->q", atoms, atoms) * (len(tones.offset) / len(tones.band_hz))
    return np.asarray(1 / (each + 1e-30))


def matches(rows: Complex, atoms: Real, times: Real, dopplers: Real | None) -> tuple[Real, Real]:
    """As `matched_energies`. With no Dopplers, the looks' phases are unknown, so magnitudes add."""
    rows, still = np.ascontiguousarray(rows), np.zeros(1)
    if dopplers is not None:
        return matched_energies(rows, atoms, times, dopplers)
    each = (
        matched_energies(row[None, None], np.ascontiguousarray(part), still, still)[0]
        for row, part in zip(rows[0], np.split(atoms, len(times), axis=1), strict=True)
    )
    total = np.square(np.sum([np.sqrt(energies) for energies in each], axis=0))
    return total, np.zeros_like(total)
