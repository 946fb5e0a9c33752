"""The sink that saves Ĥ."""

from functools import cached_property
from pathlib import Path

import numpy as np
from pydantic import Field

from nfrx.captures.writers.growing import StackWriter
from nfrx.messages import Channel
from nfrx.stream.block import Block


class ChannelSink(Block):
    """Saves Ĥ as one .npy stack of complex64, reported slots × M × N."""

    path: Path = Field(description="the .npy file")

    def start(self) -> None:
        self.context.claim(self.path)

    def process(self, channel: Channel) -> None:
        self._writer.append(channel.channel.astype(np.complex64))

    def stop(self) -> None:
        self._writer.close()

    @cached_property
    def _writer(self) -> StackWriter:
        return StackWriter(self.path.expanduser())
