"""Where a run's records are written as they come."""

import os
import sys
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from functools import cached_property
from pathlib import Path
from typing import IO, Any

from pydantic_core import to_json

from nfrx.errors import InputError, RunError
from nfrx.outputs import claimed, writable


class Output:
    """A file, or standard output for "-". It is left alone until the first write."""

    def __init__(self, name: str) -> None:
        self._name = name

    def write(self, records: list[dict[str, Any]]) -> None:
        rest = memoryview(self.encoded(records))
        try:
            file = self._file
            while rest:
                rest = rest[file.write(rest) :]
        except BrokenPipeError:
            raise
        except OSError as error:
            name = "standard output" if self._name == "-" else self._name
            raise RunError(f"cannot write {name}: {error.strerror}") from None

    def encoded(self, records: list[dict[str, Any]]) -> bytes:
        raise NotImplementedError

    def close(self) -> None:
        if self.is_open:
            self._file.close()

    @property
    def is_open(self) -> bool:
        return "_file" in vars(self)

    @cached_property
    def _file(self) -> IO[bytes]:
        if self._name == "-":
            return open(sys.stdout.fileno(), "wb", buffering=0, closefd=False)
        return open(os.path.expanduser(self._name), "wb", buffering=0)


class JsonLines(Output):
    """Strict JSON, one object to a line."""

    def encoded(self, records: list[dict[str, Any]]) -> bytes:
        return b"".join([to_json(record, inf_nan_mode="null") + b"\n" for record in records])


@contextmanager
def opened(kind: type[Output], name: str, force: bool) -> Iterator[Output]:
    """The writer for a file that is claimed from now on, or for standard output."""
    output = kind(name)
    with ExitStack() as stack:
        if name != "-":
            stack.enter_context(claimed(Path(name), force, keep=lambda: output.is_open))
        yield stack.enter_context(closing(output))


def require_apart(paths: list[Path], force: bool, inputs: list[Path]) -> None:
    """Each can be written, and no two are one file."""
    places = [writable(path, force, inputs).resolve() for path in paths]
    for place in places:
        if places.count(place) > 1 and not place.is_char_device():
            raise InputError(
                f"two outputs would both be written to {place}; give each its own name"
            )
