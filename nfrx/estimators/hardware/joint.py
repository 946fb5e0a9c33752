"""The normal equations of a fit's paths and some elements' gains together.

Each likelihood has its own. They are a few large matrix products, which BLAS does, so nothing here
is compiled. A path's parameters are in the order of the kernels'. After all of those come the real
parts of the steps in the elements' gains, and then the imaginary parts.
"""

import math
from typing import NamedTuple

import numpy as np

from nfrx.kernels.covariances import TimedStack
from nfrx.kernels.paths import CHIRP, DELAY, DOPPLER, DRIFT
from nfrx.kernels.pilots import PilotModel, Sounding, whitened
from nfrx.kernels.solution import Solution
from nfrx.model.array import Array
from nfrx.model.points import drifted
from nfrx.model.tones import delay_ramps
from nfrx.numeric import Complex, Real


class Part(NamedTuple):
    """Some elements. A step of 1 in the parameter of one of them adds its `unit` to its gain."""

    elements: slice
    unit: Complex


class Equations(NamedTuple):
    information: Real
    gradient: Real

    def tempered(self, dispersion: float) -> "Equations":
        return Equations(self.information / dispersion, self.gradient / dispersion)


class _Atoms(NamedTuple):
    waves: Complex  # G×M×d: each path on elements whose gains are 1
    atoms: Complex  # G×K×d
    slopes: Complex  # G×K×d×n: by each free column. That by the delay is the atom itself


def _atoms_of(
    array: Array, found: Solution, sensing: Complex, times: Real, wavenumber: Real
) -> _Atoms:
    """The paths' atoms and slopes, at each look's time and wavenumber."""
    paths, t = found.paths, times[:, None, None]
    points = drifted(paths[:, :DELAY], t * paths[:, DRIFT:DOPPLER])
    frequency_hz = wavenumber * array.speed_m_s / math.tau
    waves = array.responding(None, array.amplitude).at(points, frequency_hz)
    waves = waves * np.exp(1j * t * (paths[:, DOPPLER] + t * paths[:, CHIRP] / 2))
    sensing = sensing if array.gains is None else sensing * array.gains
    atoms, of_log = sensing @ waves, array.slopes(paths)
    stretch = (wavenumber / array.wavenumber_rad_m)[:, None, None]
    by_column = {DELAY: atoms, DOPPLER: 1j * t * atoms, CHIRP: 0.5j * t * t * atoms}
    for axis in np.flatnonzero(found.variance[:DELAY]).tolist():
        by_column[axis] = sensing @ (waves * (of_log[axis].real + 1j * stretch * of_log[axis].imag))
        by_column[DRIFT + axis] = t * by_column[axis]
    slopes = np.zeros((*atoms.shape, np.count_nonzero(found.variance)), complex)
    for index, column in enumerate(np.flatnonzero(found.variance).tolist()):
        slopes[..., index] = by_column[column]
    return _Atoms(waves, atoms, slopes)


def of_pilots(
    array: Array, data: Sounding, found: Solution, model: PilotModel, part: Part
) -> Equations:
    """The Gauss–Newton equations, with each look's own phase and timing eliminated."""
    # The Jacobian is matched with the residual, for the gradient. It is also matched with the
    # slopes by each look's phase and timing, for the cross terms.
    targets = np.concatenate([model.white[None], model.own.reshape(-1, *model.white.shape)])
    targets = targets.reshape(len(targets), len(data.times), -1, len(data.offset))
    bands = range(len(data.bands))
    each = [_in_band(array, data, found, model, part, targets, band) for band in bands]
    gram, matches = (np.sum(terms, axis=0) for terms in zip(*each, strict=True))
    gains = slice(-len(part.unit), None)
    information = np.block(
        [[gram.real, -gram[:, gains].imag], [gram[gains].imag, gram[gains, gains].real]]
    )
    products = np.concatenate([matches.real, matches[..., gains].imag], axis=-1)
    own = products[1:].reshape(-1, len(information))
    equations = Equations(information - own.T @ own, -products[0].sum(axis=0))
    return equations.tempered(found.noise_power / 2)


def _in_band(
    array: Array,
    data: Sounding,
    found: Solution,
    model: PilotModel,
    part: Part,
    targets: Complex,
    band: int,
) -> tuple[Complex, Complex]:
    """The slopes' Gram matrix in one sub-band, and each look's match with each of the targets.

    A path's slope is a vector over the chains times one over the tones. An element's slope is its
    column of the sensing matrix times what it receives on the tones. So each block of the Gram
    matrix is a product, entry by entry, of one over the chains and one over the tones.
    """
    sensing, alpha, count = data.sensing[:, 0] + 1j * data.sensing[:, 1], model.gains, found.count
    wavenumber = np.full(len(data.times), data.bands[band])
    waves, atoms, slopes = _atoms_of(array, found, sensing, data.times, wavenumber)
    by_paths = np.concatenate([slopes * alpha, atoms[..., None] * [1, 1j]], axis=-1)
    by_paths = by_paths.reshape(*atoms.shape[:2], -1)
    columns, received = sensing[..., part.elements] * part.unit, waves[:, part.elements] * alpha.T

    ramps = delay_ramps(model.paths[:, DELAY], data.offset)
    tones = whitened(np.vstack([ramps, -2j * np.pi * data.offset * ramps]), model.colour)
    # Whitening mixes the tones, so the sub-bands stay orthogonal only if they are cut after it.
    tones = tones * data.in_band[band]
    is_delay = np.append(np.flatnonzero(found.variance) == DELAY, [False, False])
    kind = (np.arange(count)[:, None] + count * is_delay).ravel()  # each parameter's row of tones
    of_tones = tones.conj() @ tones.T

    stacked = by_paths.reshape(-1, len(kind))
    of_paths = (stacked.conj().T @ stacked) * of_tones[np.ix_(kind, kind)]
    cross, of_gains = np.zeros((len(part.unit), len(kind)), complex), 0j
    for look, overlaps in enumerate(received.conj() @ of_tones[:count]):
        back = columns[look].conj().T
        cross += (back @ by_paths[look]) * overlaps[:, kind]
        of_gains += (back @ columns[look]) * (overlaps[:, :count] @ received[look].T)
    on_tones = targets @ tones.conj().T
    with_paths = (by_paths.conj() * on_tones[..., kind]).sum(axis=2)
    with_gains = np.vecdot(received, columns.conj().mT @ on_tones[..., :count])
    gram = np.block([[of_paths, cross.conj().T], [cross, of_gains]])
    return gram, np.concatenate([with_paths, with_gains], axis=-1)


def of_covariances(array: Array, looks: TimedStack, found: Solution, part: Part) -> Equations:
    """The Fisher matrix and gradient, as `kl.fisher` defines them, with the noise power held.

    Each look has Σ = X·Xᴴ + N₀I, where X has a column for each of ρ waveforms. In the eigenvectors
    of Σ, a slope ∂X·Xᴴ is zero outside its first ρ columns, and only those are kept.
    """
    stack, times = looks[:2]
    sensing = stack.sensing[:, 0] + 1j * stack.sensing[:, 1]
    factor = found.gains if found.correlated else np.diag(found.gains[:, 0])
    waves, atoms, slopes = _atoms_of(array, found, sensing, times, stack.wavenumber)
    vectors, values, mixes = np.linalg.svd(atoms @ factor)
    (count, chains, paths), rank = atoms.shape, values.shape[1]
    deviations = np.sqrt(np.pad(values**2, ((0, 0), (0, chains - rank))) + found.noise_power)
    whiten = vectors.conj().mT / deviations[..., None]
    partner = mixes[:, :rank].conj().mT * (values / deviations[:, :rank])[:, None]  # Xᴴ, whitened

    # Each ∂X is a vector over the chains times one over the waveforms.
    white_slopes = np.einsum("gkj,gjdn->gkdn", whiten, slopes)
    by_place = np.einsum("gkdn,gdr->gdnkr", white_slopes, factor @ partner)
    if found.correlated:
        by_gain = np.einsum("gkd,gsr,c->gdsckr", whiten @ atoms, partner, [1, 1j])
    else:
        by_gain = np.einsum("gkd,gdr->gdkr", whiten @ atoms, factor @ partner / 2)
    by_paths = np.concatenate([by_place, by_gain.reshape(count, paths, -1, chains, rank)], axis=2)
    columns = whiten @ sensing[..., part.elements] * part.unit
    by_element = np.einsum("gkm,gmr->gmkr", columns, waves[:, part.elements] @ factor @ partner)
    of_sigma = [by_paths.reshape(count, -1, chains, rank), by_element, 1j * by_element]
    jacobian = np.concatenate(of_sigma, axis=1)
    jacobian[:, :, :rank] += jacobian[:, :, :rank].conj().mT
    errors = np.eye(chains) - whiten @ stack.covariance @ whiten.conj().mT

    # An entry below the first ρ rows stands for its mirror image too.
    weights = np.sqrt(np.outer(stack.snapshots, np.where(np.arange(chains) < rank, 1, 2)))
    both = np.concatenate([jacobian, errors[:, None, :, :rank]], axis=1) * weights[:, None, :, None]
    rows = np.ascontiguousarray(both.swapaxes(0, 1)).reshape(both.shape[1], -1).view(float)
    products = rows[:-1] @ rows.T
    return Equations(products[:, :-1], products[:, -1])
