"""The channel reconstructor."""

from functools import cached_property
from typing import Any

import numpy as np
from pydantic import Field

from nfrx.batch import Batch
from nfrx.blocks.facts import Facts, column_spacing
from nfrx.blocks.geometry import ArraySettings
from nfrx.channel.blend import Blend, RawLook
from nfrx.channel.reconstruction import (
    Estimate,
    PathMethod,
    PathStack,
    Reconstructor,
    StreamMethod,
)
from nfrx.messages import Channel, Combined, Paths
from nfrx.model.bands import is_wide
from nfrx.numeric import Complex, Real, ratio_db
from nfrx.stream.block import Block


class ChannelReconstructor(Block):
    """Ĥ at every element, from the combined samples and the fitted paths."""

    array: ArraySettings
    method: StreamMethod = Field(
        "ls",
        description="lmmse suits low SNR and few chains; wiener uses no paths; auto blends those "
        "two by the errors that they expect",
    )

    def process(self, combined: Batch[Combined], paths: Batch[Paths]) -> Batch[Channel]:
        y, weights = combined.samples, combined.weights
        offset_hz, rate_hz = column_spacing(combined, self.context)
        channel, residual_db, of_symbols = self._of_paths(paths, y, weights, offset_hz, rate_hz)
        of_paths = paths.path_error or [None] * len(y)
        errors = [x if x is None else x + own for x, own in zip(of_paths, of_symbols, strict=True)]
        if self.method in ("wiener", "auto") and self.replicas == 1:
            has_pilots = self.method == "wiener" or paths.gain is not None
            for index, slot in enumerate(combined.slots):
                look = RawLook(slot, y[index], weights[index], offset_hz if has_pilots else None)
                if self.method == "wiener":
                    best = self._blend.filtered(look)
                elif (error := errors[index]) is not None:
                    own = Estimate(channel[index], residual_db[index], error)
                    best = self._blend(look, own, error - of_symbols[index])
                else:  # this method does not say how good its paths are
                    continue
                channel[index], residual_db[index], errors[index] = best
        expected_db = [None if error is None else ratio_db(error, 1.0) for error in errors]
        figures = {"residual_db": residual_db, "expected_nmse_db": expected_db}
        return Batch(
            Channel, combined.slots, channel=channel, user=self.context.facts.get("user"), **figures
        )

    def _of_paths(
        self,
        paths: Batch[Paths],
        y: Complex,
        weights: Complex,
        offset_hz: Real | None,
        rate_hz: float | None,
    ) -> tuple[Complex, list[float], list[float]]:
        """Each slot's `Estimate`, field by field. Plain paths are rebuilt as one stack."""
        is_uncorrelated = paths.source_covariance is None and paths.gain is None
        is_narrow = not is_wide(self.array.built, offset_hz, rate_hz)
        has_more = any(paths.weak_paths or ()) or any(paths.drawn or ())
        has_its_own = paths.channel is not None or paths.basis is not None
        if is_uncorrelated and is_narrow and not (has_more or has_its_own):
            stack = PathStack.of_uncorrelated(paths)
            channel, left, total, errors = self._reconstruct.narrow(stack, y, weights)
            return channel, list(map(ratio_db, left, total)), errors
        each = zip(paths, y, weights, strict=True)
        rebuilt = (self._reconstruct(*slot, offset_hz, rate_hz) for slot in each)
        channels, residuals_db, of_symbols = zip(*rebuilt, strict=True)
        return np.array(channels), list(residuals_db), list(of_symbols)

    @classmethod
    def for_measured_data(cls, given: dict[str, Any]) -> dict[str, Any]:
        return {"method": "auto"}

    def keeps_state(self, upstream: Facts) -> bool:
        """Unless it was asked for, "auto" gives way to replicas, and is then LMMSE."""
        is_asked_for = "method" in self.model_fields_set
        return self.method == "wiener" or (self.method == "auto" and is_asked_for)

    def start(self) -> None:
        self._forget("_blend")

    @cached_property
    def _reconstruct(self) -> Reconstructor:
        method: PathMethod = "ls" if self.method == "ls" else "lmmse"
        return Reconstructor(self.array.built, method)

    @cached_property
    def _blend(self) -> Blend:
        return Blend(self.array.built, not self.context.facts.get("shared_phase"))
