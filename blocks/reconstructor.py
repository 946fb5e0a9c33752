"""The channel reconstructor."""

from functools import cached_property
from typing import Any

import numpy as np
from pydantic import Field

from nfrx.accuracy.metrics import ratio_db
from nfrx.batch import Batch
from nfrx.blocks.facts import Facts, column_spacing
from nfrx.blocks.geometry import ArraySettings
from nfrx.channel.fallback import DenseFallback
from nfrx.channel.reconstruction import (
    PathMethod,
    PathStack,
    Reconstructor,
    StreamMethod,
)
from nfrx.messages import Channel, Combined, Paths
from nfrx.model.bands import is_wide
from nfrx.numeric import Complex, Real
from nfrx.stream.block import Block


class ChannelReconstructor(Block):
    """Ĥ at every element, from the combined samples and the fitted paths."""

    array: ArraySettings
    method: StreamMethod = Field(
        "ls",
        description="lmmse suits low SNR and few chains; wiener uses no paths; auto takes "
        "whichever of those two has been predicting better",
    )

    def process(self, combined: Batch[Combined], paths: Batch[Paths]) -> Batch[Channel]:
        y, weights = combined.samples, combined.weights
        offset_hz, rate_hz = column_spacing(combined, self.context)
        channel, residual_db = self._of_paths(paths, y, weights, offset_hz, rate_hz)
        if self.method in ("wiener", "auto") and self.replicas == 1:
            holdouts_db, has_gains = paths.holdout_db or [None] * len(y), paths.gain is not None
            for index, look in enumerate(zip(combined.slots, y, weights, strict=True)):
                of_fit = holdouts_db[index], paths.looks[index], residual_db[index]
                if filtered := self._fallback(*look, *of_fit, offset_hz, has_gains):
                    channel[index], residual_db[index] = filtered
        return Batch(Channel, combined.slots, channel=channel, residual_db=residual_db)

    def _of_paths(
        self,
        paths: Batch[Paths],
        y: Complex,
        weights: Complex,
        offset_hz: Real | None,
        rate_hz: float | None,
    ) -> tuple[Complex, list[float]]:
        """Uncorrelated paths in a narrow band are rebuilt as one stack, and others in turn."""
        is_uncorrelated = paths.source_covariance is None and paths.gain is None
        is_narrow = not is_wide(self.array.built, offset_hz, rate_hz)
        if is_uncorrelated and is_narrow and not any(paths.weak_paths or ()):
            stack = PathStack.of_uncorrelated(paths)
            channel, left, total = self._reconstruct.narrow(stack, y, weights)
            return channel, list(map(ratio_db, left, total))
        each = zip(paths, y, weights, strict=True)
        rebuilt = [self._reconstruct(*slot, offset_hz, rate_hz) for slot in each]
        return np.array([channel for channel, _ in rebuilt]), [left for _, left in rebuilt]

    @classmethod
    def for_measured_data(cls, given: dict[str, Any]) -> dict[str, Any]:
        return {"method": "auto"}

    def keeps_state(self, upstream: Facts) -> bool:
        """Unless it was asked for, "auto" gives way to replicas, and is then LMMSE."""
        is_asked_for = "method" in self.model_fields_set
        return self.method == "wiener" or (self.method == "auto" and is_asked_for)

    def start(self) -> None:
        self._forget("_fallback")

    @cached_property
    def _reconstruct(self) -> Reconstructor:
        method: PathMethod = "ls" if self.method == "ls" else "lmmse"
        return Reconstructor(self.array.built, method, adds_flaws=self.method == "auto")

    @cached_property
    def _fallback(self) -> DenseFallback:
        return DenseFallback(self.array.built, always=self.method == "wiener")
