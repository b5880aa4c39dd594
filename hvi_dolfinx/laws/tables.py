"""A law's points from a table, as people and spreadsheets save it."""

import csv
import math
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from hvi_dolfinx.errors import InputError
from hvi_dolfinx.textfiles import read_text

_SEPARATORS = "\t;|, "  # in order of preference: a comma or a space may also be part of a number
_SAMPLE = 1000  # lines that vote on the separator
_MISSING = re.compile(r"[+-]?(nan|inf|infinity)|n/?a|null|none|#[A-Z/0]+[!?]?", re.IGNORECASE)
_DIGIT_FIRST = re.compile(r"[+-]?[.,]?[0-9]")
_PLAIN = str.maketrans({"−": "-", "–": "-", "’": "'", "\u200b": None, "\ufeff": None})
_PLAIN |= {code + 0xFEE0: chr(code) for code in range(0x21, 0x7F)}  # the full-width forms of ASCII


def _grammar(mark: str, other: str) -> re.Pattern[str]:
    whole = rf"(?:[0-9]+|[1-9][0-9]{{0,2}}([{other} '])[0-9]{{3}}(?:\1[0-9]{{3}})*)"
    return re.compile(rf"[+-]?(?:{whole}(?:[{mark}][0-9]*)?|[{mark}][0-9]+)(?:[eEdD][+-]?[0-9]+)?")


# By decimal mark. The other mark, a space or an apostrophe may group the thousands.
_NUMBER = {".": _grammar(".", ","), ",": _grammar(",", ".")}


class _Row(NamedTuple):
    line: int
    cells: list[str]


def read_table(path: Path) -> tuple[np.ndarray, np.ndarray]:
    """The arguments, in non-decreasing order, and the values of a two-column table.

    The rows trace the graph from one end to the other, so at a repeated argument the left limit comes
    first in the result, whichever way the file runs.
    """
    lines = read_text(path).translate(_PLAIN).split("\n")
    try:
        kept = [(number, line) for number, line in enumerate(lines, 1) if not _is_remark(line)]
        separator = max(_SEPARATORS, key=lambda each: _votes([line for _, line in kept[-_SAMPLE:]], each))
        rows = [_Row(number, _split(line, separator)) for number, line in kept]
        rows = _two_columns(*_header_and_data([row for row in rows if any(row.cells)]))
        points = _ascending(_numbers(rows, separator), rows)
    except InputError as error:
        raise InputError(f"{path}: {error.message}") from None
    return points[:, 0].copy(), points[:, 1].copy()


def _is_remark(line: str) -> bool:
    line = line.strip()
    # A spreadsheet's errors (#N/A, #REF!, ####) also begin with the comment sign.
    error = re.match(r"#(N/A|NV|[A-Z/0]+[!?]|#+)\s*[\t;|, ][\s\"+.-]*([0-9][^ ]*|#\S+)$", line)
    return not line or (line.startswith(("#", "```")) and not error)


def _split(line: str, separator: str) -> list[str]:
    line = re.sub(r"\s#\s.*", "", re.sub(r"[^\S\t]", " ", line))
    if separator == " ":
        line = line.replace("\t", " ").strip()
    try:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:
        cells = [line]
    return [cell.strip().strip("'") for cell in cells]


def _is_number(cell: str) -> bool:
    return any(grammar.fullmatch(cell) for grammar in _NUMBER.values())


def _is_point(cells: list[str]) -> bool:
    return sum(map(_is_number, cells)) >= 2


def _votes(lines: list[str], separator: str) -> int:
    """How many lines begin with two numbers when split at this separator."""
    return sum(_is_point([cell for cell in _split(line, separator) if cell][:2]) for line in lines)


def _resembles_data(row: _Row) -> bool:
    cells = [cell for cell in row.cells if cell][:2]
    wordless = [re.search(r"\d", cell) and not re.search(r"[^\W\deE]", cell) for cell in cells]
    if any(wordless) or any(_is_number(cell) or _MISSING.fullmatch(cell) for cell in cells):
        return True
    # A lone cell with a whole word in it is a title, even if it begins with a year.
    title = len(cells) == 1 and re.search(r"[^\W\d]{4}", cells[0])
    return not title and all(_DIGIT_FIRST.match(cell) for cell in cells)


def _header_and_data(rows: list[_Row]) -> tuple[list[str], list[_Row]]:
    first = next((i for i, row in enumerate(rows) if _is_point([c for c in row.cells if c][:2])), None)
    if first is None:
        seen = f" (line {rows[-1].line} is {_shown(' '.join(rows[-1].cells))})" if rows else ""
        raise InputError(
            f"no row holds two numbers{seen}: give the argument and the value on each row, without units, "
            "separated by a comma, a semicolon or a tab"
        )
    # Anything may stand above the header. Below it, what resembles data is data, and must be readable.
    headers = [i for i in range(first) if sum(map(bool, rows[i].cells)) > 1 and not _resembles_data(rows[i])]
    top = headers[-1] + 1 if headers else 0
    start = next(i for i in range(top, first + 1) if _resembles_data(rows[i]))
    return rows[top - 1].cells if headers else [], rows[start:]


def _two_columns(header: list[str], rows: list[_Row]) -> list[_Row]:
    """The rows without empty columns, a column of row numbers, or notes to the right."""
    columns = sorted({i for row in rows for i, cell in enumerate(row.cells) if cell})
    if len(columns) > 2 and header[:1] == [""]:  # as pandas and R write their index
        index = [row.cells[0] for row in rows]
        if index in ([str(i + base) for i in range(len(rows))] for base in (0, 1)):
            columns = columns[1:]
    if sum(map(bool, header)) <= 2 and all(sum(map(bool, row.cells)) == 2 for row in rows):
        return [_Row(row.line, [cell for cell in row.cells if cell]) for row in rows]  # aligned by tabs
    pairs = []
    for row in rows:
        cells = [row.cells[i] if i < len(row.cells) else "" for i in columns]
        if any(_is_number(cell) for cell in cells[2:]):
            raise InputError(
                f"line {row.line} has more than two columns of numbers: keep only the argument and the "
                "value, and with decimal commas separate them by a semicolon"
            )
        pairs.append(_Row(row.line, cells[:2]))
    return pairs


def _numbers(rows: list[_Row], separator: str) -> np.ndarray:
    cells = [(row.line, cell) for row in rows for cell in row.cells]
    readings = {mark: np.array([_value(cell, mark) for _, cell in cells]) for mark in _NUMBER}
    point, comma = np.isfinite(readings["."]), np.isfinite(readings[","])
    if not (point | comma).all():
        line, cell = cells[np.argmin(point | comma)]
        fault = f"{_shown(cell)} is not a finite number" if cell else "a number is missing"
        raise InputError(f"line {line}: {fault}: correct the row, or delete it")
    if not point.all() and not comma.all():
        (line, cell), (other_line, other) = cells[np.argmin(point)], cells[np.argmin(comma)]
        raise InputError(
            f"line {line} has a decimal comma in {_shown(cell)}, and line {other_line} a decimal point in "
            f"{_shown(other)}: use one of them throughout"
        )
    mark = "." if point.all() else ","
    differ = np.flatnonzero(readings["."] != readings[","])
    if point.all() and comma.all() and len(differ):
        # Every number with a mark is like 1.234. Only the usual pairing with the separator settles it.
        line, cell = cells[differ[0]]
        marks = {sign for i in differ for sign in ".," if sign in cells[i][1]}
        mark = marks.pop()
        if marks or (separator, mark) not in ((",", "."), (" ", "."), (";", ",")):
            small, large = sorted((reading[differ[0]] for reading in readings.values()), key=abs)
            raise InputError(
                f"line {line}: {_shown(cell)} may mean {small:g} or {large:g}: save the table without "
                "thousands separators, or with another number of decimals than three"
            )
    return readings[mark].reshape(-1, 2)


def _value(cell: str, mark: str) -> float:
    if not _NUMBER[mark].fullmatch(cell):
        return math.nan
    digits = re.sub(rf"[^0-9ed+{mark}-]", "", cell.lower())
    return float(digits.replace(mark, ".").replace("d", "e"))


def _ascending(points: np.ndarray, rows: list[_Row]) -> np.ndarray:
    if len(points) < 2:
        raise InputError(f"line {rows[0].line} is the only row of numbers: a table needs at least two")
    u, g = points.T
    steps = (u[1:] > u[:-1]).astype(int) - (u[1:] < u[:-1])
    direction = np.sign(steps.sum()) or 1
    if (steps == -direction).any():
        row = rows[np.argmax(steps == -direction) + 1]
        raise InputError(
            f"line {row.line}: the argument {row.cells[0]} is out of order: put the argument in the first "
            "column and sort the rows by it; of a loop, keep one branch"
        )
    # Of the rows at one argument only the outer two shape the graph: the others must lie on the jump.
    run = np.r_[0, np.cumsum(steps != 0)]
    ends = g[np.searchsorted(run, run)], g[np.searchsorted(run, run, "right") - 1]
    off = (g < np.minimum(*ends)) | (g > np.maximum(*ends))
    if off.any():
        row = rows[np.argmax(off)]
        raise InputError(
            f"line {row.line}: the argument {row.cells[0]} has more than two values: keep the one on each "
            "side of the jump"
        )
    return points[::direction]


def _shown(text: str) -> str:
    return repr(text if len(text) <= 40 else text[:40] + "...")
