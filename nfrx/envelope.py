"""Messages: what travels along a graph's edges."""

from dataclasses import MISSING, dataclass, fields
from functools import cache, lru_cache
from inspect import signature
from typing import Any, ClassVar

import numpy as np

from nfrx.errors import InputError

Changes = dict[str, Any]  # the settings, named BLOCK.KEY, that have been changed since a run began
END = 2**63 - 1  # the slot number of an End, which sorts after every other


@dataclass(frozen=True, eq=False, kw_only=True)
class Message:
    """One slot's data. Subclass it as a frozen dataclass of arrays and plain values.

    `kind` names the message on the wire, and the output port that sends it. `shapes` gives each
    array a letter for each axis; axes with the same letter must have the same length. A batch
    holds each `steady` field once, and so ends where one changes.
    """

    kind: ClassVar[str]
    shapes: ClassVar[dict[str, str]] = {}
    steady: ClassVar[frozenset[str]] = frozenset()
    nested: ClassVar[
        dict[str, type]
    ] = {}  # fields that hold a dataclass, and come off the wire as one
    reported: ClassVar[bool] = False  # whether a run hands these to its caller

    slot: int
    time: float | None = None  # when the slot entered the graph, in Unix seconds; the runner's job

    def __init_subclass__(cls) -> None:
        if not hasattr(cls, "kind"):
            cls.kind = cls.__name__.lower()

    @classmethod
    @cache
    def payload(cls) -> dict[str, bool]:
        """The fields beside the slot and the time, and whether each defaults to None."""
        given = (f for f in fields(cls) if f.init and f.name not in ("slot", "time"))
        return {f.name: f.default is None for f in given}

    @classmethod
    def default_of(cls, name: str) -> Any:
        field = cls.__dataclass_fields__[name]
        return field.default if field.default_factory is MISSING else field.default_factory()

    def __post_init__(self) -> None:
        values, found = self.__dict__, []
        for name in self.shapes:
            if values[name] is not None:
                # Laid out as the wire would, so that no result depends on placement.
                array = values[name] = np.asarray(values[name], order="C")
                found.append((name, array.shape))
        self.check_fields(None, *found)

    @classmethod
    @lru_cache(maxsize=1024)
    def check_fields(
        cls, given: tuple[str, ...] | None, *found: tuple[str, tuple[int, ...]]
    ) -> None:
        """The names that were `given` are this message's, and the shapes `found` agree."""
        if given is not None:
            signature(cls).bind(slot=0, **dict.fromkeys(given))
        lengths: dict[str, int] = {}
        for name, shape in found:
            axes = cls.shapes[name]
            if len(shape) != len(axes) or shape != tuple(map(lengths.setdefault, axes, shape)):
                rule = ", ".join(f"{key} is {'×'.join(axes)}" for key, axes in cls.shapes.items())
                raise InputError(f"{cls.kind}.{name} has the wrong shape, {shape}: {rule}")


@dataclass(frozen=True, eq=False, kw_only=True)
class Skip(Message):
    """Nothing more will come for this slot, or for any before it."""


@dataclass(frozen=True, eq=False, kw_only=True)
class End(Message):
    """The source has finished. Of the slots before `next_slot`, it never sent `missing`."""

    slot: int = END
    next_slot: int = 0
    missing: int = 0


@dataclass(frozen=True, eq=False, kw_only=True)
class Ack(Message):
    """Sent against the flow: all is done before `slot`, and nothing has passed from `unseen` on."""

    unseen: int = 0
    ready: bool = False  # false while some block further on has yet to start
    terms: dict[str, str] | None = None  # between hosts: the fingerprint of the settings
    age_s: float | None = None  # and how long the sender's part has been up
