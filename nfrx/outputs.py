"""The check that every output file goes through, so that nothing is overwritten by accident."""

import os
from collections.abc import Iterable
from pathlib import Path

from nfrx.errors import InputError


def writable(path: Path, force: bool, inputs: Iterable[Path] = ()) -> Path:
    """`path`, if writing it loses nothing or `force` allows that. An input is never allowed."""
    path = path.expanduser()
    try:
        if path.is_dir():
            raise InputError(f"{path} is a folder; name a file to write")
        if not path.parent.is_dir():
            raise InputError(f"cannot write {path}: the folder {path.parent} does not exist")
        if not os.access(path if path.exists() else path.parent, os.W_OK):
            raise InputError(f"cannot write {path}: permission denied; choose another place")
        if path.is_file() and path.stat().st_size:
            if any(source.exists() and path.samefile(source) for source in inputs):
                raise InputError(f"{path} is an input of this command; write to another name")
            if not force:
                raise InputError(f"{path} already exists; choose another name, or add --force")
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None
    return path
