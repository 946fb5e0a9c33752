"""An edge: one output of a block, joined to one input of another."""

from dataclasses import dataclass

_FROM = ":"


@dataclass(frozen=True)
class Edge:
    sender: str
    output: str
    receiver: str
    input: str
    lag: int = 0
    endpoint: str | None = None  # where the receiver listens, if the user named a place
    server_key: str | None = None
    lossless: bool = False  # it carries even the slots that its source sheds
    # Where a block has replicas, an edge joins one of the senders to one of the receivers.
    sender_index: int = 0
    senders: int = 1
    receiver_index: int = 0
    receivers: int = 1

    def __str__(self) -> str:
        return f"{self.sender}.{self.output} -> {self.receiver}.{self.input}"


def among_many(port: str, sender: str) -> str:
    """The input of one edge, where a port takes many."""
    return f"{port}{_FROM}{sender}"


def port_and_sender(input: str) -> tuple[str, str]:
    """The sender is empty unless the port takes many."""
    port, _, sender = input.partition(_FROM)
    return port, sender
