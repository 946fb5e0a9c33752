"""What the commands that run trials share: they take names, and resume after an interrupt."""

import signal
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from nfrx.errors import RunError, unknown
from nfrx.tools.cli.talk import console


def chosen(kind: str, names: Iterable[str], known: Collection[str]) -> list[str]:
    """The names in lower case, each once. One that is not known is refused."""
    lowered = list(dict.fromkeys(name.lower() for name in names))
    for name in lowered:
        if name not in known:
            raise unknown(kind, name, known)
    return lowered


@contextmanager
def resumable(folder: Path) -> Iterator[Callable[[int, int], None]]:
    """A callback that shows progress. An interrupt says that this folder keeps what is done."""
    from nfrx.tools.studies.progress import progress_on

    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.default_int_handler)
    try:
        with progress_on(console()) as progress:
            yield progress
    except KeyboardInterrupt:
        raise RunError(
            f"interrupted; finished points are kept in {folder}, and the same command resumes"
        ) from None
