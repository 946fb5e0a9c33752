"""The channel reconstructor."""

from functools import cached_property

from pydantic import Field

from nfrx.blocks.geometry import ArraySettings
from nfrx.messages import Channel, Combined, Paths
from nfrx.reconstruction import Method, Reconstructor
from nfrx.stream.block import Block


class ChannelReconstructor(Block):
    """Ĥ at every element, from the fitted paths and the combined samples."""

    array: ArraySettings
    method: Method = Field("ls", description="least squares, or LMMSE, which is better at low SNR")

    def start(self) -> None:
        Reconstructor.compile()

    def process(self, combined: Combined, paths: Paths) -> Channel:
        channel, residual_db = self._reconstruct(paths, combined.samples, combined.weights)
        return Channel(slot=combined.slot, channel=channel, residual_db=residual_db)

    @cached_property
    def _reconstruct(self) -> Reconstructor:
        return Reconstructor(self.array.built, self.method)
