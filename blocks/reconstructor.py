"""The channel reconstructor."""

from functools import cached_property

import numpy as np
from pydantic import Field

from nfrx.blocks.geometry import ArraySettings
from nfrx.messages import Channel, Combined, Paths
from nfrx.model.whitening import Whitener
from nfrx.reconstruction import Method, solve
from nfrx.stream.block import Block


class ChannelReconstructor(Block):
    """Ĥ at every element, from the fitted paths and the combined samples."""

    array: ArraySettings
    method: Method = Field("ls", description="least squares, or LMMSE, which is better at low SNR")

    def process(self, combined: Combined, paths: Paths) -> Channel:
        samples = combined.samples.astype(np.complex128, copy=False)
        whitening = self._whiten(combined.weights, np.vecdot(samples, samples).tolist())
        steering = self.array.built.response(np.cos(np.radians(paths.angle_deg)), 1 / paths.range_m)
        channel, residual_db = solve(steering, paths, samples, whitening, self.method)
        return Channel(slot=combined.slot, channel=channel, residual_db=residual_db)

    @cached_property
    def _whiten(self) -> Whitener:
        return Whitener(self.array.built)
