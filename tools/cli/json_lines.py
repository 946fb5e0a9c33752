"""Strict JSON, one object to a line."""

import os
import sys
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from functools import cached_property
from pathlib import Path
from typing import IO, Any

from pydantic_core import to_json

from nfrx.errors import RunError
from nfrx.outputs import claimed


class JsonLines:
    """A file, or standard output for "-". It is left alone until the first write."""

    def __init__(self, name: str) -> None:
        self._name = name

    def write(self, records: list[dict[str, Any]]) -> None:
        lines = [to_json(record, inf_nan_mode="null") + b"\n" for record in records]
        rest = memoryview(b"".join(lines))
        try:
            file = self._file
            while rest:
                rest = rest[file.write(rest) :]
        except BrokenPipeError:
            raise
        except OSError as error:
            name = "standard output" if self._name == "-" else self._name
            raise RunError(f"cannot write {name}: {error.strerror}") from None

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


@contextmanager
def json_lines(name: str, force: bool) -> Iterator[JsonLines]:
    """The writer for a file that is claimed from now on, or for standard output."""
    lines = JsonLines(name)
    with ExitStack() as stack:
        if name != "-":
            stack.enter_context(claimed(Path(name), force, keep=lambda: lines.is_open))
        yield stack.enter_context(closing(lines))
