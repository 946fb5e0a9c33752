"""The NMSE meter."""

import math
import time
from functools import cached_property
from operator import itemgetter
from typing import Any

import numpy as np
from pydantic import Field

from nfrx.accuracy.metrics import aligned, common_turn, nmse_db
from nfrx.batch import Batch
from nfrx.blocks.geometry import ArraySettings
from nfrx.messages import Beams, Channel, Paths, Reference, Report, each_slots_records, path_records
from nfrx.numeric import Complex, Real
from nfrx.rules import rules_in_force
from nfrx.stream.block import Block
from nfrx.uplink.locator import Locator


class NmseMeter(Block):
    """One report a slot: Ĥ against the reference, and the paths behind it."""

    label: str | None = Field(None, description="the report's `estimator`; unset is the method")
    locate: bool = Field(
        False, description="follow the user's position, if the paths are one user's"
    )
    rates: bool = Field(False, description="take a precoder's beams too, and report their rates")

    def unused_inputs(self) -> set[str]:
        return set() if self.rates else {"beams"}

    def process(
        self,
        channel: Batch[Channel],
        paths: Batch[Paths],
        reference: Batch[Reference],
        beams: Batch[Beams] | None = None,
    ) -> Batch[Report]:
        count, truth, interval_s = len(channel), reference.channel, reference.slot_interval_s
        true_paths, estimate, true_columns = None, channel.channel, reference.columns
        if truth is not None and reference.user is not None:
            true_columns = true_columns | _delays_as_seen(reference, estimate)
            estimate = [aligned(*pair) for pair in zip(estimate, truth, strict=True)]
        if reference.angle_deg is not None:
            unsorted = each_slots_records(true_columns, count, interval_s)
            true_paths = [sorted(records, key=itemgetter("angle_deg")) for records in unsorted]
        doubts = zip(reference.doubts or [None] * count, paths.doubts, strict=True)
        weak, now = paths.weak_paths or [None] * count, time.time()
        return Batch(
            Report,
            channel.slots,
            estimator=self.label or paths.method,
            nmse_db=None if truth is None else list(map(nmse_db, estimate, truth)),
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
            user=reference.user,
            position=[self._locator(fit.slot, fit) for fit in paths] if self._locates else None,
            **_rates(beams, reference.user),
        )

    def start(self) -> None:
        self._forget("_locator")

    @property
    def _locates(self) -> bool:
        """A replica sees only some of the slots, and so cannot follow a user."""
        return self.locate and self.replicas == 1

    @cached_property
    def _locator(self) -> Locator:
        array = ArraySettings.parse("array", self.context.tables["array"]).built
        return Locator(array, self.context.facts.get("slot_interval_s"), rules_in_force())


def _delays_as_seen(reference: Batch[Reference], estimate: Complex) -> dict[str, Real]:
    """A user's true delays, counted from the time zero that the receiver has found for itself."""
    if reference.delay_s is None or reference.offset_hz is None:
        return {}
    slopes_rad = [common_turn(*pair)[0] for pair in zip(estimate, reference.channel, strict=True)]
    step_hz = reference.offset_hz[1] - reference.offset_hz[0]
    return {"delay_s": reference.delay_s + np.array(slopes_rad)[:, None] / (math.tau * step_hz)}


def _rates(beams: Batch[Beams] | None, user: str | None) -> dict[str, Any]:
    if beams is None or beams.rate_bps_hz is None:
        return {}
    column = beams.users.index(user)
    return {key: getattr(beams, key)[:, column] for key in ("rate_bps_hz", "ideal_rate_bps_hz")}
