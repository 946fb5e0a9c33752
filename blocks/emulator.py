"""The channel emulator."""

from functools import cached_property
from typing import Annotated, Literal

from pydantic import Field

from nfrx.blocks.geometry import MayBeInfinite, RegionSettings
from nfrx.blocks.sampled import SampleSource
from nfrx.errors import InputError
from nfrx.limits import MAX_CHAINS
from nfrx.messages import Reference, Snapshots
from nfrx.model.array import WaveModel
from nfrx.model.region import Region
from nfrx.model.scene import MovingScene, Pilots, draw_scene, observe, path_powers
from nfrx.numeric import Real
from nfrx.stream.block import Facts, Tables


class ChannelEmulator(SampleSource):
    """Paths of total power 1 in Gaussian noise. The truth leaves on its own edge."""

    region: RegionSettings
    snr_db: MayBeInfinite = Field(10.0, ge=-100, description="at each element; inf is no noise")
    paths: int = Field(3, ge=0, le=MAX_CHAINS, description="how many")
    path_power_db: list[Annotated[float, Field(ge=-200, le=200)]] | None = Field(
        None, description="relative, one for each path; unset is equal"
    )
    correlation: float = Field(0.0, ge=0, le=1, description="between paths; 1 is coherent echoes")
    pilots: Pilots = Field("gaussian", description="the paths' symbols")
    model: WaveModel = Field("exact", description="spherical waves, or the Fresnel chirp")
    scene: Literal["independent", "moving"] = Field(
        "independent", description="new paths in every slot, or paths that drift"
    )
    drift_deg: float = Field(0.02, ge=0, le=180, description="a slot, in a moving scene")
    lifetime_slots: int | None = Field(
        None, ge=1, lt=2**50, description="turns on births and deaths, in a moving scene"
    )

    def hints(self) -> Tables:
        known = self.paths > 0 and self.lifetime_slots is None
        return {
            "estimator": {"paths": self.paths if known else "auto"},
            "region": {"angle_deg": self._region.angle_deg, "range_m": self._region.range_m},
        }

    def check(self, upstream: Facts) -> Facts:
        if self.scene != "moving" and (
            idle := self.model_fields_set & {"drift_deg", "lifetime_slots"}
        ):
            raise InputError(
                f"source.{min(idle)} needs a moving scene; add --set source.scene=moving"
            )
        path_powers(self.paths, self.path_power_db)
        array = self.array.built
        if array.noise_covariance is not None and len(array.noise_covariance) != array.elements:
            raise InputError(
                "the emulator needs a noise covariance of the elements, not the chains"
            )
        return super().check(upstream) | {"truth": True}

    def process(self, slot: int) -> tuple[Snapshots, Reference]:
        rng = self.context.rng(slot, "scene")
        moving = self.scene == "moving"
        scene = self._moving.at(slot) if moving else draw_scene(rng, self._region, self._power)
        noise = 10 ** (-self.snr_db / 10)
        channel, samples = observe(
            rng,
            self.array.built,
            scene,
            self.snapshots,
            noise,
            self.pilots,
            self.model,
            self.correlation,
        )
        truth = Reference(
            slot=slot, name="truth", channel=channel, noise_power=noise, **scene._asdict()
        )
        return Snapshots(slot=slot, samples=samples), truth

    @cached_property
    def _region(self) -> Region:
        return self.region.within(Region.of_paper(self.array.built))

    @cached_property
    def _power(self) -> Real:
        return path_powers(self.paths, self.path_power_db)

    @cached_property
    def _moving(self) -> MovingScene:
        seed = self.context.run.seed
        return MovingScene(self._region, self._power, seed, self.drift_deg, self.lifetime_slots)
