"""Slots on their way to replicas and back. Replica i of n has the slots i, i + n and so on."""

import heapq
from typing import Any

from nfrx.batch import Batch, Item, slots_of
from nfrx.envelope import END, End, Skip
from nfrx.stream.running.inlet import Consumer


class RoundRobin:
    """A consumer that lets one replica's slots through, and only word of the others."""

    def __init__(self, consumer: Consumer, replica: int, replicas: int) -> None:
        self._consumer, self._replica, self._replicas = consumer, replica, replicas

    def put(self, item: Item) -> None:
        if not isinstance(item, Batch):
            self._consumer.put(item)
            return
        for index, slot in enumerate(item.slots):
            is_mine = slot % self._replicas == self._replica
            self._consumer.put(item[index : index + 1] if is_mine else Skip(slot=slot))


class Merge:
    """Puts the outputs of all replicas back in order, for one input."""

    def __init__(self, consumer: Consumer, replicas: int) -> None:
        self._consumer = consumer
        self._due = list(range(replicas))  # from each, the first of its slots that has yet to come
        self._held: list[tuple[int, Batch[Any]]] = []
        self._absent: set[int] = set()
        self._end: End | None = None

    def take(self, replica: int, item: Item) -> None:
        slot, replicas = slots_of(item)[-1], len(self._due)
        self._absent.discard(replica)
        if slot < self._due[replica] or self._due[replica] > END:
            return
        self._due[replica] = slot + 1 + (replica - slot - 1) % replicas
        if isinstance(item, Batch):
            heapq.heappush(self._held, (slot, item))
        self._end = item if isinstance(item, End) else self._end
        self._release()

    def leave(self, replica: int) -> None:
        """Wait no more for this replica's slots, until it sends something again."""
        self._absent.add(replica)
        self._release()

    def _release(self) -> None:
        awaited = [due for replica, due in enumerate(self._due) if replica not in self._absent]
        whole = min(awaited or self._due) - 1
        while self._held and self._held[0][0] <= whole:
            self._consumer.put(heapq.heappop(self._held)[1])
        self._consumer.put(self._end if self._end and whole >= END else Skip(slot=whole))


class MergeInput:
    """One replica's way into a merge."""

    def __init__(self, merge: Merge, replica: int) -> None:
        self._merge, self._replica = merge, replica

    def put(self, item: Item) -> None:
        self._merge.take(self._replica, item)

    def leave(self) -> None:
        self._merge.leave(self._replica)
