"""The sink that hands the combiner's weights to real phase shifters."""

from functools import cached_property

import zmq
from pydantic import Field

from nfrx.messages import Weights
from nfrx.stream.block import Block
from nfrx.stream.sockets.network import Socket
from nfrx.stream.sockets.wire import encode


class WeightsPublisher(Block):
    """Publishes each slot's W as a `weights` frame. A slow subscriber misses some."""

    endpoint: str = Field(description="where its PUB socket listens")

    def start(self) -> None:
        bound = self.context.network.listen(self._socket, self.endpoint)
        self.context.say(f"publishing weights at {bound}")

    def process(self, weights: Weights) -> None:
        self._socket.send(encode(weights))

    @cached_property
    def _socket(self) -> Socket:
        return self.context.network.socket(zmq.PUB, sndhwm=256, linger=500)
