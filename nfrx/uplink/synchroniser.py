"""Finding the sounding in each period of raw samples, and following its timing and frequency.

The prefix gives the timing and the frequency (van de Beek, Sandell and Börjesson, 1997). The
users' pilots tell the sounding from other symbols, and then show how its timing drifts.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import fft
from scipy.ndimage import maximum_filter1d

from nfrx.numeric import Complex, Integer, Real
from nfrx.uplink.prefix import FALSE_LOCK_NATS, repeats
from nfrx.uplink.sounding import EARLY, Listener

MEMORY = 0.9  # of the prefix's evidence, from one slot to the next: about ten slots in all
CANDIDATES = 32  # that are tried; two slots of 3GPP's have 28 symbols
# The timing loop is of the second order and critically damped. It settles in about ten slots.
PULL = 0.3
TRIED_CHANNELS = 8  # are enough to time a symbol by


class Symbol(NamedTuple):
    tones: Complex  # channels × subcarriers
    began_earlier: bool  # whether most of it lay in the slot before


class Synchroniser:
    """It is given each period in turn, and gives the symbol that ends in it."""

    def __init__(self, size: int, prefix: int, subcarriers: Integer, users: list[Listener]) -> None:
        self._size, self._prefix, self._subcarriers, self._users = size, prefix, subcarriers, users
        self._margin = round(EARLY * prefix)  # by which the FFT's window ends before the symbol
        self._slot, self._tail = -1, np.zeros((0, 0), np.complex64)
        self._end: float | None = None  # of that window, in the slot's samples
        self._drift = 0.0  # in samples a slot
        self._turn = 0j  # its angle is what the frequency offset adds over one FFT
        self._evidence: tuple[Complex | float, Real | float] = 0.0, 0.0
        self.best_guess: Complex | None = None  # all the bins of the likeliest symbol that failed

    def symbol(self, slot: int, samples: Complex) -> Symbol | None:
        """For a period of channels × time. None if no sounding is known to end in it."""
        length, steps = self._size + self._prefix, slot - self._slot
        is_whole = steps == 1 and len(self._tail) == len(samples)
        tail = self._tail if is_whole else np.zeros((len(samples), length), samples.dtype)
        self._slot, self._tail = slot, samples[:, -length:]
        period, followed = samples.shape[1], None
        if self._end is not None:
            self._end += steps * self._drift
            if round(self._end) > period:  # the clocks have slipped by a whole period
                self._end -= period
                return None
            self._end += period * (round(self._end) < 1)
            if not is_whole and self._end < self._size:
                return None
            followed, delay = self._taken(tail, samples, self._end, follows=True)
            if delay is not None:
                self._end += PULL * delay
                self._drift += PULL**2 / 4 * delay
                return followed
        return self._acquired(tail, samples) or followed

    def _acquired(self, tail: Complex, samples: Complex) -> Symbol | None:
        """The strongest prefix whose symbol holds some user's pilots."""
        prefix, period = self._prefix, samples.shape[1]
        products = repeats(np.hstack([tail, samples]), self._size).astype(complex)
        earlier, earlier_variance = self._evidence
        match = MEMORY * earlier + _sums(products, prefix)[1:]
        variance = MEMORY**2 * earlier_variance + _sums(products * products.conj(), prefix)[1:].real
        self._evidence, strength = (match, variance), np.abs(match)
        is_peak = strength == maximum_filter1d(strength, 2 * self._size - 1, mode="constant")
        stands_out = strength**2 > (math.log(period) + FALSE_LOCK_NATS) * variance
        peaks, turn, self.best_guess = np.flatnonzero(is_peak & stands_out), self._turn, None
        for peak in peaks[np.argsort(-strength[peaks])][:CANDIDATES].tolist():
            end, self._turn = (peak - self._margin) % period + 1, complex(match[peak])
            symbol, delay = self._taken(tail, samples, end, follows=False)
            if delay is not None:
                self._end, self._evidence = end + delay, (0.0, 0.0)
                return symbol
        self._turn = turn
        return None

    def _taken(
        self, tail: Complex, samples: Complex, end: float, follows: bool
    ) -> tuple[Symbol, float | None]:
        """The symbol whose window ends here, and by how many samples its users are late."""
        size, stop = self._size, round(end)
        first = stop - size - self._prefix + self._margin
        span = samples[:, max(first, 0) : stop]
        span = np.hstack([tail[:, first:], span]) if first < 0 else span
        if follows:  # the start of the prefix holds the echoes of the symbol before
            self._turn = MEMORY * self._turn + complex(repeats(span[:, self._margin :], size).sum())
        rotation = np.exp(-1j * np.angle(self._turn) / size * np.arange(size)).astype(span.dtype)
        bins = fft.fft(span[:, -size:] * rotation, norm="ortho")
        late = self._margin + end - stop
        bins *= np.exp(2j * np.pi * late * np.fft.fftfreq(size)).astype(bins.dtype)
        symbol = Symbol(bins[:, self._subcarriers], began_earlier=stop < size / 2)
        if not self._users:
            return symbol, None if follows else 0.0
        some = bins[:: math.ceil(len(bins) / TRIED_CHANNELS)]
        heard = (user.hear(some[:, user.own.subcarriers] / user.own.pilots) for user in self._users)
        if delays := [hearing.delay for hearing in heard if hearing.delay is not None]:
            return symbol, size * float(np.mean(delays))
        if self.best_guess is None and not follows:
            self.best_guess = some
        return symbol, None


def _sums(values: Complex, length: int) -> Complex:
    """Of each run of so many."""
    totals = np.concatenate([[0], values.cumsum()])
    return np.asarray(totals[length:] - totals[:-length])
