"""Cramér–Rao bounds: on the paths' places, and with pilots on the channel's NMSE."""

import math
from typing import NamedTuple, overload

import numpy as np
from numpy.typing import ArrayLike

from nfrx.errors import InputError
from nfrx.model.array import Array, WaveModel
from nfrx.model.points import as_points, directions, tangents
from nfrx.model.whitening import whiten
from nfrx.numeric import Complex, Real, as_matrix, as_vector, each_look, energy


class Bound(NamedTuple):
    """Standard deviations, one for each path, in the order given. Infinite where unobservable."""

    angle_deg: Real
    range_m: Real


class SpatialBound(NamedTuple):
    """The same, for paths that were given an elevation."""

    angle_deg: Real
    range_m: Real
    azimuth_deg: Real
    elevation_deg: Real


@overload
def crb(
    array: Array,
    combiner: ArrayLike,
    angle_deg: ArrayLike,
    range_m: ArrayLike,
    power: ArrayLike,
    noise_power: float,
    snapshots: ArrayLike,
    model: WaveModel = "fresnel",
    *,
    frequency_hz: ArrayLike | None = None,
) -> Bound: ...
@overload
def crb(
    array: Array,
    combiner: ArrayLike,
    angle_deg: ArrayLike,
    range_m: ArrayLike,
    power: ArrayLike,
    noise_power: float,
    snapshots: ArrayLike,
    model: WaveModel = "fresnel",
    *,
    elevation_deg: ArrayLike,
    frequency_hz: ArrayLike | None = None,
) -> SpatialBound: ...
def crb(
    array: Array,
    combiner: ArrayLike,
    angle_deg: ArrayLike,
    range_m: ArrayLike,
    power: ArrayLike,
    noise_power: float,
    snapshots: ArrayLike,
    model: WaveModel = "fresnel",
    *,
    elevation_deg: ArrayLike | None = None,
    frequency_hz: ArrayLike | None = None,
) -> Bound | SpatialBound:
    """The bound behind W (M×K), or G looks (G×M×K); the identity gives the full-array bound.

    F_ij = Σ_g N_g·tr(Σ⁻¹·∂ᵢΣ·Σ⁻¹·∂ⱼΣ), over every path's place and power, and the noise power.
    For correlated paths, `power` is their covariance (d×d), whose rank is taken as known. Off a
    line, `angle_deg` is the azimuth; with no `elevation_deg`, paths are known to lie at 0.
    The default wave model is the paper's. F is scaled to a unit diagonal before it is inverted.
    """
    if array.is_line and elevation_deg is not None:
        raise InputError("a line cannot tell azimuth from elevation; leave out elevation_deg")
    points = as_points(angle_deg, 0 if elevation_deg is None else elevation_deg, range_m)
    if not 0 < noise_power < math.inf or not (as_vector(snapshots, "snapshots") >= 1).all():
        raise InputError("the bound needs a positive noise_power and at least one snapshot")
    factor, free = _factor(power, len(points), noise_power)
    axes, hz = [0, 2] if elevation_deg is None else [0, 2, 1], frequency_hz
    looks = each_look(
        "the combiner",
        combiner,
        combiner,
        snapshots=snapshots,
        frequency_hz=array.carrier_hz if hz is None else hz,
    )
    fisher = sum(
        count * _fisher(array, given, points, frequency, model, axes, factor, free)
        for given, _, count, frequency in looks
    )
    covariance = _inverse(np.asarray(fisher))
    along = np.sqrt(covariance.diagonal()[: len(axes) * len(points)]).reshape(len(axes), -1)
    with np.errstate(divide="ignore", invalid="ignore"):
        of_range = along[1] / points[:, 2] ** 2
        if elevation_deg is None:
            return Bound(np.degrees(along[0]), of_range)
        tilt = tangents(points)[..., 0] / np.sqrt(1 - directions(points)[:, 0] ** 2)
        of_angle = np.hypot(tilt[0] * along[0], tilt[1] * along[2])
    of_azimuth = along[0] / np.cos(points[:, 1])
    return SpatialBound(
        np.degrees(of_angle), of_range, np.degrees(of_azimuth), np.degrees(along[2])
    )


def _factor(power: ArrayLike, paths: int, noise_power: float) -> tuple[Complex, Complex]:
    """B, with BBᴴ the paths' covariance over the noise, and the ways (n×d×ρ) it is free."""
    if np.ndim(power) == 2:
        values, vectors = np.linalg.eigh(as_matrix(power, "power", "paths × paths", paths))
        kept = values > 1e-9 * values[-1]
        units = np.eye(paths * kept.sum()).reshape(-1, paths, kept.sum())
        return vectors[:, kept] * np.sqrt(values[kept] / noise_power), np.concatenate(
            [units, 1j * units]
        )
    powers = as_vector(power, "power")
    if len(powers) not in (1, paths) or not (np.isfinite(powers) & (powers >= 0)).all():
        raise InputError(f"power must hold one finite value, 0 or more, for each of {paths} paths")
    eye = np.eye(paths, dtype=np.complex128)
    return eye * np.sqrt(powers / noise_power), eye[:, None] * eye[:, :, None]


def _fisher(
    array: Array,
    combiner: ArrayLike,
    points: Real,
    frequency_hz: float,
    model: WaveModel,
    axes: list[int],
    factor: Complex,
    free: Complex,
) -> Real:
    """Of one snapshot of one look. Each ∂Σ is ∂(DB)·(DB)ᴴ and its adjoint."""
    sensing = whiten(
        array, as_matrix(combiner, "the combiner", "elements × chains", array.elements)
    ).sensing
    steering, eye = array.at(points, frequency_hz, model), np.eye(len(sensing))
    atoms = sensing @ steering
    slopes = sensing @ (array.slopes(points, frequency_hz, model)[axes] * steering)
    sources = atoms @ factor
    by_place = np.einsum("akl,ls->alks", slopes, factor).reshape(-1, *sources.shape)
    halves = np.concatenate([by_place, atoms @ free]) @ sources.conj().T
    whole = np.concatenate([halves + halves.conj().mT, eye[None]])
    whitened = np.linalg.inv(sources @ sources.conj().T + eye) @ whole
    return np.asarray(np.einsum("ikl,jlk->ij", whitened, whitened).real)


def pilot_nmse_bound(
    array: Array,
    combiner: Complex,
    points: Real,
    tones: Complex,
    offset_hz: Real,
    noise_power: float,
) -> float:
    """The least E‖Ĥ − H‖²/‖H‖² of an unbiased fit to pilots behind G looks (G×M×K).

    `tones` (F×d) is each path's gain on each tone. With J the slopes of H by every path's place,
    delay and gain, the error is tr(F⁻¹·Re JᴴJ), and F = 2·Re Σ_g (TWᴴJ)ᴴ(TWᴴJ)/N₀.
    """
    frequency_hz, axes = array.carrier_hz + offset_hz, [0, 2] if array.is_line else [0, 1, 2]
    paths = array.at(points, frequency_hz) * tones[:, None]  # F×M×d
    by_place = np.stack([array.slopes(points, hz)[axes] for hz in frequency_hz], axis=1)
    factors = [*by_place, 1j * (offset_hz / np.ptp(offset_hz))[:, None, None], 1, 1j]
    slopes = np.concatenate([factor * paths for factor in factors], axis=2)

    def gram(rows: Complex) -> Real:
        flat = rows.reshape(-1, rows.shape[2])
        return np.asarray((flat.conj().T @ flat).real)

    fisher = sum(gram(whiten(array, weights).sensing @ slopes) for weights in combiner)
    error = np.vdot(_inverse(np.asarray(fisher) * 2 / noise_power), gram(slopes))
    return float(error) / energy(paths.sum(axis=2))


def _inverse(fisher: Real) -> Real:
    """F⁻¹, with an infinite variance for parameters that the data say nothing about."""
    seen = fisher.diagonal() > 0
    scale = np.sqrt(np.outer(fisher.diagonal()[seen], fisher.diagonal()[seen]))
    values, vectors = np.linalg.eigh(fisher[np.ix_(seen, seen)] / scale)
    inverse = np.diag(np.where(seen, 0, np.inf))
    inverse[np.ix_(seen, seen)] = vectors / np.maximum(values, 1e-16) @ vectors.T / scale
    return inverse
