"""The channel reconstructor."""

from functools import cached_property
from typing import Any

from pydantic import Field

from nfrx.blocks.geometry import ArraySettings
from nfrx.messages import Channel, Combined, Paths
from nfrx.reconstruction import Method, Reconstructor
from nfrx.records import unchecked
from nfrx.stream.block import Block


class ChannelReconstructor(Block):
    """Ĥ at every element, from the fitted paths and the combined samples."""

    array: ArraySettings
    method: Method = Field(
        "ls", description="least squares, or LMMSE, which low SNR and few chains need"
    )

    def process(self, combined: Combined, paths: Paths) -> Channel:
        facts = self.context.facts
        channel, residual_db = self._reconstruct(
            paths,
            combined.samples,
            combined.weights,
            facts.get("offset_hz") if combined.offset_hz is None else combined.offset_hz,
            combined.sample_rate_hz or facts.get("sample_rate_hz"),
        )
        return unchecked(Channel, slot=combined.slot, channel=channel, residual_db=residual_db)

    @classmethod
    def for_measured_data(cls, given: dict[str, Any]) -> dict[str, Any]:
        return {"method": "lmmse"}

    def start(self) -> None:
        Reconstructor.compile(bool(self.context.facts.get("pilots")))

    @cached_property
    def _reconstruct(self) -> Reconstructor:
        return Reconstructor(self.array.built, self.method)
