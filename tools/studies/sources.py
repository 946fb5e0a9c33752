"""Sources that only studies need."""

import math

import numpy as np
from numpy.random import Generator

from nfrx.batch import Batch
from nfrx.blocks.channels import ChannelFile
from nfrx.blocks.emulator import ChannelEmulator
from nfrx.blocks.facts import Facts
from nfrx.blocks.sampled import Made, SyntheticSource
from nfrx.envelope import Skip
from nfrx.messages import Reference, Snapshots
from nfrx.model.scene import Scene, gaussian, symbols, with_noise
from nfrx.numeric import energy

SETTLING_SLOTS = 20


class LateBirth(ChannelEmulator):
    """Its last path is born once the receiver has settled."""

    def _scene(self, rng: Generator, draw: int) -> Scene:
        scene = super()._scene(rng, draw)
        return scene if draw >= SETTLING_SLOTS else Scene(*(part[:-1] for part in scene[:3]))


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
        paths = Scene(angle_deg, np.full(6, self.range_m), np.abs(gains[:, 0]) ** 2)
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
