"""Sources that only studies need."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.random import Generator

from nfrx.batch import Batch
from nfrx.blocks.channels import ChannelFile
from nfrx.blocks.emulator import ChannelEmulator
from nfrx.blocks.facts import Facts
from nfrx.blocks.sampled import Made, SyntheticSource
from nfrx.envelope import Skip
from nfrx.errors import InputError
from nfrx.messages import Reference, Snapshots
from nfrx.model.region import Region
from nfrx.model.scene import Scene, gaussian, symbols, with_noise
from nfrx.numeric import Complex, Real, energy
from nfrx.stream.block import Tables

SETTLING_SLOTS = 20
# 3GPP's Release 19: a path covers this share of the line from one end, and fades beyond it.
SEEN_SHARE, FADING_NEPERS = (0.4, 0.7), 6.5


class StudyEmulator(ChannelEmulator):
    """The emulator, with the settings that only a Scenario has."""

    birth: bool = False  # the last path is born once the receiver has settled
    range_m: tuple[float, float] | None = None
    partly_seen: float = 0.0

    def _scene(self, rng: Generator, draw: int) -> Scene:
        scene = super()._scene(rng, draw)
        is_unborn = self.birth and draw < SETTLING_SLOTS
        return Scene._make(x if x is None else x[:-1] for x in scene) if is_unborn else scene

    @property
    def _drawn_in(self) -> Region:
        return replace(self._region, range_m=self.range_m or self._region.range_m)

    def _channels(self, scenes: Scene, signals: Complex) -> Complex:
        channels_of, count = super()._channels, signals.shape[1]
        if not (self.partly_seen and count):
            return channels_of(scenes, signals)
        each = zip(self._visibility()[:count], np.eye(count), strict=True)
        parts = [seen[:, None] * channels_of(scenes, signals * own[:, None]) for seen, own in each]
        return np.asarray(np.sum(parts, axis=0), np.complex64)

    def _visibility(self) -> Real:
        """Each path's amplitude at each element. The mean power of all paths stays 1."""
        rng, x = self.context.rng(0, "visibility"), self.array.built.points_m[:, 0]
        is_hidden, is_flipped = rng.random((2, self.paths, 1)) < [[[self.partly_seen]], [[0.5]]]
        share, along = rng.uniform(*SEEN_SHARE, (self.paths, 1)), (x - x.min()) / np.ptp(x)
        beyond = (np.where(is_flipped, 1 - along, along) - share).clip(0) / (1 - share)
        seen = np.exp(-FADING_NEPERS * beyond * is_hidden)
        return np.asarray(seen / math.sqrt(self._power @ np.square(seen).mean(axis=1)))


class OwnChannels(SyntheticSource):
    """A user's channels. Each trial has a seed of its own, and ends with the draw's last slot."""

    draw: Callable[[Generator], Any]

    def start(self) -> None:
        super().start()
        self._forget("_channels")

    def process(self, slot: int) -> Made:
        channel = self._channels[max(slot - self.hold_slots, -len(self._channels))]
        return self._in_noise(slot, self._jitter(slot)[0] * channel[None], {})

    def hints(self) -> Tables:
        return {"estimator": self._for_echoes()["estimator"]}

    @cached_property
    def _channels(self) -> Complex:
        h = as_channels(self.draw(self.context.rng(0, "draw")))
        if h.shape[1:] != (shape := (self.array.built.elements, self.snapshots)):
            raise InputError(
                f"Scenario.draw gave {h.shape[1]} elements × {h.shape[2]} tones, and not "
                f"{shape[0]} × {shape[1]}; check Scenario.elements, and the order of the axes"
            )
        if 1 < len(h) < self.hold_slots:
            raise InputError(
                f"Scenario.draw gave {len(h)} slots, and Scenario.looks needs {self.hold_slots}"
            )
        return (h * math.sqrt(h.size / energy(h))).astype(np.complex64)


def as_channels(drawn: Any) -> Complex:
    """What `Scenario.draw` gave, as slots × elements × tones."""
    h = np.asarray(drawn)
    if h.dtype.kind not in "iufc" or h.ndim not in (2, 3) or not 0 < energy(h + 0j) < math.inf:
        raise InputError(
            "Scenario.draw must give finite numbers that are not all zero, as elements × tones or "
            f"slots × elements × tones; it gave {h.dtype} of shape {h.shape}"
        )
    return h.astype(complex).reshape(-1, *h.shape[-2:])


class DropByTrial(ChannelFile):
    """Each trial has a seed of its own, which chooses the drop."""

    def _drop_and_step(self, slot: int) -> tuple[int, int]:
        return divmod(
            self.context.run.seed % (self._file.drops * self._file.steps), self._file.steps
        )


class OneTone(DropByTrial):
    """The middle tone of each drop, carrying unknown symbols."""

    def _slot(self, slot: int) -> Made | Skip:
        if (tones := self._file.channel(*self._drop_and_step(slot))) is None:
            return Skip(slot=slot)
        rng, h = self.context.rng(slot, "noise"), tones[:, [tones.shape[1] // 2]]
        channel = h * math.sqrt(len(h) / energy(h)) @ symbols(rng, np.zeros(1), 64)
        samples = with_noise(
            rng, self.array.built, channel.astype(np.complex64), 10 ** (-self.snr_db / 10)
        )
        slots = range(slot, slot + 1)
        truth = Batch(Reference, slots, name="truth", channel=channel)
        return Batch(Snapshots, slots, samples=samples), truth

    def check(self, upstream: Facts) -> Facts:
        return {"elements": super().check(upstream)["elements"], "truth": True, "tones": False}


class CuiAndDai(SyntheticSource):
    """The benchmark of Cui and Dai (2022). Its 32 looks of 4 chains share a phase, so they are one.

    Six paths with Gaussian gains lie at one range, from 30° to 150°. The weights are ±1/16, noise
    is added to each chain, and every tone has the carrier's wavelength.
    """

    range_m: float

    def process(self, slot: int) -> tuple[Snapshots, Reference]:
        array, rng = self.array.built, self.context.rng(slot, "scene")
        noise = 10 ** (-self.snr_db / 10)
        assert self.offsets is not None
        angle_deg = np.degrees(np.arccos(rng.uniform(-math.sqrt(0.75), math.sqrt(0.75), 6)))
        gains = gaussian(rng, 6, 1) / math.sqrt(6)
        delayed = np.exp(-2j * np.pi * self.offsets * self.range_m / array.speed_m_s)
        channel = array.steering(angle_deg, self.range_m) @ gains * delayed
        weights = rng.choice([-1 + 0j, 1], (array.elements, 128)) / 16
        samples = weights.T @ channel + math.sqrt(noise) * gaussian(rng, 128, self.snapshots)
        range_m, power = np.full(6, self.range_m), np.abs(gains[:, 0]) ** 2
        paths = Scene(angle_deg, range_m, power, delay_s=range_m / array.speed_m_s)
        return (
            Snapshots(slot=slot, samples=samples, weights=weights, offset_hz=self.offsets),
            Reference(
                slot=slot, name="truth", channel=channel, noise_power=noise, **paths._asdict()
            ),
        )

    def check(self, upstream: Facts) -> Facts:
        return {
            "elements": self.array.built.elements,
            "truth": True,
            "combined": True,
            "chains": 128,
        }
