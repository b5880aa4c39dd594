"""The cells of a text table: how a line splits into them, and which of them are numbers."""

import csv
import math
import re

DECIMAL_MARKS = ".,"

_TO_ASCII = str.maketrans({"−": "-", "–": "-", "’": "'", "\u200b": None, "\ufeff": None})
_TO_ASCII |= {code + 0xFEE0: chr(code) for code in range(0x21, 0x7F)}  # the full-width forms of ASCII

_MISSING = re.compile(r"[+-]?(nan|inf|infinity)|n/?a|null|none|#[a-z/0]+[!?]?", re.IGNORECASE)
_ENGLISH_ERROR = re.compile(r"#(n/a|nv|div/0!|name\?|null!|num!|ref!|value!)|##+", re.IGNORECASE)
# Other languages have their own words, in capitals: #N/D, #Н/Д, #WERT!, #¡DIV/0!, #¿NOMBRE?
_TRANSLATED_ERROR = re.compile(r"#(\w/\w|[^\s!?#,;|]+[!?])")
# What may stand after an error on a row of data: a separator, then a number or another error.
_ROW_WITH_ERROR = re.compile(r"(?P<first>#[^\t;|, ]*)\s*[\t;|, ][\s\"+.-]*([0-9][^ ]*|#\S+)")


def _grammar(mark: str, other_mark: str) -> re.Pattern[str]:
    """Numbers with this decimal mark. The other mark, a space or an apostrophe may group the thousands."""
    grouped = rf"[1-9][0-9]{{0,2}}(?P<group>[{other_mark} '])[0-9]{{3}}(?:(?P=group)[0-9]{{3}})*"
    whole = rf"(?:[0-9]+|{grouped})"
    mantissa = rf"(?:{whole}(?:[{mark}][0-9]*)?|[{mark}][0-9]+)"
    exponent = r"[eEdD][+-]?[0-9]+"  # Fortran writes a D
    return re.compile(rf"[+-]?{mantissa}(?:{exponent})?")


_NUMBER = {".": _grammar(".", ","), ",": _grammar(",", ".")}


def split_lines(text: str) -> list[str]:
    """The lines of a decoded text, with typographic signs and full-width digits in ASCII."""
    text = text.translate(_TO_ASCII)
    if "\n" not in text:  # otherwise this is likelier a byte of some code page than Unicode's "next line"
        text = text.replace("\x85", "\n")
    return re.split("[\n\u2028\u2029]", text)


def is_comment(line: str) -> bool:
    """Whether a line is blank, a comment or a code fence. A row that starts with #N/A is none of them."""
    line = line.strip()
    row = _ROW_WITH_ERROR.fullmatch(line)
    if row and _is_spreadsheet_error(row["first"]):
        return False
    return not line or line.startswith(("#", "```"))


def split_cells(line: str, separator: str) -> list[str]:
    """The cells of a line, without their quotes, the space around them, and a comment at the end."""
    line = re.sub(r"[^\S\t]", " ", line)  # no-break and thin spaces
    line = re.sub(r"\s#\s.*", "", line)
    if separator == " ":
        line = line.replace("\t", " ").strip()
    try:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:
        cells = [line]
    return [cell.strip().strip("'") for cell in cells]


def is_number(cell: str) -> bool:
    """Whether a cell is a number with either decimal mark."""
    return any(grammar.fullmatch(cell) for grammar in _NUMBER.values())


def is_missing_value(cell: str) -> bool:
    """Whether a cell is what a program writes in place of a number, such as NaN or #DIV/0!."""
    return bool(_MISSING.fullmatch(cell)) or _is_spreadsheet_error(cell)


def value_of(cell: str, mark: str) -> float:
    """The number in a cell if `mark` is the decimal mark; NaN if it is then no number."""
    if not _NUMBER[mark].fullmatch(cell):
        return math.nan
    ungrouped = re.sub(rf"[^0-9ed+{mark}-]", "", cell.lower())
    return float(ungrouped.replace(mark, ".").replace("d", "e"))


def _is_spreadsheet_error(cell: str) -> bool:
    if _ENGLISH_ERROR.fullmatch(cell):
        return True
    return bool(_TRANSLATED_ERROR.fullmatch(cell)) and not re.search("[a-z]", cell)
