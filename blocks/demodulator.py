"""The OFDM demodulator."""

import math
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from nfrx.blocks.facts import Facts
from nfrx.blocks.ofdm import OfdmSettings, UsersSettings
from nfrx.errors import InputError
from nfrx.messages import Snapshots
from nfrx.numeric import Complex, Integer, Real
from nfrx.stream.block import Block
from nfrx.uplink.prefix import FFT_SIZES, likely_framing
from nfrx.uplink.synchroniser import TRIED_CHANNELS, Synchroniser

# Echoes and the users' own timings blur a prefix's ends, but never by half of its length.
PREFIX_TOLERANCE = 1.5
CHECKED_PERIODS = 4  # one short prefix of one user is too little to tell from chance


class Demodulator(Block):
    """From a period of raw samples to the subcarriers of its sounding. [ofdm] adds it."""

    ofdm: OfdmSettings
    users: UsersSettings

    _earlier_weights: Complex | None = None
    _recent: tuple[Complex, ...] = ()
    _periods: int = 0
    _has_locked: bool = False

    def process(self, snapshots: Snapshots) -> Snapshots | None:
        symbol = self._synchroniser.symbol(snapshots.slot, snapshots.samples)
        earlier, self._earlier_weights = self._earlier_weights, snapshots.weights
        self._has_locked, self._periods = self._has_locked or symbol is not None, self._periods + 1
        if self._periods <= CHECKED_PERIODS or not self._has_locked:
            self._recent = (*self._recent, snapshots.samples[:TRIED_CHANNELS])[-CHECKED_PERIODS:]
            if self._periods.bit_count() == 1:
                self._check_the_settings(np.hstack(self._recent))
        if symbol is None:
            text = (
                f"no sounding was found in slot {snapshots.slot}, so it is skipped. If that goes "
                "on, check [ofdm] and [users]; the frequency must be right to half a subcarrier"
            )
            self.context.warn("no_sounding", text)
            return None
        weights = earlier if symbol.began_earlier else snapshots.weights
        offset_hz = self._offset_hz(self.context.facts)
        return Snapshots(
            slot=snapshots.slot, samples=symbol.tones, weights=weights, offset_hz=offset_hz
        )

    def _check_the_settings(self, samples: Complex) -> None:
        """Against what the samples themselves show. A setting that spoils them ends the run."""
        size, prefix, period = self.ofdm.required_sizes
        # If the settings are right, one sounding meets the next at lags from here on.
        longest = period - size - prefix if self._has_locked else math.inf
        if found := likely_framing(samples, [x for x in (size, *FFT_SIZES) if x < longest]):
            if found.fft_size != size:
                raise InputError(
                    f"ofdm.fft_size is {size}, but the samples repeat {found.fft_size} later, for "
                    f"about {found.prefix_samples}; set ofdm.fft_size and ofdm.prefix_samples so"
                )
            ratio = found.prefix_samples / prefix
            if max(ratio, 1 / ratio) > PREFIX_TOLERANCE:
                text = f"ofdm.prefix_samples is {prefix}, but it seems to be {found.prefix_samples}"
                self.context.warn("other_prefix", text)
        if not self._has_locked and (bins := self._synchroniser.best_guess) is not None:
            for name, listener in self.users.listeners.items():
                if other := self.users.other_sequence(name, bins[:, listener.own.subcarriers]):
                    raise InputError(other)

    def check(self, upstream: Facts) -> Facts:
        size, _, _ = self.ofdm.required_sizes
        if upstream.get("tones"):
            raise InputError("[ofdm] is for raw samples, and these columns are tones; unset one")
        if "sample_rate_hz" not in upstream:
            raise InputError("[ofdm] needs the sample rate; set source.sample_rate_hz")
        for name, user in self.users.named.items():
            first, *_, last = self.users.listeners[name].own.subcarriers
            if not -size // 2 <= first < last < size / 2:
                raise InputError(
                    f"user {name} sounds on subcarriers {first} to {last}, past those of an "
                    f"ofdm.fft_size of {size}; they count from the carrier, from {-size // 2}"
                )
            if user.srs_id is user.pilot_symbols is None:
                raise InputError(f"set users.{name}.srs_id, or users.{name}.pilot_symbols")
        return {"tones": True, "offset_hz": self._offset_hz(upstream)}

    def start(self) -> None:
        self._forget("_synchroniser")
        self._recent, self._periods, self._has_locked = (), 0, False

    def _offset_hz(self, facts: Mapping[str, Any]) -> Real:
        return np.asarray(
            self._subcarriers * (facts["sample_rate_hz"] / self.ofdm.required_sizes[0])
        )

    @cached_property
    def _subcarriers(self) -> Integer:
        """From the lowest of any user to the highest; with no users, all of them."""
        used = [listener.own.subcarriers for listener in self.users.listeners.values()]
        every = np.concatenate(used or [np.arange(size := self.ofdm.required_sizes[0]) - size // 2])
        return np.arange(every.min(), every.max() + 1)

    @cached_property
    def _synchroniser(self) -> Synchroniser:
        size, prefix, _ = self.ofdm.required_sizes
        return Synchroniser(size, prefix, self._subcarriers, list(self.users.listeners.values()))
