"""Talk goes to standard error, as plain text where that is no terminal."""

import logging
import sys
from functools import cache
from typing import TYPE_CHECKING

from nfrx.text import printable

if TYPE_CHECKING:
    from rich.console import Console


@cache
def console() -> "Console":
    from rich.console import Console

    terminal = sys.stderr.isatty()
    return Console(stderr=True, force_terminal=terminal, markup=False, highlight=False, emoji=False)


def say(text: str, style: str | None = None) -> None:
    console().print(printable(text), style=style, soft_wrap=True)


class Notices(logging.Handler):
    """What a run's blocks say."""

    def emit(self, record: logging.LogRecord) -> None:
        text = record.getMessage()
        say(text, "yellow" if text.startswith("warning") else None)
