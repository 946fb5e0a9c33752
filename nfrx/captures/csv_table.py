"""Tables of numbers in CSV, as spreadsheets, MATLAB, NumPy and people write them."""

import csv
import re
import unicodedata
from pathlib import Path
from typing import NamedTuple

import numpy as np

from nfrx.arrays import Complex
from nfrx.errors import InputError
from nfrx.text import read_text

_INDEX_HEADINGS = {"", "#", "n", "no", "id", "idx", "index", "element", "channel", "antenna", "row"}
_REAL, _IMAG = {"re", "real", "i"}, {"im", "imag", "imaginary", "q"}


class Table(NamedTuple):
    values: Complex  # rows × columns
    headings: list[str]  # in lower case; empty if there is no header row


def read_csv(path: Path) -> Table:
    """Drops a column that numbers the rows, and joins columns headed as real and imaginary."""
    lines = unicodedata.normalize("NFKC", read_text(path)).replace("−", "-").split("\n")
    numbered = [(n, line) for n, line in enumerate(lines, 1) if line.strip(' \t,;|"\x1a')]
    data = [line.strip() for _, line in numbered if not line.lstrip().startswith(("#", "%"))]
    separator = next((mark for mark in ";\t|," if data and mark in data[-1]), " ")
    if separator == "," and ", " not in data[-1] and re.fullmatch(r"\S+,\S+( +\S+,\S+)+", data[-1]):
        separator = " "  # decimal commas between spaces

    headings: list[str] = []
    rows: list[tuple[int, list[complex]]] = []
    for number, line in numbered:
        comment = line.lstrip().startswith(("#", "%"))
        cells = _cells(path, number, line.lstrip("#% ") if comment else line, separator)
        values = [_number(cell) for cell in cells]
        if not rows and (comment or not cells[0] or all(value is None for value in values)):
            headings = [cell.lower() for cell in cells]  # a title, or the header row
        elif None in values and not comment:
            raise InputError(
                f"{path}, line {number}: {cells[values.index(None)]!r:.40} is not a number; "
                "write values such as 0.005 or 0.5-0.1j"
            )
        elif not comment:
            rows.append((number, [value for value in values if value is not None]))
    if not rows:
        raise InputError(f"{path} holds no numbers; it should have one row for each element")
    width = len(rows[0][1])
    for number, row in rows:
        if len(row) != width:
            raise InputError(
                f"{path}, line {number}: {len(row)} values, where line {rows[0][0]} has {width}; "
                "make the rows equal, and write decimals with a point"
            )
    table = np.array([row for _, row in rows])
    whole = not table.imag.any() and "." not in "".join(data[-len(rows) :])
    if separator == "," and width == 2 and len(headings) != 2 and whole:
        raise InputError(f"{path} may be two columns, or one with decimal commas; write a point")
    return _tidy(table, headings if len(headings) == width else [])


def _cells(path: Path, number: int, line: str, separator: str) -> list[str]:
    try:
        text = line.strip() if separator == " " else line
        cells = next(csv.reader([text], delimiter=separator, skipinitialspace=True), [])
    except csv.Error as error:
        raise InputError(f"{path}, line {number}: {error}") from None
    while cells and not cells[-1].strip():
        cells.pop()
    return [cell.strip() for cell in cells] or [""]


def _number(cell: str) -> complex | None:
    text = re.sub(r"(?<=[\d.])i\b", "j", cell.lower().replace(",", ".").strip("'"))
    try:
        return (
            complex(re.sub(r" *([+-]) *", r"\1", text).replace("+-", "-")) if text != "j" else None
        )
    except ValueError:
        return None


def _tidy(values: Complex, headings: list[str]) -> Table:
    if len(headings) > 1 and headings[0] in _INDEX_HEADINGS and (np.diff(values[:, 0]) == 1).all():
        values, headings = values[:, 1:], headings[1:]
    words = [set(re.findall("[a-z]+", heading)) for heading in headings]
    for real, imag in ((0, 1), (1, 0)):
        paired = all(w & _REAL for w in words[real::2]) and all(w & _IMAG for w in words[imag::2])
        if words and len(words) % 2 == 0 and paired:
            return Table(values[:, real::2] + 1j * values[:, imag::2], [])
    return Table(values, headings)
