"""The channel reconstructor."""

from functools import cached_property
from typing import Any

from pydantic import Field

from nfrx.blocks.facts import Facts
from nfrx.blocks.geometry import ArraySettings
from nfrx.messages import Channel, Combined, Paths
from nfrx.reconstruction import DenseFallback, Reconstructor, StreamMethod
from nfrx.records import unchecked
from nfrx.stream.block import Block


class ChannelReconstructor(Block):
    """Ĥ at every element, from the combined samples and the fitted paths."""

    array: ArraySettings
    method: StreamMethod = Field(
        "ls",
        description="lmmse suits low SNR and few chains; wiener uses no paths; auto takes "
        "whichever of those two has been predicting better",
    )

    def process(self, combined: Combined, paths: Paths) -> Channel:
        facts, result = self.context.facts, None
        offset_hz = facts.get("offset_hz") if combined.offset_hz is None else combined.offset_hz
        seen = paths, combined.samples, combined.weights, offset_hz
        if self.method in ("wiener", "auto") and self.replicas == 1:
            result = self._fallback(combined.slot, *seen)
        channel, residual_db = result or self._reconstruct(
            *seen, combined.sample_rate_hz or facts.get("sample_rate_hz")
        )
        return unchecked(Channel, slot=combined.slot, channel=channel, residual_db=residual_db)

    @classmethod
    def for_measured_data(cls, given: dict[str, Any]) -> dict[str, Any]:
        return {"method": "auto"}

    def keeps_state(self, upstream: Facts) -> bool:
        """Unless it was asked for, "auto" gives way to replicas, and is then LMMSE."""
        return self.method == "wiener" or (
            self.method == "auto" and "method" in self.model_fields_set
        )

    def start(self) -> None:
        self.__dict__.pop("_fallback", None)  # each run begins with no past
        Reconstructor.compile(bool(self.context.facts.get("pilots")))

    @cached_property
    def _reconstruct(self) -> Reconstructor:
        return Reconstructor(self.array.built, "ls" if self.method == "ls" else "lmmse")

    @cached_property
    def _fallback(self) -> DenseFallback:
        return DenseFallback(self.array.built, always=self.method == "wiener")
