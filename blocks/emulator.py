"""The channel emulator."""

import math
from collections.abc import Iterator
from functools import cached_property
from itertools import groupby
from typing import Annotated, Literal, Self

import numpy as np
from numpy.random import Generator
from pydantic import Field, NonNegativeFloat

from nfrx.blocks.facts import Facts
from nfrx.blocks.geometry import RegionSettings
from nfrx.blocks.sampled import Made, SyntheticSource
from nfrx.errors import InputError
from nfrx.limits import MAX_CHAINS
from nfrx.model.array import WaveModel
from nfrx.model.bands import narrow_below_hz
from nfrx.model.region import Region
from nfrx.model.scene import (
    MovingScene,
    Pilots,
    Scene,
    channel_of,
    draw_scene,
    path_powers,
    symbols,
)
from nfrx.numeric import Complex, Real
from nfrx.stream.block import Tables


class ChannelEmulator(SyntheticSource):
    """Paths of total power 1 in Gaussian noise; on tones, one transmitter's echoes with delays."""

    changeable = *SyntheticSource.changeable, "paths", "path_power_db", "drift_deg"

    region: RegionSettings
    paths: int = Field(3, ge=0, le=MAX_CHAINS, description="how many")
    path_power_db: list[Annotated[float, Field(ge=-200, le=200)]] | None = Field(
        None, description="relative, one for each path; unset is equal"
    )
    correlation: float = Field(0.0, ge=0, le=1, description="between paths; 1 is coherent echoes")
    pilots: Pilots = Field("gaussian", description="the paths' symbols")
    model: WaveModel = Field("exact", description="spherical waves, or the Fresnel chirp")
    max_delay_s: NonNegativeFloat | None = Field(
        None, description="of an echo, on tones; unset is a quarter of what they can tell apart"
    )
    scene: Literal["independent", "moving"] = Field(
        "independent", description="new paths in every slot, or paths that drift"
    )
    drift_deg: float = Field(0.02, ge=0, le=180, description="a slot, in a moving scene")
    lifetime_slots: int | None = Field(
        None, ge=1, lt=2**50, description="turns on births and deaths, in a moving scene"
    )

    _ahead_deg: float = 0.0  # of where this drift would have taken the paths from the start

    def take_over(self, earlier: Self, slot: int) -> None:
        lead_deg = (earlier.drift_deg - self.drift_deg) * (slot // self.hold_slots)
        self._ahead_deg = earlier._ahead_deg + lead_deg

    def process(self, slots: range) -> Iterator[Made]:
        first = slots.start
        for _, alike in groupby(map(self._drawn, slots), lambda drawn: len(drawn[1])):
            scenes, signals = zip(*alike, strict=True)
            scene = Scene.stacked(scenes)
            yield self._in_noise(first, self._channels(scene, np.array(signals)), scene._asdict())
            first += len(scenes)

    def _drawn(self, slot: int) -> tuple[Scene, Complex]:
        """A slot's paths, and what each carries (d×N)."""
        draw = slot // self.hold_slots
        rng = self.context.rng(draw, "scene")
        scene = self._scene(rng, draw)
        if scene.delay_s is not None and self.offsets is not None:
            jitter, late_s = self._jitter(slot)
            tones_hz = self.array.built.carrier_hz + self.offsets
            signals = jitter * np.exp(-2j * np.pi * np.outer(scene.delay_s, tones_hz))
            return scene._replace(delay_s=scene.delay_s + late_s), signals
        phases = math.tau * rng.random(len(scene.power)) if self.correlation else scene.power
        if self.hold_slots > 1:
            rng = self.context.rng(slot, "symbols")
        return scene, symbols(rng, phases, self.snapshots, self.pilots, self.correlation)

    def _scene(self, rng: Generator, draw: int) -> Scene:
        if self.scene == "moving":
            return self._moving.at(draw)
        scene = draw_scene(rng, self.array.built, self._drawn_in, self._power)
        if self._max_delay_s is None:
            return scene
        return scene._replace(delay_s=self._max_delay_s * rng.random(self.paths))

    def _channels(self, scenes: Scene, signals: Complex) -> Complex:
        array, rate_hz = self.array.built, self.sample_rate_hz
        if rate_hz is None or rate_hz <= narrow_below_hz(array):
            return channel_of(array, scenes, signals, self.model, self.offsets)
        bins_hz = np.fft.fftfreq(self.snapshots, 1 / rate_hz)
        return np.fft.ifft(channel_of(array, scenes, np.fft.fft(signals), self.model, bins_hz))

    def hints(self) -> Tables:
        known = self.paths > 0 and self.lifetime_slots is None
        region = {key: span for key, span in vars(self._region).items() if span}
        estimator = {"paths": self.paths if known else "auto"}
        phase = {} if self.timing_jitter_s is None else {"phase": "free"}
        return super().hints() | {"estimator": estimator | phase, "region": region}

    def check(self, upstream: Facts) -> Facts:
        if self.scene != "moving":
            cause = "needs a moving scene; add --set source.scene=moving"
            self._refuse({"drift_deg", "lifetime_slots"}, cause)
        if self.offsets is None:
            self._refuse({"max_delay_s"}, "needs tones; set source.tone_spacing_hz")
        else:
            cause = "is for unknown symbols, and tones carry known ones; unset it"
            self._refuse({"correlation", "pilots"}, cause)
        path_powers(self.paths, self.path_power_db)
        return super().check(upstream)

    def _refuse(self, settings: set[str], cause: str) -> None:
        if idle := self.model_fields_set & settings:
            raise InputError(f"source.{min(idle)} {cause}")

    @cached_property
    def _region(self) -> Region:
        region = self.region.within(Region.of_paper(self.array.built))
        region.bounds(self.array.built)
        return region

    @property
    def _drawn_in(self) -> Region:
        """Studies override this, to draw the paths in a part of the region that is searched."""
        return self._region

    @cached_property
    def _power(self) -> Real:
        return path_powers(self.paths, self.path_power_db)

    @cached_property
    def _max_delay_s(self) -> float | None:
        if self.offsets is None or self.max_delay_s is not None:
            return self.max_delay_s
        return float(len(self.offsets) - 1) / 4 / (float(np.ptp(self.offsets)) or 1.0)

    @property
    def _moving(self) -> MovingScene:
        seed, lives = self.context.run.seed, self.lifetime_slots
        return MovingScene(
            self.array.built,
            self._drawn_in,
            self._power,
            seed,
            self.drift_deg,
            lives,
            self._max_delay_s,
            self._ahead_deg,
        )
