"""Replicas: copies of a block with no state, which take the slots in turn."""

from dataclasses import replace

from nfrx.stream.block import Block
from nfrx.stream.graphs.edge import Edge

MARK = "#"


def copies(name: str, block: Block) -> list[str]:
    """The names under which a block runs: its own, or else NAME#1, NAME#2 and so on."""
    count = block.replicas
    return [name] if count == 1 else [f"{name}{MARK}{n}" for n in range(1, count + 1)]


def origin(name: str, block: Block) -> str:
    """The name in the graph of a block that runs under this one."""
    return name.rpartition(MARK)[0] if block.replicas > 1 else name


def replicated(edges: list[Edge], blocks: dict[str, Block]) -> list[Edge]:
    """Each edge, from every copy of its sender to every copy of its receiver."""
    return [
        replace(
            edge,
            sender=sender,
            receiver=receiver,
            sender_index=sender_index,
            senders=len(senders),
            receiver_index=receiver_index,
            receivers=len(receivers),
        )
        for edge in edges
        for senders in [copies(edge.sender, blocks[edge.sender])]
        for receivers in [copies(edge.receiver, blocks[edge.receiver])]
        for sender_index, sender in enumerate(senders)
        for receiver_index, receiver in enumerate(receivers)
    ]
