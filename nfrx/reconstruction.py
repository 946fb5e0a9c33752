"""From fitted paths and combined samples back to the channel at every element."""

import math
from collections import deque
from functools import cache
from numbers import Real as Number
from statistics import median, median_high
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from nfrx.errors import InputError, unknown
from nfrx.fit import Fit, points_of, sources_of
from nfrx.kernels.channel import over_tones, rebuild_channel
from nfrx.kernels.thresholds import DENSE, FEW_SLOTS
from nfrx.metrics import ratio_db
from nfrx.model.array import Array
from nfrx.model.bands import SQUINT_RAD, Spectrum, sub_bands
from nfrx.model.points import drifted
from nfrx.model.whitening import Whitener, as_combiner
from nfrx.numeric import Complex, Real, as_matrix, as_vector, each_look, energy
from nfrx.wiener import WhitenedLook, WienerFilter, window_slots

Method = Literal["ls", "lmmse"]
StreamMethod = Literal[Method, "wiener", "auto"]
_NO_SOURCES = np.empty((0, 0), np.complex128)


def reconstruct(
    array: Array,
    fit: Fit,
    samples: ArrayLike,
    combiner: ArrayLike,
    method: Method = "ls",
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
        channels.append(rebuild.narrow(fit, y, weights, frequency)[0])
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
    points, gain = points_of(fit), np.array(fit.gain, np.complex128)
    if ahead_slots and fit.doppler_per_slot is not None:
        gain *= np.exp(1j * math.tau * ahead_slots * fit.doppler_per_slot)
    if ahead_slots and fit.drift_per_slot is not None:
        points = drifted(points, ahead_slots * fit.drift_per_slot)
    delay_m = array.speed_m_s * np.array(fit.delay_s, np.float64)
    per_hz = math.tau / array.speed_m_s
    wavenumbers = array.wavenumber_rad_m, per_hz * offsets
    channel = over_tones(array.elements_m, points, delay_m, gain, *wavenumbers)
    if array.gains is not None:
        channel *= array.gains[:, None]
    if fit.weak_paths is not None:
        channel += frequency_response(array, fit.weak_paths, offsets, ahead_slots)
    return channel


class Reconstructor:
    """`reconstruct` for a stream of checked slots. It keeps the whitening while W is unchanged."""

    def __init__(self, array: Array, method: Method) -> None:
        if method not in ("ls", "lmmse"):
            raise unknown("reconstruction method", method, ["ls", "lmmse"])
        self._array, self._method, self._whiten = array, method, Whitener(array)
        self._gains = np.array(
            np.ones(array.elements) if array.gains is None else array.gains, complex
        )

    @staticmethod
    @cache
    def compile(pilots: bool) -> None:
        """Compile or load the kernel now, so that no slot has to wait."""
        one = np.ones(1)
        array, fit = Array.ula(2, 1e9), Fit(one, one, one, 1.0, delay_s=one, gain=one + 0j)
        if pilots:
            frequency_response(array, fit, one)
        else:
            reconstruct(array, fit, [[1]], [[1], [1]])

    def __call__(
        self,
        fit: Fit,
        samples: Complex,
        weights: Complex,
        offset_hz: Real | None = None,
        sample_rate_hz: float | None = None,
    ) -> tuple[Complex, float]:
        """Ĥ, and the share of the whitened samples' power that the paths leave, in dB."""
        if fit.gain is not None and offset_hz is not None:
            channel = frequency_response(self._array, fit, offset_hz)
            transform, sensing = self._whiten(weights, np.vecdot(samples, samples).tolist())
            y = transform @ samples
            left, total = energy(y - sensing @ channel), energy(y)
        elif spectrum := Spectrum.if_wide(self._array, samples, offset_hz, sample_rate_hz):
            channel, left, total = self._wide(fit, spectrum, weights)
        else:
            channel, left, total = self.narrow(fit, samples, weights, self._array.carrier_hz)
        return np.ascontiguousarray(channel), ratio_db(left, total)

    def narrow(
        self, fit: Fit, samples: Complex, weights: Complex, frequency_hz: float
    ) -> tuple[Complex, float, float]:
        """Ĥ at one frequency, and the whitened samples' energy that is left, and in all."""
        y = np.array(samples, np.complex128, order="C")
        whitening = self._whiten(weights, np.vecdot(y, y).tolist())
        points, sources = sources_of(fit)
        if self._method == "ls":
            sources = _NO_SOURCES
        elif sources.shape != 2 * points.shape[:1]:
            raise InputError("the fit needs one power for each of its paths")
        wavenumber, noise = math.tau * frequency_hz / self._array.speed_m_s, float(fit.noise_power)
        return rebuild_channel(
            self._array.elements_m, self._gains, wavenumber, points, sources, noise, *whitening, y
        )

    def _wide(self, fit: Fit, spectrum: Spectrum, weights: Complex) -> tuple[Complex, float, float]:
        columns, offset_hz, _ = spectrum
        channel, left, total = np.zeros((len(weights), len(offset_hz)), np.complex128), 0.0, 0.0
        for band in sub_bands(self._array, offset_hz, SQUINT_RAD / 8, 512):
            hz = self._array.carrier_hz + offset_hz[band].mean()
            channel[:, band], *energies = self.narrow(fit, columns[:, band], weights, hz)
            left, total = left + energies[0], total + energies[1]
        return spectrum.restored(channel), left, total


class DenseFallback:
    """The Wiener filter's Ĥ, for the slots in which it has been predicting better than the paths.

    The paths are judged by their last few holdouts, and lose only if all were bad: the first slots
    of any window predict badly. Until then the filter does not run, and its looks wait. With
    unknown symbols it predicts nothing, so it takes over where the paths are worse than nothing.
    """

    def __init__(self, array: Array, always: bool) -> None:
        self._array, self._always, self._whiten = array, always, Whitener(array)
        self._waiting: deque[tuple[int, Complex, Complex, Real | None]] = deque()
        self._is_better = always
        self._filter: WienerFilter | None = None
        self._of_paths = deque([0.0] * FEW_SLOTS, FEW_SLOTS)
        self._of_filter: deque[float] = deque(maxlen=FEW_SLOTS)

    def __call__(
        self, slot: int, fit: Fit, samples: Complex, weights: Complex, offset_hz: Real | None
    ) -> tuple[Complex, float] | None:
        """As `Reconstructor`; or None where the paths are the better."""
        has_pilots = self._always or fit.gain is not None
        self._waiting.append((slot, samples, weights, offset_hz if has_pilots else None))
        if len(self._waiting) > window_slots(len(samples)):
            self._waiting.popleft()
            self._filter = None
        if fit.holdout_db is not None:
            self._of_paths.append(10 ** (fit.holdout_db / 10))
        missed = min(self._of_paths) if fit.looks > 1 else median(self._of_paths)
        if not (self._is_better or missed > (DENSE if has_pilots else 1 + DENSE * (fit.looks > 1))):
            return None
        while self._waiting:
            result = self._filtered(*self._waiting.popleft())
        of_paths = median_high(self._of_paths) if self._is_better else median(self._of_paths)
        self._is_better = self._always or min(median(self._of_filter or [1]), 1) < of_paths
        return result if self._is_better else None

    def _filtered(
        self, slot: int, samples: Complex, weights: Complex, offset_hz: Real | None
    ) -> tuple[Complex, float]:
        transform, sensing = self._whiten(weights, np.vecdot(samples, samples).tolist())
        look = WhitenedLook(slot, sensing, transform @ samples, offset_hz)
        if not energy(look.samples) > 1e-290:
            return np.zeros((len(weights), samples.shape[1]), np.complex128), 0.0
        if self._filter is None or not self._filter.takes(look):
            self._filter = WienerFilter(self._array, look)
        channel = np.ascontiguousarray(self._filter(look))
        self._of_filter.append(self._filter.missed)
        return channel, ratio_db(energy(look.samples - sensing @ channel), energy(look.samples))
