"""What a user sends, and whether it can be heard."""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import fft
from scipy.special import gammainccinv

from nfrx.numeric import Complex, Integer, Real

SHIFTS = {2: 8, 4: 12, 8: 6}  # the cyclic shifts on each comb, from 3GPP TS 38.211
ROOTS, LEAST_SRS_TONES = 30, 36  # shorter sequences come from tables, and not from the formula
FALSE_ALARM = 1e-5  # at each delay; a window of a hundred then hears noise once in 1,000 slots
EARLY = 0.25  # of a user's window of delays, or of a prefix, lies before the expected arrival
QUIET = 0.25  # of the delays hold noise alone, even where every cyclic shift is taken
GUARD = 0.8  # of the gap to the next cyclic shift; the rest keeps their subspaces apart
FAINTEST = 1e-4  # of the strongest path; a neighbour's sidelobes lie below that, behind the taper
_STEPS = 2  # of a delay profile, in each cell


def srs(tones: int, srs_id: int) -> Complex:
    """The base sequence of 3GPP TS 38.211, section 5.2.2.1, with no hopping.

    r(n) = exp(−jπ·q·m(m+1)/N), where N is the largest prime below its length, and m = n mod N.
    """
    prime = next(
        n for n in range(tones - 1, 1, -1) if all(n % k for k in range(2, math.isqrt(n) + 1))
    )
    root, m = math.floor(prime * (srs_id % ROOTS + 1) / (ROOTS + 1) + 0.5), np.arange(tones) % prime
    return np.asarray(np.exp(-1j * np.pi * (root * m * (m + 1) % (2 * prime)) / prime))


class Sounding(NamedTuple):
    """One user's pilots, on evenly spaced subcarriers that count from the carrier."""

    subcarriers: Integer
    pilots: Complex

    @property
    def comb(self) -> int:
        return int(self.subcarriers[1] - self.subcarriers[0])

    def on(self, subcarriers: Integer) -> Complex:
        """Its pilots on other subcarriers, with zeros where it sends none."""
        places = np.searchsorted(self.subcarriers, subcarriers).clip(max=len(self.pilots) - 1)
        return np.asarray(self.pilots[places] * (self.subcarriers[places] == subcarriers))


class Hearing(NamedTuple):
    noise_power: float  # on one tone of one channel
    delay: float | None  # of the strongest path, in symbols; None if the user is silent


class Listener:
    """It listens for one user among all that sound in a symbol. Delays are in symbols."""

    def __init__(self, own: Sounding, others: list[Sounding]) -> None:
        self.own = own
        self.sharers = [other for other in others if other.on(own.subcarriers).any()]
        self.taper = np.hanning(len(own.pilots) + 2)[1:-1]
        self._size = fft.next_fast_len(_STEPS * len(own.pilots))

    @cached_property
    def gap(self) -> float:
        """The delays that are its own, as a share of those in which its comb repeats.

        A cyclic shift of its own pilots lies at one delay. Any other pilots take an even share.
        """
        gaps = [1 / max(len(self.sharers) + 1, 2)]
        for other in self.sharers:
            ratio = np.sign(other.on(self.own.subcarriers) / self.own.pilots)
            match = np.abs(np.fft.ifft(ratio, 8 * len(ratio), norm="forward"))
            if match.max() > GUARD * np.count_nonzero(ratio):
                gaps.append(abs(np.fft.fftfreq(len(match))[match.argmax()]))
        return float(min(gaps))

    @property
    def window(self) -> tuple[float, float]:
        """The earliest and the latest delay at which its paths are expected."""
        width = GUARD * self.gap / self.own.comb
        return -EARLY * width, (1 - EARLY) * width

    def hear(self, tones: Complex) -> Hearing:
        """In white channels × its tones, with its pilots divided out."""
        profile, (delays, places) = self._profile(tones), self._searched
        noise = float(np.quantile(profile, QUIET) / gammainccinv(len(tones), 1 - QUIET))
        peak = profile[places].argmax()
        level = max(noise * gammainccinv(len(tones), FALSE_ALARM), FAINTEST * profile.max())
        is_heard = profile[places[peak]] > level
        return Hearing(noise, float(delays[peak]) if is_heard else None)

    def sharpness(self, tones: Complex) -> float:
        """Its strongest path over the mean of all delays, or 0 if it is not heard."""
        profile = self._profile(tones)
        is_heard = self.hear(tones).delay is not None
        return float(profile[self._searched[1]].max() / profile.mean()) if is_heard else 0.0

    def _profile(self, tones: Complex) -> Real:
        over_delays = fft.ifft(tones * self.taper, self._size, norm="forward")
        return np.asarray(np.square(np.abs(over_delays)).sum(axis=0) / (self.taper @ self.taper))

    @cached_property
    def _searched(self) -> tuple[Real, Integer]:
        delays, (first, last) = np.fft.fftfreq(self._size, self.own.comb), self.window
        places = np.flatnonzero((first <= delays) & (delays <= last))
        return delays[places], places
