"""Tones: the grid of delays that they resolve, and the frequencies at which atoms are needed."""

import math

import numpy as np
from scipy import fft

from nfrx.errors import InputError
from nfrx.model.array import Array
from nfrx.model.bands import MAX_BANDS, squint_rad, sub_bands
from nfrx.model.interpolation import chebyshev, node_count
from nfrx.numeric import Complex, Real

EARLY = 1 / 8  # of the span that delays repeat in, this much lies before zero
GRID_SQUINT_RAD = 0.7
INTERPOLATION_ERROR = 3e-3  # at the corner of band and array


def delay_ramps(delay: Real, offset: Real) -> Complex:
    """exp(−j2π·ν·τ) (d×F), for delays τ in cells and offsets ν in bandwidths."""
    return np.asarray(np.exp(-2j * np.pi * np.outer(delay, offset)))


class Tones:
    """Delays are counted in cells of 1/bandwidth, and `offset` is in bandwidths from the middle."""

    def __init__(self, array: Array, offset_hz: Real) -> None:
        steps_hz = np.diff(np.sort(offset_hz))
        if not (len(offset_hz) and np.isfinite(offset_hz).all() and (steps_hz > 0).all()):
            raise InputError("offset_hz must hold one or more finite tones, all different")
        if offset_hz.min() <= -array.carrier_hz or offset_hz.max() >= 4 * array.carrier_hz:
            raise InputError("offset_hz reaches too far; give offsets from the carrier, in Hz")
        self.offset_hz, self.middle_hz = offset_hz, float(offset_hz.min() + offset_hz.max()) / 2
        step_hz = (
            max(steps_hz.min(), np.ptp(offset_hz) / (16 * len(offset_hz))) if len(steps_hz) else 1.0
        )
        self.bandwidth_hz = float(np.ptp(offset_hz) + step_hz)
        self.offset = (offset_hz - self.middle_hz) / self.bandwidth_hz
        self.period = self.bandwidth_hz / step_hz

        places = (offset_hz - offset_hz.min()) / step_hz
        self.is_periodic = bool(np.allclose(places, places.round(), rtol=0, atol=1e-4))
        finer = 1 if self.is_periodic else 8  # so that the nearest bin is near enough
        self._bins = (finer * places).round().astype(int)
        self._size = fft.next_fast_len(math.ceil(2 * finer * self.period)) if len(steps_hz) else 1
        searched = self._size // finer
        self._searched = np.arange(searched) - round(EARLY * searched)
        self.delays = self._searched * (finer * self.period / self._size)

        # A path from the side reaches the elements in turn, and so is spread over this many cells.
        self.crossing_cells = math.ceil(array.aperture_m / array.speed_m_s * self.bandwidth_hz)
        bands = sub_bands(array, offset_hz, GRID_SQUINT_RAD, MAX_BANDS)
        self.band_hz = [array.carrier_hz + float(offset_hz[band].mean()) for band in bands]
        self.in_band = np.array([np.isin(np.arange(len(offset_hz)), band) for band in bands], float)
        squint = squint_rad(array, self.bandwidth_hz / 2)
        count = node_count(squint, INTERPOLATION_ERROR, len(offset_hz))
        nodes, self.share = chebyshev(self.offset, count)
        node_hz = array.carrier_hz + self.middle_hz + nodes * self.bandwidth_hz
        self.wavenumber = math.tau * node_hz / array.speed_m_s

    def over_delays(self, tones: Complex) -> Complex:
        """Σₙ y[n]·exp(j2π·νₙ·τ) at each of `delays`, up to a phase, along the last axis."""
        spaced = np.zeros((*tones.shape[:-1], self._size), np.complex128)
        spaced[..., self._bins] = tones
        return np.asarray(fft.ifft(spaced, norm="forward", overwrite_x=True)[..., self._searched])

    def at_delay(self, tones: Complex, delay: float) -> Complex:
        """That sum at one delay, for each sub-band and row: S×K from K×F."""
        return np.asarray(
            (self.in_band * np.exp(self.offset * (2j * math.pi * delay))).dot(tones.T)
        )

    def wrapped(self, delay: Real) -> Real:
        """The same delays within the searched span, where the tones cannot tell the two apart."""
        early = EARLY * self.period
        return (delay + early) % self.period - early if self.is_periodic else delay
