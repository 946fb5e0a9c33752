"""Tables of numbers in CSV, as spreadsheets, MATLAB, NumPy and people write them."""

import csv
import re
import unicodedata
from collections.abc import Callable
from itertools import zip_longest
from pathlib import Path

import numpy as np

from nfrx.captures.tables.headings import Table, names_a_quantity
from nfrx.errors import InputError
from nfrx.text import read_text

_INDEX_HEADINGS = {
    *("", "#", "n", "no", "nr", "number", "id", "idx", "index", "row"),
    *("element", "elem", "channel", "ch", "antenna", "ant", "mic", "tone"),
}
_MISSING = re.compile(r"n/?a|null|none|tbd|[-?–—.]+|#.*[!?]|#n/a|[+-]?[\do][\dol.,e+-]*|[+-]?\d.*")
_WORDED = re.compile(r'\W*[^\W\d]+\.? +[+-]?\d[\d.,e+-]*["\s]*')  # a value such as "about 5"


def read_csv(path: Path, columns: Callable[[], int | None] = lambda: None) -> Table:
    """The numbers under any title and header.

    Columns of remarks and of row numbers are left out. `columns` may know how many there should be.
    """
    text = unicodedata.normalize("NFKC", read_text(path)).replace("−", "-")
    lines = {n: line for n, line in enumerate(text.split("\n"), 1) if line.strip(' \t,;|"\x1a')}
    comments = {n for n, line in lines.items() if re.match(r"\s*(%|#(?![A-Z/0]{3}))", line)}
    separator = _separator([line for n, line in lines.items() if n not in comments])
    rows = {
        n: _cells(line.lstrip("#% ") if n in comments else line, separator)
        for n, line in lines.items()
    }
    # A first row with nothing in its corner is a header of numbers, as pandas writes it.
    numeric = (n for n in rows if n not in comments and any(map(_looks_numeric, rows[n])))
    first = next((n for n in numeric if rows[n][0] or n != min(rows)), None)
    if first is None:
        raise InputError(f"{path} holds no numbers; it should have one row for each element")
    data = {n: cells for n, cells in rows.items() if n >= first and n not in comments}
    width = max(map(len, data.values()))
    prose = {n for n in rows if n < first - 1 and separator == " " and len(rows[n]) != width}
    above = [
        cells for n, cells in rows.items() if n < first and len(cells) >= width and n not in prose
    ]
    headings = [" ".join(words).strip().lower() for words in zip_longest(*above, fillvalue="")]
    title = " ".join(
        lines[n] for n, cells in rows.items() if n < first and (len(cells) < width or n in prose)
    ).lower()
    title += "".join(f" in {word}" for word in headings[width:])  # as the unit of "x y z [mm]"

    if not headings and all(re.fullmatch(r"\s*[+-]?\d+,\d+\s*", lines[n]) for n in data):
        if (expected := columns()) not in (1, 2):
            raise InputError(
                f"{path} may be two columns, or one with decimal commas; write a point"
            )
        if expected == 1:
            data, width = {n: [lines[n]] for n in data}, 1
    if width == 1 and above:
        *earlier, last = (n for n in rows if n < first)
        is_missing = _MISSING.fullmatch(bad := above[-1][0].lower()) and " " not in bad
        if is_missing or (earlier and last not in comments and _WORDED.fullmatch(lines[last])):
            raise InputError(
                f"{path}, line {last}: {lines[last].strip()!r:.40} is neither a number nor a "
                "heading"
            )
    if empty := next(filter(names_a_quantity, headings[width:]), None):
        raise InputError(f"{path} has no values under {empty!r}; fill them in, or remove it")
    found = [_column(path, data, index, may_be_text=bool(headings)) for index in range(width)]
    kept = [
        index
        for index, column in enumerate(found)
        if column
        and not (
            headings
            and re.split(r"[ _.]", headings[index])[0] in _INDEX_HEADINGS
            and _counts(column)
        )
    ]
    if not kept:
        raise InputError(f"{path} holds only row numbers; add a column of values")
    blanks = [n for n in range(first, max(data)) if n not in lines]
    blank = blanks[0] if width == 1 and 0 < len(blanks) < len(data) - 1 else None
    return Table(
        np.array([found[i] for i in kept]).T, [headings[i] for i in kept if headings], title, blank
    )


def _separator(lines: list[str]) -> str:
    """As the first line that begins with a number has it, or else the last line."""
    line = next(
        (line for line in lines if re.match(r'[\s"(+-]*\d[\d.]*($|[^ a-z])', line)),
        "".join(lines[-1:]),
    ).strip()
    if re.fullmatch(r"[^\s,;]+,[^\s,;]+( +[^\s,;]+,[^\s,;]+)+", line):
        return " "  # decimal commas between spaces
    marked = (mark for mark in ";\t|," if mark in line)
    return next(marked, " " if " " in line and _number(line) is None else ",")


def _cells(line: str, separator: str) -> list[str]:
    try:
        text = line.strip() if separator == " " else line
        cells = next(csv.reader([text], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:
        cells = [line]
    while cells and not cells[-1].strip():
        cells.pop()
    return [cell.strip() for cell in cells] or [""]


def _column(path: Path, data: dict[int, list[str]], index: int, may_be_text: bool) -> list[complex]:
    """A column's numbers; none, if it holds only remarks."""
    cells = {line: "".join(row[index : index + 1]) for line, row in data.items()}
    if may_be_text and not any(map(_looks_numeric, cells.values())):
        return []
    values = []
    for line, cell in cells.items():
        if (value := _number(cell)) is None:
            problem = f"{cell!r:.40} is not a number" if cell else f"column {index + 1} is empty"
            raise InputError(
                f"{path}, line {line}: {problem}; write values such as -0.005 or 0.5-0.1j"
            )
        values.append(value)
    return values


def _looks_numeric(cell: str) -> bool:
    """Whether it is a number, or was meant as one."""
    return _number(cell) is not None or bool(re.match(r"[(+-]*\d*[.,]\d|\(\d+\)$", cell))


def _number(cell: str) -> complex | None:
    text = re.sub(r"(?<=[\d.])i\b", "j", cell.lower().replace(",", ".").strip("'"))
    if text == "j" or (re.match(r"\((?![+-])", text) and "j" not in text):  # (5) may mean −5
        return None
    try:
        return complex(re.sub(r" *([+-]) *", r"\1", text).replace("+-", "-"))
    except ValueError:
        return None


def _counts(column: list[complex]) -> bool:
    return column[0] in (0, 1) and bool((np.diff(column) == 1).all())
