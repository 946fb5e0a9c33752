"""The NMSE meter."""

import time
from operator import itemgetter

from pydantic import Field

from nfrx.accuracy.metrics import nmse_db
from nfrx.batch import Batch
from nfrx.messages import Channel, Paths, Reference, Report, each_slots_records, path_records
from nfrx.stream.block import Block


class NmseMeter(Block):
    """One report a slot: Ĥ against the reference, and the paths behind it."""

    label: str | None = Field(None, description="the report's `estimator`; unset is the method")

    def process(
        self, channel: Batch[Channel], paths: Batch[Paths], reference: Batch[Reference]
    ) -> Batch[Report]:
        count, truth, interval_s = len(channel), reference.channel, reference.slot_interval_s
        true_paths = None
        if reference.angle_deg is not None:
            unsorted = each_slots_records(reference.columns, count, interval_s)
            true_paths = [sorted(records, key=itemgetter("angle_deg")) for records in unsorted]
        doubts = zip(reference.doubts or [None] * count, paths.doubts, strict=True)
        weak, now = paths.weak_paths or [None] * count, time.time()
        return Batch(
            Report,
            channel.slots,
            estimator=self.label or paths.method,
            nmse_db=None if truth is None else list(map(nmse_db, channel.channel, truth)),
            expected_nmse_db=channel.expected_nmse_db,
            reference=reference.name,
            residual_db=channel.residual_db,
            holdout_db=paths.holdout_db,
            noise_power=paths.noise_power,
            looks=paths.looks,
            doubts=[[*(of_source or ()), *of_fit] for of_source, of_fit in doubts],
            paths=each_slots_records(paths.columns, count, interval_s),
            weak_paths=[path_records(fit, interval_s) if fit else [] for fit in weak],
            latency_s=[now - (began or now) for began in channel.time or [now] * count],
            true_paths=true_paths,
            changed=self.context.changed and [self.context.changed, *[None] * (count - 1)],
        )
