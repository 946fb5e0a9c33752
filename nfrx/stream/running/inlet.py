"""The queues in front of a block's inputs."""

from collections import deque
from typing import Any, Protocol

from nfrx.batch import Batch, Item, joined, slots_of
from nfrx.envelope import Message


class Consumer(Protocol):
    """Where an output goes."""

    def put(self, item: Item) -> None: ...


class Inlet:
    """An input that is joined with the others by slot. Slots only rise, so repeats are ignored."""

    def __init__(self) -> None:
        self.queue: deque[Item] = deque()
        self._next_slot = 0

    def put(self, item: Item) -> None:
        if (slots := slots_of(item)).start >= self._next_slot:
            self._next_slot = slots.stop
            self.queue.append(item)

    def ready(self, most: int) -> int:
        """How many slots could be taken as one batch, up to `most`."""
        count, before = 0, None
        for item in self.queue:
            if 2 * count >= most:  # joining copies, which pays only for small batches
                break
            if not (isinstance(item, Batch) and (not before or item.continues(before))):
                break
            count, before = count + len(item), item
        return min(count, most)

    def take(self, count: int) -> Batch[Any]:
        """So many slots, which are `ready`."""
        parts: list[Any] = []
        while count > 0:
            parts.append(self.queue.popleft())
            count -= len(parts[-1])
        if count:
            self.queue.appendleft(parts[-1][count:])
            parts[-1] = parts[-1][:count]
        return joined(parts)

    def discard(self) -> None:
        """Drop the earliest slot."""
        if isinstance(item := self.queue.popleft(), Batch) and len(item) > 1:
            self.queue.appendleft(item[1:])


class Feedback:
    """An input that arrives `lag` slots late. While its block does not read it, it is closed."""

    def __init__(self, lag: int) -> None:
        self._lag, self._last = lag, -1
        self.opened_at: int | None = None
        self._queue: deque[Message] = deque()
        self._held: Message | None = None
        self._asked: deque[int] = deque()

    def put(self, item: Item) -> None:
        if (last := slots_of(item)[-1]) > self._last:
            self._last = last
            if isinstance(item, Batch) and self.opened_at is not None:
                self._queue.extend(message for message in item if message.slot >= self.opened_at)

    def set_open(self, is_open: bool, slot: int) -> None:
        """Once it opens, it gives nothing of earlier slots, however late those arrive."""
        if is_open != (self.opened_at is not None):
            self.opened_at, self._held = slot if is_open else None, None
            self._queue.clear()
            self._asked.clear()

    def ready(self, slot: int, most: int) -> int:
        """For how many slots from this one on, up to `most`, all that they may use has arrived."""
        while self._asked and self._asked[0] <= self._last:
            self._asked.popleft()
        awaited = self._asked[0] if self._asked else max(slot, self._last + 1)
        return max(min(awaited + self._lag - slot, most), 0)

    def take(self, slots: range) -> list[Message | None]:
        """For each of these slots, the newest message from `lag` or more before it."""
        self._asked.extend(slots)
        taken = []
        for slot in slots:
            while self._queue and self._queue[0].slot <= slot - self._lag:
                self._held = self._queue.popleft()
            taken.append(self._held)
        return taken
