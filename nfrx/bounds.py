"""The stochastic Cramér–Rao bound on angles and ranges."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from nfrx.errors import InputError
from nfrx.model.array import Array, WaveModel
from nfrx.model.whitening import whiten
from nfrx.numeric import Real, as_matrix, as_vector


class Bound(NamedTuple):
    """Standard deviations, one for each path, in the order given. Infinite where unobservable."""

    angle_deg: Real
    range_m: Real


def crb(
    array: Array,
    combiner: ArrayLike,
    angle_deg: ArrayLike,
    range_m: ArrayLike,
    power: ArrayLike,
    noise_power: float,
    snapshots: int,
    model: WaveModel = "fresnel",
) -> Bound:
    """The bound for uncorrelated paths behind W (M×K); the identity gives the full-array bound.

    F_ij = N·tr(Σ⁻¹·∂ᵢΣ·Σ⁻¹·∂ⱼΣ), over every path's (cos θ, 1/r, power) and the noise power.
    The default wave model is the paper's. F is scaled to a unit diagonal before it is inverted.
    """
    weights = as_matrix(combiner, "the combiner", "elements × chains", array.elements)
    steering = array.steering(angle_deg, range_m, model)
    paths, powers = steering.shape[1], as_vector(power, "power")
    if len(powers) not in (1, paths) or not (np.isfinite(powers) & (powers >= 0)).all():
        raise InputError(f"power must hold one finite value, 0 or more, for each of {paths} paths")
    if not (0 < noise_power < math.inf and snapshots >= 1):
        raise InputError("the bound needs a positive noise_power and at least one snapshot")
    theta = np.radians(np.broadcast_to(as_vector(angle_deg, "angle_deg"), paths))
    r = np.broadcast_to(as_vector(range_m, "range_m"), paths)

    mixer, snr = whiten(array, weights).mixer, np.broadcast_to(powers / noise_power, paths)
    atoms = mixer @ steering
    by_c, by_u = (
        mixer @ (1j * slope * steering) for slope in array.phase_slopes(np.cos(theta), 1 / r, model)
    )
    inverse = np.linalg.inv((atoms * snr) @ atoms.conj().T + np.eye(len(mixer)))
    halves = np.einsum(
        "ki,li->ikl", np.hstack([by_c * snr, by_u * snr, atoms]), np.tile(atoms, 3).conj()
    )
    slopes = inverse @ np.concatenate([halves + halves.conj().mT, np.eye(len(mixer))[None]])
    fisher = snapshots * np.einsum("ikl,jlk->ij", slopes, slopes).real

    std_c, std_u = _deviations(fisher)[: 2 * paths].reshape(2, paths)
    with np.errstate(divide="ignore"):
        return Bound(np.degrees(std_c / np.abs(np.sin(theta))), std_u * r**2)


def _deviations(fisher: Real) -> Real:
    """√diag(F⁻¹), infinite for parameters that the data say nothing about."""
    seen = fisher.diagonal() > 0
    scale = np.sqrt(fisher.diagonal()[seen])
    values, vectors = np.linalg.eigh(fisher[np.ix_(seen, seen)] / np.outer(scale, scale))
    deviations = np.full(len(fisher), np.inf)
    deviations[seen] = np.sqrt(vectors**2 @ (1 / np.maximum(values, 1e-16))) / scale
    return deviations
