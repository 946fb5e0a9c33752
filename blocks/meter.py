"""The NMSE meter."""

import time

from pydantic import Field

from nfrx.messages import Channel, Paths, Reference, Report, path_records
from nfrx.metrics import nmse_db
from nfrx.stream.block import Block


class NmseMeter(Block):
    """One report a slot: Ĥ against the reference, and the paths behind it."""

    label: str | None = Field(None, description="the report's `estimator`; unset is the method")

    def process(self, channel: Channel, paths: Paths, reference: Reference) -> Report:
        true_paths = None
        if reference.angle_deg is not None:
            true_paths = path_records(
                angle_deg=reference.angle_deg, range_m=reference.range_m, power=reference.power
            )
            true_paths.sort(key=lambda path: path["angle_deg"])
        return Report(
            slot=channel.slot,
            estimator=self.label or paths.method,
            nmse_db=None
            if reference.channel is None
            else nmse_db(channel.channel, reference.channel),
            reference=reference.name,
            residual_db=channel.residual_db,
            noise_power=paths.noise_power,
            paths=path_records(
                angle_deg=paths.angle_deg,
                range_m=paths.range_m,
                power=paths.power,
                angle_std_deg=paths.angle_std_deg,
                range_std_m=paths.range_std_m,
                id=paths.id,
            ),
            latency_s=0.0 if channel.time is None else time.time() - channel.time,
            true_paths=true_paths,
        )
