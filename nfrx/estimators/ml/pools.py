"""Slots of looks, and the pools in which they are fitted together."""

from collections.abc import Sequence
from typing import Generic, NamedTuple, Protocol, Self, TypeVar

import numpy as np

from nfrx.estimators.ml.looks import Combiner
from nfrx.kernels.solution import Solution
from nfrx.numeric import Real


class AnyLook(Protocol):
    @property
    def combiner(self) -> Combiner: ...

    @property
    def loading(self) -> float:
        """The power of any white noise that was added to the look."""

    def goes_with(self, other: Self) -> bool:
        """Whether the two have a shape that lets them be fitted together."""


LookT = TypeVar("LookT", bound=AnyLook)
DataT = TypeVar("DataT")


class Slot(NamedTuple, Generic[LookT]):
    number: int
    looks: list[LookT]


class Pool(NamedTuple, Generic[DataT]):
    """The looks of some slots, ready to be fitted together."""

    data: DataT
    looks: int
    rows: int  # the chains of all those looks
    slots: int
    fewest: int  # the fewest paths that a fit to them may have
    most: int
    still: Real  # the variances of a prior in which nothing moves

    def allows(self, found: Solution) -> bool:
        return self.fewest <= found.count <= self.most


def flattened(slots: Sequence[Slot[LookT]], now: int | None) -> tuple[list[LookT], Real]:
    """All their looks, and each one's time in slots from `now`."""
    now = slots[-1].number if now is None else now
    times = [float(slot.number - now) for slot in slots for _ in slot.looks]
    return [look for slot in slots for look in slot.looks], np.array(times)
