"""Where a run's records are written as they come."""

import os
import sys
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from functools import cached_property
from pathlib import Path
from typing import IO, Any

import numpy as np
from pydantic_core import to_json

from nfrx.errors import InputError, RunError
from nfrx.messages import Message, Report
from nfrx.outputs import claimed, writable


class Output:
    """A file, or standard output for "-". It is left alone until the first write."""

    def __init__(self, name: str) -> None:
        self._name = name

    def take(self, messages: list[Message], reports: list[dict[str, Any]]) -> None:
        """What a run has handed over. `reports` has the records of the reports among them."""
        if reports:
            self.write(reports)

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

    def take(self, messages: list[Message], reports: list[dict[str, Any]]) -> None:
        """A block's own message has a "kind", which tells it from a report."""
        each = iter(reports)
        self.write([next(each) if isinstance(x, Report) else _record(x) for x in messages])

    def encoded(self, records: list[dict[str, Any]]) -> bytes:
        return b"".join(
            [to_json(record, inf_nan_mode="null", fallback=_plain) + b"\n" for record in records]
        )


def _record(message: Message) -> dict[str, Any]:
    fields = {name: getattr(message, name) for name in message.payload()}
    fields |= {name: _plain(x) for name, x in fields.items() if isinstance(x, complex)}
    return {"kind": message.kind, "slot": message.slot} | fields


def _plain(value: Any) -> Any:
    """An array as nested lists, with a complex number as its real and its imaginary part."""
    array = np.asarray(value)
    if array.dtype.kind not in "biufc":
        return str(value)
    return (np.stack([array.real, array.imag], -1) if np.iscomplexobj(array) else array).tolist()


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
