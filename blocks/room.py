"""The source that emulates a user who walks through a room."""

from typing import Self

import numpy as np
from pydantic import Field, NonNegativeFloat, PositiveFloat

from nfrx.blocks.facts import Facts
from nfrx.blocks.sampled import Made, SyntheticSource
from nfrx.errors import InputError
from nfrx.model.room import MARGIN, Room
from nfrx.model.scene import Scene, channel_of
from nfrx.numeric import Complex
from nfrx.stream.block import Tables

TONE_SPACING_HZ = 100e6 / 64


class RoomSource(SyntheticSource):
    """A source whose users are in a box-shaped room."""

    room_m: tuple[PositiveFloat, PositiveFloat, PositiveFloat] = Field(
        (10.0, 8.0, 3.0), description="[width, depth, height]; the array is on the wall y = 0"
    )

    def check(self, upstream: Facts) -> Facts:
        aperture_m, nearest_m = self.array.built.aperture_m, MARGIN * self.room_m[1]
        if aperture_m > nearest_m or max(self.room_m) > 1e6:
            raise InputError(
                f"an array {aperture_m:.3g} m across needs a room at least "
                f"{aperture_m / MARGIN:.3g} m deep, and with no side past 1,000 km; set "
                "source.room_m=[width,depth,height] in metres"
            )
        return super().check(upstream)


class RoomEmulator(RoomSource):
    """One transmitter's known pilots, direct and by 18 echoes from walls, floor and ceiling."""

    changeable = *SyntheticSource.changeable, "speed_m_s"

    speed_m_s: NonNegativeFloat = Field(1.5, le=1e4, description="of the user; 1.5 is a walk")
    slot_interval_s: PositiveFloat = Field(0.5e-3, description="from one slot's start to the next")

    _ahead_m: float = 0.0  # of where this speed would have taken the user from the start

    def take_over(self, earlier: Self, slot: int) -> None:
        lead_m = (earlier.speed_m_s - self.speed_m_s) * self.slot_interval_s * slot
        self._ahead_m = earlier._ahead_m + lead_m

    def process(self, slots: range) -> Made:
        scenes, signals = zip(*map(self._drawn, slots), strict=True)
        scene = Scene.stacked(scenes)
        channels = channel_of(self.array.built, scene, np.array(signals), offset_hz=self.offsets)
        return self._in_noise(slots.start, channels, scene._asdict())

    def _drawn(self, slot: int) -> tuple[Scene, Complex]:
        """A slot's paths, and what each carries on the tones."""
        step_m = self.speed_m_s * self.slot_interval_s
        room = Room(
            self.array.built, np.array(self.room_m), step_m, self.context.run.seed, self._ahead_m
        )
        (scene, phasors), (jitter, late_s) = (
            room.at(slot - slot % self.hold_slots),
            self._jitter(slot),
        )
        assert scene.delay_s is not None
        assert self.offsets is not None
        ramps = np.exp(-2j * np.pi * np.outer(scene.delay_s, self.offsets))
        return scene._replace(delay_s=scene.delay_s + late_s), phasors[:, None] * ramps * jitter

    def hints(self) -> Tables:
        tones = super().hints() or {"self": {"tone_spacing_hz": TONE_SPACING_HZ}}
        return tones | self._for_echoes()

    def check(self, upstream: Facts) -> Facts:
        if self.sample_rate_hz is not None:
            raise InputError("the room carries pilots on tones; unset source.sample_rate_hz")
        return super().check(upstream)
