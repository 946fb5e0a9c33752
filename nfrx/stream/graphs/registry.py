"""Finding a block's class from the name that a graph gives."""

import sys
from collections.abc import Iterable
from functools import cache
from importlib.metadata import entry_points
from pathlib import Path
from pkgutil import resolve_name

from nfrx.errors import InputError, unknown
from nfrx.stream.block import Block


@cache
def installed_blocks() -> dict[str, str]:
    """Names in the entry-point group nfrx.blocks, each with its `module:Class`."""
    return dict(sorted((point.name, point.value) for point in entry_points(group="nfrx.blocks")))


def block_class(name: object, folders: Iterable[Path] = ()) -> type[Block]:
    """The class for an installed name, a class itself, or `module:Class`, also from `folders`."""
    found = name
    if isinstance(name, str):
        if ":" in name:
            sys.path.extend({str(folder.resolve()) for folder in folders} - {*sys.path})
        elif name.lower() not in installed_blocks():
            raise unknown("block", name, installed_blocks())
        try:
            found = resolve_name(installed_blocks().get(name.lower(), name))
        except Exception as error:  # importing runs the user's code
            raise InputError(
                f"cannot load the block {name!r}: {type(error).__name__}: {error}; its module must "
                "be installed, beside the graph, or in the current folder"
            ) from None
    if not (isinstance(found, type) and issubclass(found, Block)):
        raise InputError(f"{name!r} is not a block; name a subclass of nfrx.Block")
    return found


def import_path(cls: type) -> str | None:
    """How another process can import a class; None if it lives in a script or a notebook."""
    if cls.__module__ == "__main__" or "<locals>" in cls.__qualname__:
        return None
    return f"{cls.__module__}:{cls.__qualname__}"
