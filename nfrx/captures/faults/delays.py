"""Faults that show in the delay profiles of a stack of tones: slots × channels × tones."""

import math

import numpy as np
from numpy.typing import NDArray

from nfrx.captures.faults.samples import COHERENT, ChannelFaults
from nfrx.numeric import Complex, Real, peak_scaled

STEPS = 8  # of a profile, in each sample
# Fading moves a channel's profile by up to half a sample, and a chain that slips by a whole one.
LEAST_LATE_SAMPLES = 0.7
# A shift must also take away three quarters of the difference from the others. Without that,
# traced rooms show a late channel in one capture of ten.
SHIFTED = 4
NOISE_SHARE = 0.1  # of a profile's peak; most noise lies below it
SIDELOBES = 1e-3  # of a peak, behind the taper
MOSTLY = 0.9  # of the slots
# The noise inside a gate is 20 dB above what leaks out of it, and 10 dB below the strongest path.
# Behind the taper, a path is four samples wide, and so a plateau must be wider.
GATE_DEPTH, PATH_HEIGHT, LEAST_GATE_SAMPLES = 100, 10, 6
RIPPLE_DEVIATIONS = 2.4  # a band of this width holds three quarters of a Gaussian


class DelayGrid:
    """The samples of the shortest FFT, of a power of two, that holds these tones."""

    def __init__(self, offset_hz: Real) -> None:
        steps_hz, span_hz = np.diff(np.unique(offset_hz)), float(np.ptp(offset_hz))
        step_hz = max(steps_hz.min(), span_hz / (16 * len(offset_hz))) if span_hz else 1.0
        self._bins = np.rint((offset_hz - offset_hz.min()) / step_hz).astype(int)
        self.size = 2 ** math.ceil(math.log2(self._bins.max() + 1))
        self.sample_s = float(1 / (self.size * step_hz))
        self.is_even = len(offset_hz) > MOSTLY * self._bins.max()

    def profiles(self, slots: Complex, steps: int = STEPS) -> Real:
        """The power over the delays, behind a Hann taper, with so many steps in each sample."""
        spaced = np.zeros((*slots.shape[:-1], steps * self.size), complex)
        taper = np.hanning(self._bins.max() + 3)[1:-1]
        spaced[..., self._bins] = peak_scaled(slots) * taper[self._bins]
        return np.square(np.abs(np.fft.ifft(spaced)))


def channel_faults_on_tones(slots: Complex, grid: DelayGrid, crossing_s: float) -> ChannelFaults:
    """Compare each channel's profile with the others'. A wave crosses the array in `crossing_s`."""
    own, swapped = (_standardised(_levels(grid.profiles(x))) for x in (slots, slots.conj()))
    best = np.einsum("skt,st->k", own, own.sum(axis=1)).argmax()
    spectrum = np.fft.rfft(own[:, [best]]).conj()
    likeness = np.fft.irfft(np.fft.rfft(own) * spectrum, own.shape[2]).mean(axis=0)
    mirrored = np.vecdot(swapped, own[:, [best]]).mean(axis=0)
    lags = np.fft.fftfreq(own.shape[2], 1 / grid.size)[likeness.argmax(axis=1)]
    found, peaks = ChannelFaults({}, [], []), likeness.max(axis=1)
    if np.median(np.delete(peaks, best)) < math.sqrt(COHERENT) > np.median(mirrored):
        return found  # they have no delays in common
    least_lag = LEAST_LATE_SAMPLES + crossing_s / grid.sample_s
    for channel in np.flatnonzero(slots.any(axis=(0, 2))).tolist():
        lag = float(lags[channel])
        if mirrored[channel] > max(peaks[channel], COHERENT) > 2 * likeness[channel, 0]:
            found.mirrored.append(channel)
        elif peaks[channel] < COHERENT:
            found.deaf.append(channel)
        elif abs(lag) > least_lag and 1 - likeness[channel, 0] > SHIFTED * (1 - peaks[channel]):
            found.late[channel] = round(lag, 2)
    return found


def _levels(profiles: Real) -> Real:
    """On a logarithmic scale, since fading changes the peaks' heights and not their places."""
    noise, peak = np.percentile(profiles, [50, 100], axis=-1, keepdims=True)
    return np.asarray(np.log(profiles + noise / NOISE_SHARE + SIDELOBES * peak + 1e-300))


def _standardised(profiles: Real) -> Real:
    centred = profiles - profiles.mean(axis=-1, keepdims=True)
    return np.asarray(centred / (np.linalg.norm(centred, axis=-1, keepdims=True) + 1e-300))


def runs_backwards(slots: Complex, grid: DelayGrid) -> bool:
    """Whether the strongest path comes before time zero, and its echoes before it.

    Either alone is common. Together they are what conjugation does to an ordinary channel.
    """
    profiles = grid.profiles(slots).sum(axis=1)
    peaks, half = profiles.argmax(axis=1), profiles.shape[1] // 2
    aligned = np.mean([np.roll(x, half - peak) for x, peak in zip(profiles, peaks, strict=True)], 0)
    shape = (aligned / (aligned.max() or 1) - NOISE_SHARE).clip(0)
    before, after = shape[1:half][::-1], shape[half + 1 :]
    is_ahead = (before - after).max(initial=0) > NOISE_SHARE / 2 > (after - before).max(initial=0)
    return bool(is_ahead and np.mean(peaks > half) >= MOSTLY)


def gate_share(slots: Complex, grid: DelayGrid) -> float | None:
    """The share of the delays that hold noise, if the rest have been cut out or smoothed away.

    Such noise is a plateau far above the floor. It evens out over the channels, and echoes do not.
    """
    if not grid.is_even:
        return None
    ripple = math.exp(RIPPLE_DEVIATIONS / math.sqrt(slots.shape[1]))
    widths = [_plateau(profile, ripple) for profile in grid.profiles(slots, 1).sum(axis=1)]
    return float(np.median(widths)) / grid.size if np.median(widths) else None


def _plateau(profile: Real, ripple: float) -> int:
    """The number of samples that reach one whose levels lie within this factor, or 0."""
    levels = np.sort(profile)
    floor = np.percentile(levels, 100 * NOISE_SHARE)
    lows = levels[(GATE_DEPTH * floor < levels) & (PATH_HEIGHT * levels < levels[-1])]
    within = np.searchsorted(levels, ripple * lows) - np.searchsorted(levels, lows)
    if within.max(initial=0) < LEAST_GATE_SAMPLES:
        return 0
    reaching: NDArray[np.bool_] = profile > NOISE_SHARE * lows[within.argmax()]
    return int(reaching.sum()) if 2 * within.max() >= reaching.sum() else 0
