"""Batches: the messages of consecutive slots, which are what blocks work on and links carry."""

from collections import ChainMap
from collections.abc import Iterable, Iterator
from dataclasses import is_dataclass
from functools import cached_property
from itertools import chain, repeat
from typing import Any, Generic, Self, TypeVar

import numpy as np

from nfrx.envelope import Changes, End, Message, Skip
from nfrx.errors import InputError
from nfrx.numeric import is_shared

M = TypeVar("M", bound=Message, covariant=True)


class Batch(Generic[M]):
    """The messages of some consecutive `slots`, all of one type and shape.

    Each field of the message is an attribute, with an entry for each slot. An array gains a first
    axis, and any other value becomes a list. The message's `steady` fields stay as they are, and
    so does a field that is None throughout. Iterate over a batch for its messages.
    """

    message_type: type[M]
    slots: range
    # These two are the runner's job.
    time: list[float | None] | None = None
    changes: Changes | None = None

    def __init__(self, message_type: type[M], slots: range, /, **fields: Any) -> None:
        """One array of the message's own shape, or one plain value, stands for every slot."""
        self.message_type, self.slots, self._columns = message_type, slots, fields
        shapes = []
        for name, value in fields.items():
            if value is None:
                continue
            is_steady, axes = name in message_type.steady, message_type.shapes.get(name)
            if not is_steady:
                value = fields[name] = self._column(name, value, axes)
            if axes is not None:
                shapes.append((name, np.shape(value) if is_steady else value.shape[1:]))
        message_type.check_fields(tuple(fields), *shapes)

    def _column(self, name: str, value: Any, axes: str | None) -> Any:
        count = len(self.slots)
        if axes is not None:
            value = np.asarray(value)
            value = value[None] if value.ndim == len(axes) else value
        elif not isinstance(value, list | np.ndarray):
            return [value] * count
        elif isinstance(value, np.ndarray) and value.ndim == 1:
            value = value.tolist()
        if isinstance(value, np.ndarray) and value.ndim:
            # Laid out as the wire would, so that no result depends on placement.
            if len(value) in (1, count) and is_shared(value):
                return _repeated(np.ascontiguousarray(value[:1]), count)
            value = np.ascontiguousarray(value)
        if len(value) != count:
            raise InputError(
                f"{self.message_type.kind}.{name} has {len(value)} entries, in a batch of {count} "
                "slots; give one for each slot, on the first axis"
            )
        return value

    @classmethod
    def of(cls, message: "Any") -> "Batch[Any]":
        """A lone slot."""
        columns = {}
        for name in message.payload():
            value = getattr(message, name)
            if value is not None and name not in message.steady:
                value = value[None] if isinstance(value, np.ndarray) and value.ndim else [value]
            columns[name] = value
        slots = range(message.slot, message.slot + 1)
        return _of_columns(type(message), slots, columns, [message.time])

    def replace(self, **fields: Any) -> "Batch[M]":
        """The same slots, with these fields changed."""
        changed = Batch(self.message_type, self.slots, **(self._columns | fields))
        changed.time, changed.changes = self.time, self.changes
        return changed

    def __len__(self) -> int:
        return len(self.slots)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name not in self.message_type.payload():
            raise AttributeError(f"a batch has no field {name!r}")
        value = vars(self)[name] = self._field(name)  # so that Python finds it at once next time
        return value

    def _field(self, name: str) -> Any:
        if name in self._columns:
            return self._columns[name]
        default = self.message_type.default_of(name)
        is_one = default is None or name in self.message_type.steady
        return default if is_one else [default] * len(self)

    def __getitem__(self, part: slice) -> Self:
        steady = self.message_type.steady
        columns = {
            name: column if column is None or name in steady else column[part]
            for name, column in self._columns.items()
        }
        batch: Any = _of_columns(
            self.message_type, self.slots[part], columns, self.time and self.time[part]
        )
        batch.changes = self.changes
        return batch  # type: ignore[no-any-return]

    def __iter__(self) -> Iterator[M]:
        cls, names = self.message_type, ("slot", "time", *self._columns)
        columns = [
            repeat(column) if column is None or name in cls.steady else column
            for name, column in self._columns.items()
        ]
        for row in zip(self.slots, self.time or repeat(None), *columns, strict=False):
            yield cls(**dict(zip(names, row, strict=True)))

    @property
    def columns(self) -> dict[str, Any]:
        """The fields that were given, by name."""
        return self._columns

    @cached_property
    def slot_bytes(self) -> int:
        """Of the arrays, in each slot."""
        arrays = [column for column in self._columns.values() if isinstance(column, np.ndarray)]
        return sum([column.nbytes for column in arrays]) // len(self)

    def continues(self, earlier: "Item") -> bool:
        """Whether the two could be one batch."""
        if not (isinstance(earlier, Batch) and earlier.slots.stop == self.slots.start):
            return False
        if earlier.message_type is not self.message_type or earlier.changes != self.changes:
            return False
        for name in self._columns | earlier._columns:
            if (ours := self._field(name)) is (theirs := earlier._field(name)):
                continue
            if name in self.message_type.steady:
                if not np.array_equal(ours, theirs):
                    return False
            elif _form(ours) != _form(theirs):
                return False
        return True


Item = Batch[Any] | Skip | End  # what an edge carries


def slots_of(item: Item) -> range:
    return item.slots if isinstance(item, Batch) else range(item.slot, item.slot + 1)


def joined(parts: list[Batch[M]]) -> Batch[M]:
    """One batch, from some that each continue the one before."""
    first, slots = parts[0], range(parts[0].slots.start, parts[-1].slots.stop)
    if len(parts) == 1:
        return first
    columns = dict(ChainMap(*(part.columns for part in parts)))
    for name in columns.keys() - first.message_type.steady:
        pieces = [part._field(name) for part in parts]
        if not isinstance(pieces[0], np.ndarray):
            columns[name] = _chained(pieces, parts)
        elif all(is_shared(x) and x[0].tobytes() == pieces[0][0].tobytes() for x in pieces[::-1]):
            columns[name] = _repeated(pieces[0][:1], len(slots))
        else:
            columns[name] = np.ascontiguousarray(np.concatenate(pieces))
    time = _chained([part.time for part in parts], parts)
    whole = _of_columns(first.message_type, slots, columns, time)
    whole.changes = first.changes
    return whole


def coalesced(items: Iterable[Item], most_bytes: int) -> Iterator[Item]:
    """The same items, with batches joined wherever one continues another, up to this size."""
    parts: list[Batch[Any]] = []
    space = 0
    for item in items:
        fits = (
            parts and isinstance(item, Batch) and len(item) <= space and item.continues(parts[-1])
        )
        if parts and not fits:
            yield joined(parts)
            parts = []
        if isinstance(item, Batch):
            space = (space if parts else most_bytes // (item.slot_bytes or 1)) - len(item)
            parts.append(item)
        else:
            yield item
    if parts:
        yield joined(parts)


def _of_columns(
    message_type: type[M], slots: range, columns: dict[str, Any], time: list[Any] | None
) -> Batch[M]:
    """From the columns of batches or of a message, which have been checked."""
    batch: Batch[M] = object.__new__(Batch)
    batch.message_type, batch.slots, batch._columns, batch.time = message_type, slots, columns, time
    return batch


def _repeated(one: Any, count: int) -> Any:
    return one if count == 1 else np.broadcast_to(one, (count, *one.shape[1:]))


def _form(column: Any) -> object:
    """Slots with a nested record stay apart from those without, which may be worked on faster."""
    if isinstance(column, np.ndarray):
        return column.shape[1:], column.dtype
    return bool(column) and is_dataclass(column[0])


def _chained(lists: list[Any], parts: list[Batch[M]]) -> list[Any] | None:
    if all(piece is None for piece in lists):
        return None
    whole = (piece or [None] * len(part) for piece, part in zip(lists, parts, strict=True))
    return list(chain.from_iterable(whole))
