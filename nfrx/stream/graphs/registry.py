"""Finding a block's class from the name that a graph gives."""

import re
import sys
from collections.abc import Iterable
from functools import cache
from importlib.metadata import entry_points
from pathlib import Path
from pkgutil import resolve_name
from typing import Any

from nfrx.errors import InputError, unknown
from nfrx.stream.block import Block

_IMPORT = re.compile(r"[\w.]+:[\w.]+")


@cache
def installed_blocks() -> dict[str, str]:
    """Names in the entry-point group nfrx.blocks, each with its `module:Class`."""
    return dict(sorted((point.name, point.value) for point in entry_points(group="nfrx.blocks")))


def block_class(name: object) -> type[Block]:
    """The class for an installed name, a class itself, or `module:Class`."""
    found = name
    if isinstance(name, str):
        if ":" not in name and name.lower() not in installed_blocks():
            raise unknown("block", name, installed_blocks())
        found = imported(installed_blocks().get(name.lower(), name), "block")
    if not (isinstance(found, type) and issubclass(found, Block)):
        raise InputError(f"{name!r} is not a block; name a subclass of nfrx.Block")
    return found


def imported(name: str, what: str) -> Any:
    """What `module:Name` names."""
    try:
        return resolve_name(name)
    except Exception as error:  # importing runs the user's code
        raise InputError(
            f"cannot load the {what} {name!r}: {type(error).__name__}: {error}; its module must "
            "be installed, beside the graph, or in the current folder"
        ) from error


def look_in(folders: Iterable[Path], names: Iterable[object]) -> None:
    """Let modules be imported from these folders, if any of the names is a `module:Name`."""
    if any(
        isinstance(name, str) and _IMPORT.fullmatch(name) and not name.startswith("nfrx.")
        for name in names
    ):
        sys.path.extend({str(folder.resolve()) for folder in folders} - {*sys.path})


def import_path(cls: type) -> str | None:
    """How another process can import a class; None if it lives in a script or a notebook."""
    if cls.__module__ == "__main__" or "<locals>" in cls.__qualname__:
        return None
    return f"{cls.__module__}:{cls.__qualname__}"
