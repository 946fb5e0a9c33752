"""The cyclic prefix: a run of samples that comes again, one FFT later."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy.ndimage import find_objects, label, uniform_filter1d

from nfrx.numeric import Complex, Integer, Real, energy, peak_scaled

FFT_SIZES = sorted(size << power for size in (2, 3) for power in range(5, 13))
# Those of 3GPP (normal, first in a slot of LTE, and extended) and of Wi-Fi, as shares of the FFT.
PREFIX_SHARES = 1 / 32, 1 / 16, 9 / 128, 5 / 64, 1 / 8, 1 / 4
# A comb repeats within its symbol too, but for longer than any prefix: a third of the lag or more.
LONGEST_SHARE = 0.3
COHERENT = 0.5  # the correlation of a prefix at 0 dB
LEAST_WINDOW = 8  # samples; in fewer, noise too is coherent
FALSE_LOCK_NATS = 7.0  # chance then passes for a prefix once in a thousand searches


class Framing(NamedTuple):
    fft_size: int
    prefix_samples: int
    period_samples: int | None  # None if it cannot be told


def repeats(samples: Complex, lag: int) -> Complex:
    """Σₖ x[k, n + lag]·x*[k, n], for channels × time."""
    return np.asarray(np.einsum("kn,kn->n", samples[:, lag:], samples[:, :-lag].conj()))


def likely_framing(samples: Complex, sizes: Iterable[int] = FFT_SIZES) -> Framing | None:
    """Of channels × time, if they hold OFDM of one of these sizes."""
    samples = peak_scaled(samples).astype(complex)
    power = np.square(np.abs(samples)).sum(axis=0)
    needed_nats = math.log(len(power) * len(FFT_SIZES)) + FALSE_LOCK_NATS
    for size in (size for size in sizes if 1.5 * size < len(power)):
        window = max(size // 32, LEAST_WINDOW)
        match = np.abs(uniform_filter1d(repeats(samples, size), window))
        level = uniform_filter1d(power[size:] + power[:-size], window) / 2
        is_alike = match > COHERENT * np.maximum(level, power.mean())
        # A run that dips for a moment is still one run.
        runs, _ = label(uniform_filter1d(is_alike * 1.0, window) > COHERENT)
        spans = [span for (span,) in find_objects(runs)]
        longest = max((span.stop - span.start for span in spans), default=0)
        spans = [span for span in spans if span.stop - span.start > max(window, longest / 2)]
        if not spans or longest > LONGEST_SHARE * size + window:
            continue
        if _evidence_nats(samples, np.r_[*spans], size) > needed_nats:
            return _framing(size, [_edges(match, span, window) for span in spans])
    return None


def _evidence_nats(samples: Complex, times: Integer, size: int) -> float:
    """That the samples at these times come again one FFT later, and not by chance.

    The squared coherence c of n independent samples passes a level with a chance of (1 − c)ⁿ⁻¹.
    A narrow signal has few such samples. So n is measured with the two runs turned against each
    other, where the mean of c is 1/n.
    """
    early, late = samples[:, times], samples[:, times + size]
    matches = np.fft.ifft(np.vecdot(np.fft.fft(early).T, np.fft.fft(late).T))
    coherence = np.square(np.abs(matches)) / (energy(early) * energy(late) or 1)
    independent = 1 / max(float(coherence[1:].mean()), 1 / early.size)
    return (1 - independent) * math.log(max(1 - coherence[0], np.finfo(float).eps))


def _edges(match: Real, span: slice, window: int) -> tuple[int, int]:
    """Smoothing leaves a run's true ends at half of its height."""
    first = max(span.start - window, 0)
    near = match[first : span.stop + window]
    above = np.flatnonzero(near > np.quantile(match[span], 0.75) / 2)
    return first + int(above[0]), first + int(above[-1]) + 1


def _framing(size: int, edges: list[tuple[int, int]]) -> Framing:
    length, steps = np.median(np.diff(edges)), np.diff(np.mean(edges, axis=1))
    prefix = min((round(size * share) for share in PREFIX_SHARES), key=lambda n: abs(n - length))
    is_regular = len(steps) and np.ptp(steps) < prefix and steps.mean() > size + 2 * prefix
    return Framing(size, prefix, round(steps.mean()) if is_regular else None)
