"""The source that emulates several users, as the raw OFDM samples of the elements."""

from functools import cached_property
from typing import Any

import numpy as np
from pydantic import Field, NonNegativeFloat, PositiveFloat

from nfrx.batch import Batch
from nfrx.blocks.facts import Facts
from nfrx.blocks.ofdm import OfdmSettings, UsersSettings
from nfrx.blocks.room import RoomSource
from nfrx.blocks.sampled import Made
from nfrx.errors import InputError
from nfrx.messages import Reference, Snapshots
from nfrx.model.room import Stroll, echoes
from nfrx.model.scene import Scene, channel_of
from nfrx.numeric import Complex
from nfrx.stream.block import Tables
from nfrx.uplink.sounding import Sounding

OWN_OFFSET_HZ = 200.0  # the deviation of each user's frequency: about a walk's Doppler at 28 GHz
OWN_TIMING = 0.03  # of the prefix: the deviation that a timing advance leaves each user


class UplinkEmulator(RoomSource):
    """Users who stroll through a room, each heard at the same power. They sound once a period."""

    ofdm: OfdmSettings
    users: UsersSettings
    speed_m_s: NonNegativeFloat = Field(1.4, le=1e4, description="the users' greatest")
    slot_interval_s: PositiveFloat = Field(1.25e-3, description="of which only a period is kept")
    frequency_offset_hz: float = Field(4e3, description="of the receiver's oscillator")

    def process(self, slot: int) -> Made:
        size, prefix, period = self.ofdm.required_sizes
        samples = np.zeros((self.array.built.elements, period), np.complex64)
        scenes, channels = zip(
            *(self._seen(slot, user) for user in range(len(self.users.named))), strict=True
        )
        start = (period - size - prefix) // 2
        for user, channel in enumerate(channels):
            samples[:, start : start + prefix + size] += self._symbol(
                slot, user, scenes[user], channel
            )
        slots = range(slot, slot + 1)
        columns = zip(Scene._fields, zip(*scenes, strict=True), strict=True)
        truth: dict[str, Any] = {"noise_power": self._noise_power}
        truth |= {key: np.concatenate(each) for key, each in columns if each[0] is not None}
        truth["slot_interval_s"] = self.slot_interval_s
        return (
            Batch(
                Snapshots,
                slots,
                samples=self._noisy(slot, samples[None]),
                sample_rate_hz=self.sample_rate_hz,
            ),
            Batch(Reference, slots, name="truth", channel=np.hstack(channels), **truth),
        )

    def _seen(self, slot: int, user: int) -> tuple[Scene, Complex]:
        """A user's paths, and its channel on its tones."""
        array, sides_m = self.array.built, np.array(self.room_m)
        stroll = Stroll(
            sides_m, self.speed_m_s, self.slot_interval_s, (self.context.run.seed, user)
        )
        scene, phasors = echoes(array, sides_m, *stroll.at(slot - slot % self.hold_slots))
        assert scene.delay_s is not None
        offset_hz = self._spacing_hz * self._soundings[user].subcarriers
        signals = phasors[:, None] * np.exp(-2j * np.pi * np.outer(scene.delay_s, offset_hz))
        channel = channel_of(array, Scene.stacked([scene]), signals[None], offset_hz=offset_hz)
        return scene, self._flawed(channel)[0]

    def _symbol(self, slot: int, user: int, scene: Scene, channel: Complex) -> Complex:
        """With its prefix. A timing advance takes away the direct path's time of flight."""
        (size, prefix, _), (subcarriers, pilots) = self.ofdm.required_sizes, self._soundings[user]
        assert scene.delay_s is not None
        timing, frequency = self.context.rng(user, "clock").standard_normal(2)
        late = OWN_TIMING * prefix * timing / size - scene.delay_s.min() * self._spacing_hz
        bins = np.zeros((len(channel), size), np.complex64)
        bins[:, subcarriers] = channel * (pilots * np.exp(-2j * np.pi * subcarriers * late))
        symbol = np.fft.ifft(bins, norm="ortho")[:, np.arange(-prefix, size)]
        cycles = (self.frequency_offset_hz + OWN_OFFSET_HZ * frequency) / (self._spacing_hz * size)
        turns = self.context.rng(slot, f"phase {user}").random() + cycles * np.arange(prefix + size)
        return np.asarray(symbol * np.exp(2j * np.pi * turns).astype(np.complex64))

    def hints(self) -> Tables:
        tables: Tables = self._for_echoes() | {"self": {"snapshots": self.ofdm.required_sizes[2]}}
        tables["estimator"]["phase"] = "free"
        return tables

    def check(self, upstream: Facts) -> Facts:
        if not (self.sample_rate_hz and self.users.named) or self.offsets is not None:
            raise InputError(
                "an uplink needs source.sample_rate_hz and [users], and no tones of its own"
            )
        return super().check(upstream)

    @property
    def period_samples(self) -> int | None:
        return self.ofdm.required_sizes[2]

    @property
    def _spacing_hz(self) -> float:
        return (self.sample_rate_hz or 0) / self.ofdm.required_sizes[0]

    @cached_property
    def _soundings(self) -> list[Sounding]:
        return [listener.own for listener in self.users.listeners.values()]
