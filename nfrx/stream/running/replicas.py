"""Slots on their way to replicas and back. Replica i of n has the slots i, i + n and so on."""

import heapq
from typing import Any

from nfrx.batch import Batch, Item, slots_of
from nfrx.envelope import END, End, Skip
from nfrx.stream.running.inlet import Tap


class Dealer:
    """A tap that lets one replica's slots through, and only word of the others."""

    def __init__(self, tap: Tap, replica: int, replicas: int) -> None:
        self._tap, self._replica, self._replicas = tap, replica, replicas

    def put(self, item: Item) -> None:
        if not isinstance(item, Batch):
            self._tap.put(item)
            return
        for index, slot in enumerate(item.slots):
            is_mine = slot % self._replicas == self._replica
            self._tap.put(item[index : index + 1] if is_mine else Skip(slot=slot))


class Merge:
    """Puts the outputs of all replicas back in order, for one input."""

    def __init__(self, tap: Tap, shares: int) -> None:
        self._tap = tap
        self._due = list(range(shares))  # from each, the first of its slots that has yet to come
        self._held: list[tuple[int, Batch[Any]]] = []
        self._absent: set[int] = set()
        self._end: End | None = None

    def take(self, share: int, item: Item) -> None:
        slot, shares = slots_of(item)[-1], len(self._due)
        self._absent.discard(share)
        if slot < self._due[share] or self._due[share] > END:
            return
        self._due[share] = slot + 1 + (share - slot - 1) % shares
        if isinstance(item, Batch):
            heapq.heappush(self._held, (slot, item))
        self._end = item if isinstance(item, End) else self._end
        self._release()

    def leave(self, share: int) -> None:
        """Wait no more for this replica's slots, until it sends something again."""
        self._absent.add(share)
        self._release()

    def _release(self) -> None:
        awaited = [due for share, due in enumerate(self._due) if share not in self._absent]
        whole = min(awaited or self._due) - 1
        while self._held and self._held[0][0] <= whole:
            self._tap.put(heapq.heappop(self._held)[1])
        self._tap.put(self._end if self._end and whole >= END else Skip(slot=whole))


class Share:
    """One replica's way into a merge."""

    def __init__(self, merge: Merge, share: int) -> None:
        self._merge, self._share = merge, share

    def put(self, item: Item) -> None:
        self._merge.take(self._share, item)

    def leave(self) -> None:
        self._merge.leave(self._share)
