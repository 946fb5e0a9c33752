"""The NMSE meter."""

import time
from operator import itemgetter

from pydantic import Field

from nfrx.messages import Channel, Paths, Reference, Report, path_records
from nfrx.metrics import nmse_db
from nfrx.records import unchecked
from nfrx.stream.block import Block


class NmseMeter(Block):
    """One report a slot: Ĥ against the reference, and the paths behind it."""

    label: str | None = Field(None, description="the report's `estimator`; unset is the method")

    def process(self, channel: Channel, paths: Paths, reference: Reference) -> Report:
        true_paths, truth, interval_s = None, reference.channel, reference.slot_interval_s
        if reference.angle_deg is not None:
            true_paths = sorted(path_records(reference, interval_s), key=itemgetter("angle_deg"))
        return unchecked(
            Report,
            slot=channel.slot,
            estimator=self.label or paths.method,
            nmse_db=None if truth is None else nmse_db(channel.channel, truth),
            reference=reference.name,
            residual_db=channel.residual_db,
            holdout_db=paths.holdout_db,
            noise_power=paths.noise_power,
            looks=paths.looks,
            doubts=[*(reference.doubts or ()), *paths.doubts],
            paths=path_records(paths, interval_s),
            weak_paths=[]
            if paths.weak_paths is None
            else path_records(paths.weak_paths, interval_s),
            latency_s=0.0 if channel.time is None else time.time() - channel.time,
            true_paths=true_paths,
        )
