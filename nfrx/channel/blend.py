"""Ĥ as a mean of the paths' channel and the Wiener filter's, weighted by their expected errors.

The filter shrinks what it has not seen towards zero, so it also stands for the guess of zero.
"""

from typing import NamedTuple

import numpy as np

from nfrx.channel.reconstruction import Estimate
from nfrx.channel.wiener import WhitenedLook, WienerFilter
from nfrx.model.array import Array
from nfrx.model.recent import Recent
from nfrx.model.whitening import Whitener
from nfrx.numeric import Complex, Real, energy, ratio_db
from nfrx.rules import rules_in_force


class RawLook(NamedTuple):
    slot: int
    samples: Complex  # K×N
    weights: Complex  # M×K
    offset_hz: Real | None  # if the columns are known pilots


class Blend:
    """It is given every slot, and runs the filter only where the paths leave it a chance."""

    def __init__(self, array: Array, is_free: bool) -> None:
        self._array, self._is_free, self._whiten = array, is_free, Whitener(array)
        self._rules = rules_in_force()
        self._filter: WienerFilter | None = None
        self._unseen = Recent[RawLook]()  # looks that the filter has not been given yet

    def filtered(self, raw: RawLook) -> Estimate:
        """The filter's estimate, with no paths blended in."""
        look = self._whitened(raw)
        if (wiener := self._filter_with(look)) is None:
            return Estimate(np.zeros((len(raw.weights), raw.samples.shape[1]), complex), 0.0, 1.0)
        channel, error = wiener.estimate()
        return Estimate(channel, _left_db(look, channel), error)

    def __call__(self, raw: RawLook, of_paths: Estimate, path_error: float) -> Estimate:
        """`path_error` is the part of the paths' error that is not the noise on their symbols."""
        rules, bearable = self._rules, path_error / self._rules.filter_margin
        if bearable <= of_paths.error or not of_paths.channel.any():  # nothing above the noise
            self._unseen.add(raw.slot, raw, max(rules.auto_chain_looks // len(raw.samples), 1))
            return of_paths
        for earlier in self._unseen:
            self._filter_with(self._whitened(earlier))
        self._unseen.keep_newest(0)
        wiener = self._filter_with(look := self._whitened(raw))
        if wiener is None or bearable < wiener.least_error():
            return of_paths
        channel, error = wiener.estimate()
        share = 1 / (1 + (error / of_paths.error) ** rules.blend_power)
        channel = share * channel + (1 - share) * of_paths.channel
        # The worse one's error is taken to be the better one's, and more that is independent of it.
        best, worst = sorted([error, of_paths.error])
        expected = best + min(share, 1 - share) ** 2 * (worst - best)
        left_db = _left_db(look, channel) if share > 0.5 else of_paths.residual_db
        return Estimate(channel, left_db, expected)

    def _whitened(self, raw: RawLook) -> WhitenedLook:
        slot, samples, weights, offset_hz = raw
        transform, sensing = self._whiten(weights, np.vecdot(samples, samples).tolist())
        return WhitenedLook(slot, sensing, transform @ samples, offset_hz)

    def _filter_with(self, look: WhitenedLook) -> WienerFilter | None:
        """The filter, once it has taken this look in; unless the look holds nothing."""
        if not energy(look.samples) > 1e-290:
            return None
        if self._filter is None or not self._filter.takes(look):
            self._filter = WienerFilter(self._array, look, self._is_free, self._rules)
        self._filter.add(look)
        return self._filter


def _left_db(look: WhitenedLook, channel: Complex) -> float:
    return ratio_db(energy(look.samples - look.sensing @ channel), energy(look.samples))
