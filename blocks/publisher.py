"""The sink that hands any messages to other programs."""

from functools import cached_property

import zmq
from pydantic import Field

from nfrx.messages import Message
from nfrx.stream.block import Block
from nfrx.stream.sockets.network import Socket
from nfrx.stream.sockets.wire import encode


class OutputPublisher(Block):
    """Publishes each message of its edges as a frame. A slow subscriber misses some."""

    endpoint: str = Field(description="where its PUB socket listens")

    def start(self) -> None:
        bound = self.context.network.listen(self._socket, self.endpoint)
        self.context.say(f"publishing outputs at {bound}")

    def process(self, messages: dict[str, Message]) -> None:
        for message in messages.values():
            self._socket.send(encode(message))

    @cached_property
    def _socket(self) -> Socket:
        return self.context.network.socket(zmq.PUB, sndhwm=256, linger=500)
