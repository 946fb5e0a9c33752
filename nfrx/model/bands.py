"""A slot's columns in frequency, and the sub-bands in which a wide signal is narrow."""

import math
from functools import lru_cache
from typing import NamedTuple, Self

import numpy as np

from nfrx.errors import InputError
from nfrx.model.array import Array
from nfrx.numeric import Complex, Integer, Real

SQUINT_RAD = 0.2  # across half a sub-band, the phase at the array's edge may change by this much
NARROW_SHARE = 0.01  # of the carrier; at the edge of such a band, 45° reads 0.3° wrong
MAX_BANDS = 48
QUIET_BAND = 0.01  # of the strongest sub-band's power


def squint_rad(array: Array, offset_hz: float) -> float:
    """How much the phase at the array's edge can change over this step in frequency."""
    return math.pi * abs(offset_hz) * array.aperture_m / array.speed_m_s


def narrow_below_hz(array: Array) -> float:
    """The widest band for which the carrier's wavelength will do."""
    return min(2 * SQUINT_RAD / squint_rad(array, 1), NARROW_SHARE * array.carrier_hz)


def is_wide(array: Array, offset_hz: Real | None, sample_rate_hz: float | None) -> bool:
    """Whether these tones, or else times at this rate, need more than the carrier's wavelength."""
    band_hz = sample_rate_hz if offset_hz is None else 2 * float(np.abs(offset_hz).max())
    return band_hz is not None and band_hz > narrow_below_hz(array)


class Spectrum(NamedTuple):
    """Samples (channels × N) whose columns lie at offsets from the carrier."""

    columns: Complex
    offset_hz: Real
    of_time: bool  # whether they are the Fourier transform of time samples

    @classmethod
    def if_wide(
        cls, array: Array, samples: Complex, offset_hz: Real | None, sample_rate_hz: float | None
    ) -> Self | None:
        """The spectrum of tones or of time samples, unless the carrier's wavelength serves all."""
        if not is_wide(array, offset_hz, sample_rate_hz):
            return None
        if offset_hz is not None:
            return cls(samples, offset_hz, False)
        assert sample_rate_hz is not None
        offset_hz = np.fft.fftfreq(samples.shape[1], 1 / sample_rate_hz)
        return cls(np.fft.fft(samples, norm="ortho"), offset_hz, True)

    def restored(self, columns: Complex) -> Complex:
        """Other columns at the same offsets, in the form in which the samples came."""
        return np.fft.ifft(columns, norm="ortho") if self.of_time else columns


def sub_bands(array: Array, offset_hz: Real, tolerance_rad: float, most: int) -> list[Integer]:
    """The indices of the columns, in runs of frequency that are narrow enough."""
    count = math.ceil(squint_rad(array, float(np.ptp(offset_hz)) / 2) / tolerance_rad)
    return np.array_split(np.argsort(offset_hz), max(min(count, most, len(offset_hz)), 1))


def loudest_bands(levels: Real) -> Integer:
    """The indices of the sub-bands that are worth a look.

    Where there are too many, evenly spaced ones are favoured, so that the choice stays steady.
    """
    loud = np.flatnonzero(levels > QUIET_BAND * levels.max())
    if len(loud) <= MAX_BANDS:
        return loud
    merit = levels[loud] * np.where(loud % math.ceil(len(loud) / MAX_BANDS), 1, 4)
    return np.sort(loud[np.argsort(merit)[-MAX_BANDS:]])


class BandFilter:
    """Keeps one band of a slot, as columns at known offsets from the carrier.

    Tones are picked. Time samples, whose 0 Hz is `tuned_hz`, are tapered and Fourier transformed.
    """

    def __init__(self, band_hz: tuple[float, float], carrier_hz: float, tuned_hz: float) -> None:
        self._band_hz, self._carrier_hz, self._tuned_hz = band_hz, carrier_hz, tuned_hz
        self._plan = lru_cache(1)(self._planned)

    def __call__(
        self, samples: Complex, offset_hz: Real | None, sample_rate_hz: float | None
    ) -> tuple[Complex, Real]:
        if offset_hz is not None:
            frequency_hz, (low_hz, high_hz) = self._carrier_hz + offset_hz, self._band_hz
            if not (kept := (low_hz <= frequency_hz) & (frequency_hz <= high_hz)).any():
                raise self._outside(frequency_hz.min(), frequency_hz.max())
            return samples[..., kept], offset_hz[kept]
        if sample_rate_hz is None:
            raise InputError("source.band_hz needs the sample rate; set source.sample_rate_hz")
        taper, bins, kept_hz = self._plan(samples.shape[-1], sample_rate_hz)
        return np.fft.fft(samples * taper)[..., bins].astype(samples.dtype), kept_hz

    def _planned(self, snapshots: int, rate_hz: float) -> tuple[Complex, Integer, Real]:
        """A Hann window that also moves the band's middle to bin 0; the bins; their offsets."""
        low_hz, high_hz = self._band_hz
        first_hz, last_hz = max(self._tuned_hz - rate_hz / 2, 0), self._tuned_hz + rate_hz / 2
        if not first_hz <= low_hz < high_hz <= last_hz:
            raise self._outside(first_hz, last_hz)
        middle_hz, step_hz = (low_hz + high_hz) / 2, rate_hz / snapshots
        reach = max(min(math.ceil((high_hz - middle_hz) / step_hz) - 1, (snapshots - 1) // 2), 0)
        window, bins = np.hanning(snapshots + 2)[1:-1], np.arange(-reach, reach + 1)
        tone = np.exp(-2j * np.pi * (middle_hz - self._tuned_hz) / rate_hz * np.arange(snapshots))
        offset_hz = middle_hz - self._carrier_hz + bins * step_hz
        return window * tone / np.linalg.norm(window), bins, offset_hz

    def _outside(self, first_hz: float, last_hz: float) -> InputError:
        return InputError(
            f"source.band_hz is {list(self._band_hz)}, but the capture holds {first_hz:.9g} to "
            f"{last_hz:.9g} Hz; give [low, high] within that, in absolute Hz"
        )
