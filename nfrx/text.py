"""Reading text as people save it, and showing their text safely."""

import codecs
import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from nfrx.errors import InputError
from nfrx.limits import MAX_TEXT_BYTES

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]


def existing_file(path: Path) -> Path:
    """`path` with `~` expanded, if it is a readable file that holds something."""
    try:
        path = path.expanduser()
        if path.is_dir():
            raise InputError(f"{path} is a folder; name a file in it")
        if path.exists() and not path.is_file():
            raise InputError(f"{path} is not a regular file; save its contents to one first")
        with path.open("rb") as file:
            if not file.read(1):
                raise InputError(f"{path} is empty; check that it was saved or copied in full")
    except InputError:
        raise
    except FileNotFoundError:
        raise InputError(f"{path} does not exist; check the name and the folder") from None
    except (OSError, ValueError, RuntimeError) as error:
        raise InputError(f"cannot read {path}: {getattr(error, 'strerror', error)}") from None
    return path


def read_text(path: Path) -> str:
    """A text file's contents, as `decode_text` gives them."""
    with existing_file(path).open("rb") as file:
        return decode_text(file.read(MAX_TEXT_BYTES + 1), str(path))


def decode_text(raw: bytes, name: str) -> str:
    """Text with any byte-order mark honoured, and every kind of line end made a newline."""
    if len(raw) > MAX_TEXT_BYTES:
        raise InputError(f"{name} is larger than the limit for text, {MAX_TEXT_BYTES >> 20} MiB")
    try:
        text = raw.decode(text_encoding(raw))
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise InputError(f"{name}, line {line}: this is not UTF-8 text; save it as UTF-8") from None
    if "\0" in text:
        raise InputError(f"{name} is not UTF-8 text (it holds zero bytes); save it as UTF-8")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def text_encoding(start: bytes) -> str:
    """The encoding that a file's byte-order mark names, or else UTF-8."""
    return next((name for mark, name in _MARKS if start.startswith(mark)), "utf-8-sig")


def printable(text: str) -> str:
    """`text` with control characters spelled out, so that a terminal shows them as text."""
    return "".join(c if c.isprintable() or c == "\n" else repr(c)[1:-1] for c in text)


def spreadsheet_cell(text: str) -> str:
    """`text` as a cell of a CSV file, which no spreadsheet would take for a formula."""
    text = printable(text).replace("\n", " ")
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text


def plot_label(text: str) -> str:
    """`text` for Matplotlib, which would take some for TeX, or for a hidden label."""
    return printable(text).replace("$", r"\$").lstrip("_") or " "


def counted(number: int, noun: str) -> str:
    """As in "1 slot" and "5,000 slots"."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def listed(noun: str, numbers: list[int], most: int = 8) -> str:
    """As in "channels 0, 3 (counted from 0)"."""
    more = f" and {len(numbers) - most} more" * (len(numbers) > most)
    shown = ", ".join(map(str, numbers[:most]))
    return f"{noun}{'s' * (len(numbers) > 1)} {shown}{more} (counted from 0)" if numbers else "none"


@contextmanager
def missing_glyphs_noted() -> Iterator[None]:
    """Say once, and plainly, what Matplotlib would warn of for each character."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        yield
    if any("missing from" in str(warning.message) for warning in caught):
        logging.getLogger("nfrx").warning(
            "note: the plot's font lacks some characters of a label, which are drawn as boxes; "
            "set font.family in matplotlibrc"
        )
