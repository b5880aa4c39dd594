"""A law's points from a table, as people and spreadsheets save it."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from hvi_dolfinx.errors import InputError
from hvi_dolfinx.laws.cells import (
    DECIMAL_MARKS,
    is_comment,
    is_missing_value,
    is_number,
    split_cells,
    split_lines,
    value_of,
)
from hvi_dolfinx.textfiles import read_text

_SEPARATORS = "\t;|, "  # in order of preference: a comma or a space may also be part of a number
_SAMPLE = 1000  # lines that vote on the separator
_USUAL_MARK = {",": ".", " ": ".", ";": ","}  # the decimal mark that goes with a separator

_DIGIT_FIRST = re.compile(r"[+-]?[.,]?[0-9]")
_LETTER = re.compile(r"[^\W\deE]")  # other than that of an exponent
_WORD = re.compile(r"[^\W\d]{4}")
# A typographic minus in a code page that is not Western comes out as Latin-1 letters, as in "Ð1.5".
_GARBLED_SIGN = re.compile(r"((?!µ)[\x80-\xff][^0-9A-Za-z]*)[0-9]")


class _Row(NamedTuple):
    """The cells on one line of the file, and that line's number."""

    line: int
    cells: list[str]

    @property
    def filled(self) -> list[str]:
        """The cells that are not empty."""
        return [cell for cell in self.cells if cell]

    @property
    def is_point(self) -> bool:
        """Whether it begins with two numbers."""
        first_two = self.filled[:2]
        return len(first_two) == 2 and all(map(is_number, first_two))


def read_table(path: Path) -> tuple[np.ndarray, np.ndarray]:
    """Read a two-column table. Its separator, decimal mark and header are found from its content.

    The rows trace the graph from one end to the other, so at a repeated argument the left limit comes
    first in the result, whichever way the file runs.

    Returns:
        The arguments, in non-decreasing order, and the values.

    Raises:
        InputError: Naming the file and the line, if a row cannot be read or has more than one meaning.
    """
    numbered = enumerate(split_lines(read_text(path)), start=1)
    lines = [(number, line) for number, line in numbered if not is_comment(line)]
    separator = _separator(lines[-_SAMPLE:])
    try:
        header, data = _header_and_data(_rows(lines, separator))
        pairs = _two_columns(header, data)
        points = _ascending(_numbers(pairs, separator), pairs)
    except InputError as error:
        raise InputError(f"{path}: {error.message}") from None
    return points[:, 0].copy(), points[:, 1].copy()


def _rows(lines: list[tuple[int, str]], separator: str) -> list[_Row]:
    """The rows that are not empty, of some lines with their numbers."""
    rows = (_Row(number, split_cells(line, separator)) for number, line in lines)
    return [row for row in rows if any(row.cells)]


def _separator(lines: list[tuple[int, str]]) -> str:
    """The one with which the most lines begin with two numbers."""
    votes = {each: sum(row.is_point for row in _rows(lines, each)) for each in _SEPARATORS}
    return max(votes, key=votes.__getitem__)


def _resembles_data(row: _Row) -> bool:
    """Whether a row was meant as a point, readable or not, and so must not be skipped as a header."""
    cells = row.filled[:2]
    for cell in cells:
        digits_without_letters = re.search(r"\d", cell) and not _LETTER.search(cell)
        if digits_without_letters or is_number(cell) or is_missing_value(cell):
            return True
    if len(cells) == 1 and _WORD.search(cells[0]):
        return False  # a title, even if it begins with a year
    signs = [sign[1] for sign in map(_GARBLED_SIGN.match, cells) if sign]
    if len(signs) == 2 and signs[0] == signs[1]:
        return True
    return all(_DIGIT_FIRST.match(cell) for cell in cells)


def _header_and_data(rows: list[_Row]) -> tuple[list[str], list[_Row]]:
    """The cells of the last header row, if there is one, and the rows of data."""
    first_point = next((i for i, row in enumerate(rows) if row.is_point), None)
    if first_point is None:
        example = ""
        if rows:
            example = f" (line {rows[-1].line} is {_quoted(' '.join(rows[-1].cells))})"
        raise InputError(
            f"no row holds two numbers{example}: give the argument and the value on each row, without units, "
            "separated by a comma, a semicolon or a tab"
        )
    # Anything may stand above the header. Below it, what resembles data is data, and must be readable.
    header: list[str] = []
    below_header = 0
    for i, row in enumerate(rows[:first_point]):
        if len(row.filled) > 1 and not _resembles_data(row):
            header = row.cells
            below_header = i + 1
    start = next(i for i in range(below_header, first_point + 1) if _resembles_data(rows[i]))
    return header, rows[start:]


def _two_columns(header: list[str], rows: list[_Row]) -> list[_Row]:
    """The rows without empty columns, a column of row numbers, or notes to the right."""
    titles = [cell for cell in header if cell]
    if len(titles) <= 2 and all(len(row.filled) == 2 for row in rows):
        return [_Row(row.line, row.filled) for row in rows]  # perhaps aligned by a varying number of tabs
    columns = sorted({i for row in rows for i, cell in enumerate(row.cells) if cell})
    if len(columns) > 2 and _has_index_column(header, rows):
        columns = columns[1:]
    pairs = []
    for row in rows:
        cells = [row.cells[i] if i < len(row.cells) else "" for i in columns]
        if any(is_number(cell) for cell in cells[2:]):
            raise InputError(
                f"line {row.line} has more than two columns of numbers: keep only the argument and the "
                "value, and with decimal commas separate them by a semicolon"
            )
        pairs.append(_Row(row.line, cells[:2]))
    return pairs


def _has_index_column(header: list[str], rows: list[_Row]) -> bool:
    """Whether the first column has no title and counts the rows, as pandas and R write their index."""
    if not header or header[0]:
        return False
    column = [row.cells[0] for row in rows]
    counting = [str(i) for i in range(len(rows) + 1)]
    return column in (counting[:-1], counting[1:])


def _numbers(rows: list[_Row], separator: str) -> np.ndarray:
    """The points, a row each, read with the one decimal mark that suits all cells."""
    cells = [cell for row in rows for cell in row.cells]
    lines = [row.line for row in rows for _ in row.cells]
    readings = {mark: np.array([value_of(cell, mark) for cell in cells]) for mark in DECIMAL_MARKS}
    suits_point = np.isfinite(readings["."])
    suits_comma = np.isfinite(readings[","])
    readable = suits_point | suits_comma
    if not readable.all():
        i = np.argmin(readable)
        fault = f"{_quoted(cells[i])} is not a finite number" if cells[i] else "a number is missing"
        raise InputError(f"line {lines[i]}: {fault}: correct the row, or delete it")
    if not suits_point.all() and not suits_comma.all():
        i = np.argmin(suits_point)
        j = np.argmin(suits_comma)
        raise InputError(
            f"line {lines[i]} has a decimal comma in {_quoted(cells[i])}, and line {lines[j]} a decimal "
            f"point in {_quoted(cells[j])}: use one of them throughout"
        )
    mark = "." if suits_point.all() else ","
    ambiguous = np.flatnonzero(readings["."] != readings[","])
    if suits_point.all() and suits_comma.all() and len(ambiguous):
        # Every number with a mark is like 1.234. Only the usual pairing with the separator settles it.
        marks_used = {each for each in DECIMAL_MARKS if any(each in cells[k] for k in ambiguous)}
        if marks_used != {_USUAL_MARK.get(separator)}:
            i = ambiguous[0]
            small, large = sorted((reading[i] for reading in readings.values()), key=abs)
            raise InputError(
                f"line {lines[i]}: {_quoted(cells[i])} may mean {small:g} or {large:g}: save the table "
                "without thousands separators, or with another number of decimals than three"
            )
        mark = _USUAL_MARK[separator]
    return readings[mark].reshape(-1, 2)


def _ascending(points: np.ndarray, rows: list[_Row]) -> np.ndarray:
    """The points from the least argument to the largest, if they trace a graph."""
    if len(points) < 2:
        raise InputError(f"line {rows[0].line} is the only row of numbers: a table needs at least two")
    arguments, values = points.T
    rises = arguments[1:] > arguments[:-1]
    falls = arguments[1:] < arguments[:-1]
    descending = falls.sum() > rises.sum()
    out_of_order = rises if descending else falls
    if out_of_order.any():
        row = rows[np.argmax(out_of_order) + 1]
        raise InputError(
            f"line {row.line}: the argument {row.cells[0]} is out of order: put the argument in the first "
            "column and sort the rows by it; of a loop, keep one branch"
        )
    # Of the rows at one argument only the outer two shape the graph: the others must lie on the jump.
    group = np.r_[0, np.cumsum(rises | falls)]
    first = values[np.searchsorted(group, group, "left")]
    last = values[np.searchsorted(group, group, "right") - 1]
    off_the_jump = (values < np.minimum(first, last)) | (values > np.maximum(first, last))
    if off_the_jump.any():
        row = rows[np.argmax(off_the_jump)]
        raise InputError(
            f"line {row.line}: the argument {row.cells[0]} has more than two values: keep the one on each "
            "side of the jump"
        )
    return points[::-1] if descending else points


def _quoted(text: str) -> str:
    return repr(text if len(text) <= 40 else text[:40] + "...")
