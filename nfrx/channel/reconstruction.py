"""From fitted paths and combined samples back to the channel at every element."""

import math
from itertools import groupby
from numbers import Real as Number
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from nfrx.batch import Batch
from nfrx.errors import InputError, unknown
from nfrx.fit import Fit, points_of, sources_of
from nfrx.messages import Paths
from nfrx.model.array import Array, as_fitted
from nfrx.model.bands import SQUINT_RAD, Spectrum, sub_bands
from nfrx.model.points import drifted
from nfrx.model.whitening import Whitener, as_combiner
from nfrx.numeric import (
    Amplitude,
    Complex,
    Real,
    as_matrix,
    as_vector,
    each_look,
    energies,
    energy,
    ratio_db,
)

PathMethod = Literal["ls", "lmmse"]
StreamMethod = Literal[PathMethod, "wiener", "auto"]
RIDGE = 1e-12  # of the trace; double precision then keeps four digits where two paths coincide
# A wide Ĥ is made in sub-bands whose squint is 41 dB below the signal, and in at most so many.
_SQUINT_RAD, _MOST_BANDS = SQUINT_RAD / 8, 512


def reconstruct(
    array: Array,
    fit: Fit,
    samples: ArrayLike,
    combiner: ArrayLike,
    method: PathMethod = "ls",
    frequency_hz: ArrayLike | None = None,
) -> Complex:
    """The channel Ĥ (M×N), from raw samples Y (K×N) and the raw combiner W (M×K).

    With A the fitted steering vectors, and D = WᴴA and Y whitened, "ls" gives Ĥ = A·D⁺·Y, and
    "lmmse" gives Ĥ = A·P·Dᴴ·(D·P·Dᴴ + N₀I)⁻¹·Y for the fitted source covariance P. Stacks of G
    looks, each at its own `frequency_hz` if that is given, give G×M×N.
    """
    angles, ranges = as_vector(fit.angle_deg, "angle_deg"), as_vector(fit.range_m, "range_m")
    if len(angles) != len(ranges) or not (np.isfinite(angles).all() and (ranges > 0).all()):
        raise InputError("the fit needs a finite angle and a positive range for each path")
    rebuild, channels = Reconstructor(array, method), []
    hz = array.carrier_hz if frequency_hz is None else frequency_hz
    for y, given, frequency in each_look("samples", samples, combiner, frequency_hz=hz):
        weights = as_combiner(array, given)
        y = as_matrix(y, "samples", "chains × snapshots", weights.shape[1])
        channels.append(rebuild.narrow(PathStack.of(fit), y[None], weights[None], frequency)[0][0])
    return np.array(channels) if np.ndim(samples) == 3 else channels[0]


def frequency_response(
    array: Array, fit: Fit, offset_hz: ArrayLike, ahead_slots: float = 0
) -> Complex:
    """The channel (M×F) of a fit of pilot-ml, at any offsets from the carrier, now or to come.

    H(f, t) = Σₗ αₗ·exp(j2π·dopplerₗ·t)·a(pointₗ(t); carrier + f)·exp(−j2π·f·τₗ), over its paths and
    its weak paths, at t = `ahead_slots`. A fit with no Dopplers is taken to be still.
    """
    offsets = as_vector(offset_hz, "offset_hz")
    if fit.delay_s is None or fit.gain is None:
        raise InputError("this fit has no delays; use pilot-ml, or nfrx.reconstruct for this fit")
    if not np.isfinite(offsets).all():
        raise InputError("offset_hz holds NaN or infinite values; every entry must be finite")
    if not (isinstance(ahead_slots, Number) and math.isfinite(ahead_slots)):
        raise InputError(f"ahead_slots must be a finite number of slots, not {ahead_slots!r}")
    array = as_fitted(array, fit)
    if fit.drawn is not None:
        return frequency_response(array, fit.drawn, offsets, ahead_slots)
    points, gain = points_of(fit), np.array(fit.gain, np.complex128)
    if ahead_slots and fit.doppler_per_slot is not None:
        gain *= np.exp(1j * math.tau * ahead_slots * fit.doppler_per_slot)
    if ahead_slots and fit.drift_per_slot is not None:
        points = drifted(points, ahead_slots * fit.drift_per_slot)
    signals = gain * np.exp(-1j * math.tau * np.outer(offsets, fit.delay_s))
    channel = array.over_tones(points, offsets, signals)
    if fit.weak_paths is not None:
        channel += frequency_response(array, fit.weak_paths, offsets, ahead_slots)
    return channel


class Estimate(NamedTuple):
    """Of one slot."""

    channel: Complex
    residual_db: float  # the share of its whitened power that is left
    error: float  # that is expected, as a share of the channel's power


class Rebuilt(NamedTuple):
    """S slots."""

    channel: Complex  # S×M×N
    left: list[float]  # of the energy of each one's whitened samples
    total: list[float]
    errors: list[float]  # that the noise puts into its symbols, as a share of the channel's power


class PathStack(NamedTuple):
    """The paths of S fits, weak ones included."""

    points: Real  # S×d×3
    sources: Complex  # S×d×d: P
    noise_power: Real
    element_gains: Complex | None  # S×M
    amplitude: Amplitude | None
    basis: Complex | None = None  # S×M×d, in place of the points' steering vectors

    @classmethod
    def of(cls, fit: Fit) -> "PathStack":
        points, sources = sources_of(fit)
        gains, basis = (None if x is None else x[None] for x in (fit.element_gains, fit.basis))
        sources = sources if basis is None else np.eye(basis.shape[2], dtype=complex)
        noise_power = np.array([fit.noise_power])
        return cls(points[None], sources[None], noise_power, gains, fit.amplitude, basis)

    @classmethod
    def of_uncorrelated(cls, fits: Batch[Paths]) -> "PathStack":
        """From a batch of fits, with no weak paths."""
        sources = fits.power[..., None] * np.eye(fits.power.shape[1], dtype=complex)
        hardware = fits.element_gains, fits.amplitude
        return cls(points_of(fits), sources, np.array(fits.noise_power), *hardware)


class Reconstructor:
    """`reconstruct` for stacks of checked slots. It keeps the whitening while W is unchanged."""

    def __init__(self, array: Array, method: PathMethod) -> None:
        if method not in ("ls", "lmmse"):
            raise unknown("reconstruction method", method, ["ls", "lmmse"])
        self._array, self._method, self._whiten = array, method, Whitener(array)

    def __call__(
        self,
        fit: Fit,
        samples: Complex,
        weights: Complex,
        offset_hz: Real | None = None,
        sample_rate_hz: float | None = None,
    ) -> Estimate:
        """One slot's Ĥ. Its error is that of the symbols alone, and so 0 for known pilots."""
        channel = fit.channel
        if channel is None and fit.gain is not None and offset_hz is not None:
            channel = frequency_response(self._array, fit, offset_hz)
        if channel is not None:
            if channel.shape != (shape := (len(weights), samples.shape[1])):
                raise InputError(
                    f"the method returned Ĥ of shape {channel.shape}; return elements × columns, "
                    f"which is {shape}, or an nfrx.Fit"
                )
            transform, sensing = self._whiten(weights, np.vecdot(samples, samples).tolist())
            y = transform @ samples
            residual = y - sensing @ channel
            return Estimate(channel, ratio_db(energy(residual), energy(y)), 0.0)
        spectrum = Spectrum.if_wide(self._array, samples, offset_hz, sample_rate_hz)
        if spectrum and fit.basis is None:
            return self._wide(PathStack.of(fit), spectrum, weights)
        channels, left, total, errors = self.narrow(PathStack.of(fit), samples[None], weights[None])
        return Estimate(channels[0], ratio_db(left[0], total[0]), errors[0])

    def narrow(
        self, paths: PathStack, samples: Complex, weights: Complex, frequency_hz: Real | None = None
    ) -> Rebuilt:
        """For slots that are narrow about the carrier, or each about its own frequency."""
        y = samples.astype(np.complex128)
        (transform, sensing), chains = self._whiten.each(weights, np.vecdot(y, y).real)
        gains = self._array.gains if paths.element_gains is None else paths.element_gains[:, None]
        array = self._array.responding(gains, paths.amplitude or self._array.amplitude)
        y = transform @ y
        steering = array.at(paths.points, frequency_hz) if paths.basis is None else paths.basis
        atoms = sensing @ steering
        gram = (matched := atoms.conj().mT) @ atoms
        spread = _loaded_inverse(gram, 0.0)  # the covariance of the symbols' errors, over N₀
        to_symbols = fitted = spread @ matched
        if self._method == "lmmse":
            if paths.sources.shape[1:] != gram.shape[1:]:
                raise InputError("the fit needs one power for each of its paths")
            spread = _loaded_inverse(paths.sources @ gram, paths.noise_power) @ paths.sources
            to_symbols = spread @ matched
            # Where the paths span everything, their projection would flatter.
            fitted = np.where((gram.shape[1] >= chains)[:, None, None], to_symbols, fitted)
        left = energies(y - atoms @ fitted @ y)
        errors = paths.noise_power * _share_of_power(steering, spread, paths.sources)
        channel = steering @ (to_symbols @ y)
        return Rebuilt(channel, left.tolist(), energies(y).tolist(), errors.tolist())

    def _wide(self, paths: PathStack, spectrum: Spectrum, weights: Complex) -> Estimate:
        columns, offset_hz, _ = spectrum
        channel, left, total = np.zeros((len(weights), len(offset_hz)), np.complex128), 0.0, 0.0
        for _, alike in groupby(sub_bands(self._array, offset_hz, _SQUINT_RAD, _MOST_BANDS), len):
            bands = np.array(list(alike))
            hz, samples = self._array.carrier_hz + offset_hz[bands].mean(axis=1), columns[:, bands]
            shared = np.broadcast_to(weights, (len(bands), *weights.shape))
            rebuilt, lefts, totals, errors = self.narrow(paths, samples.swapaxes(0, 1), shared, hz)
            channel[:, bands] = rebuilt.swapaxes(0, 1)
            left, total = left + sum(lefts), total + sum(totals)
        return Estimate(spectrum.restored(channel), ratio_db(left, total), float(np.mean(errors)))


def _share_of_power(steering: Complex, part: Complex, sources: Complex) -> Real:
    """tr(A·part·Aᴴ)/tr(A·P·Aᴴ) of each slot. It is 0 where the powers are not known."""
    if sources.shape[1:] != part.shape[1:]:
        return np.zeros(len(part))
    overlap = (steering.conj().mT @ steering).reshape(len(steering), -1)
    own, whole = (np.vecdot(overlap, x.reshape(len(x), -1)).real for x in (part, sources))
    return np.asarray(own / np.where(whole > 0, whole, math.inf))


def _loaded_inverse(matrices: Complex, load: Real | float) -> Complex:
    """(matrix + load·I)⁻¹ of each, with enough load that paths may coincide, or have no power."""
    loaded = matrices.copy()
    diagonals = np.einsum("sii->si", loaded)
    least = RIDGE * diagonals.real.sum(axis=1)
    diagonals += (np.maximum(load, least) + (least <= 0))[:, None]
    return np.asarray(np.linalg.inv(loaded))
