"""A sliding window over slots. Everything that pools looks keeps them in one."""

from collections.abc import Iterator, Sequence
from typing import TypeVar, overload

Item = TypeVar("Item")


class Recent(Sequence[Item]):
    """An item for each of the last slots, oldest first. A slot that was skipped leaves a gap."""

    def __init__(self) -> None:
        self._slots: list[int] = []
        self._items: list[Item] = []
        self._kind: object = None

    def add(self, slot: int, item: Item, length: int, kind: object = None) -> None:
        """Keep the last `length` slots. Items of different kinds cannot be pooled."""
        if kind != self._kind:
            self.keep_newest(0)
        self._kind = kind
        self._slots.append(slot)
        self._items.append(item)
        while self._slots[0] <= slot - length:
            self.keep_newest(len(self) - 1)

    def keep_newest(self, count: int) -> None:
        older = slice(max(len(self) - count, 0))
        del self._slots[older], self._items[older]

    def __len__(self) -> int:
        return len(self._items)

    @overload
    def __getitem__(self, index: int) -> Item: ...
    @overload
    def __getitem__(self, index: slice) -> list[Item]: ...
    def __getitem__(self, index: int | slice) -> Item | list[Item]:
        return self._items[index]

    def __iter__(self) -> Iterator[Item]:
        return iter(self._items)
