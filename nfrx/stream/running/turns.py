"""Slots on their way to replicas and back. Replica i of n has the slots i, i + n and so on."""

import heapq

from nfrx.stream.envelope import END, Message, Skip
from nfrx.stream.running.node import Tap


class Turn:
    """A tap that lets one replica's slots through, and only word of the others."""

    def __init__(self, tap: Tap, turn: int, turns: int) -> None:
        self._tap, self._turn, self._turns = tap, turn, turns

    def put(self, message: Message) -> None:
        mine = message.slot % self._turns == self._turn or message.slot == END
        self._tap.put(message if mine else Skip(slot=message.slot))


class Merge:
    """Puts the outputs of all replicas back in order, for one input."""

    def __init__(self, tap: Tap, shares: int) -> None:
        self._tap = tap
        self._due = list(range(shares))  # from each, the first of its slots that has yet to come
        self._held: list[tuple[int, Message]] = []

    def take(self, share: int, message: Message) -> None:
        slot, shares = message.slot, len(self._due)
        if slot < self._due[share] or self._due[share] > END:
            return
        self._due[share] = slot + 1 + (share - slot - 1) % shares
        if type(message) is not Skip and slot != END:
            heapq.heappush(self._held, (slot, message))
        whole = min(self._due) - 1
        while self._held and self._held[0][0] <= whole:
            self._tap.put(heapq.heappop(self._held)[1])
        self._tap.put(message if whole >= END else Skip(slot=whole))


class Share:
    """One replica's way into a merge."""

    def __init__(self, merge: Merge, share: int) -> None:
        self._merge, self._share = merge, share

    def put(self, message: Message) -> None:
        self._merge.take(self._share, message)
