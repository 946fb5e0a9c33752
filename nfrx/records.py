"""Frozen dataclasses at the pace of a slot."""

from dataclasses import MISSING, fields
from functools import cache
from typing import Any, TypeVar

Record = TypeVar("Record")
_set = object.__setattr__


def unchecked(cls: type[Record], /, **values: Any) -> Record:
    """As cls(**values) in a fifth of the time, for values that we made and that need no check.

    Arrays must be in C order, and a field with a default factory must be given.
    """
    record = object.__new__(cls)
    _set(record, "__dict__", _defaults(cls) | values)  # type: ignore[arg-type]
    return record


def recast(cls: type[Record], base: object, /, **values: Any) -> Record:
    """As `unchecked`, with all the fields of another record."""
    record = object.__new__(cls)
    _set(record, "__dict__", {**_defaults(cls), **base.__dict__, **values})  # type: ignore[arg-type]
    return record


@cache
def _defaults(cls: Any) -> dict[str, Any]:
    return {f.name: None if f.default is MISSING else f.default for f in fields(cls)}
