"""What every output file goes through, so that nothing is overwritten by accident."""

import os
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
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


@contextmanager
def claimed(
    path: Path, force: bool, inputs: Iterable[Path] = (), keep: Callable[[], bool] = bool
) -> Iterator[Path]:
    """Hold a writable path against every other run, whatever their `force`. It is not changed.

    A file that is made here and never written is removed again, unless `keep` says otherwise.
    """
    path = writable(path, True, inputs)
    if path.exists() and not path.is_file():  # a device or a pipe
        yield path
        return
    new = not path.exists()
    try:
        descriptor = os.open(path, os.O_WRONLY | os.O_CREAT, 0o666)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None
    try:
        if not _lock(descriptor, new):
            new = False
            raise InputError(f"another run is writing {path}; choose another name")
        yield writable(path, force)
    finally:
        os.close(descriptor)  # first, since Windows cannot remove a file that is open
        with suppress(OSError):
            if new and not keep() and not path.stat().st_size:
                path.unlink()


def _lock(descriptor: int, new: bool) -> bool:
    if sys.platform == "win32":  # its locks would stop our own writes; an empty file is the claim
        return new or os.fstat(descriptor).st_size > 0
    import fcntl

    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    except OSError:  # a file system with no locks
        pass
    return True
