"""history.csv: a row per step, written as the step ends."""

import csv
import io
import os
import re
from contextlib import suppress
from pathlib import Path
from typing import Any

from hvi_dolfinx.atomic import writing
from hvi_dolfinx.errors import OutputError
from hvi_dolfinx.textfiles import plain

# A spreadsheet that parts cells at semicolons ignores the quotes around a name, and finds a formula here.
_BEFORE_FORMULA = re.compile(r""";(?=[\s"']*[=+\-@])""")


class History:
    """For one rank. Keeps the first `rows` rows of the file, which is how a resumed run takes it up."""

    def __init__(self, path: Path, rows: int = 0) -> None:
        self.path = path
        self._columns, self._length = _finished_part(path, rows) if rows else ([], 0)
        with writing(path):
            self._file = path.open("ab", buffering=0)
            self._file.truncate(self._length)

    def append(self, row: dict[str, Any]) -> None:
        """Write a whole row, or nothing. The first one gives the columns."""
        text = io.StringIO()
        row = {name if name in self._columns else _heading(name): value for name, value in row.items()}
        # A file keeps its columns, even if the release that resumes it has more.
        self._columns = self._columns or list(row)
        writer = csv.DictWriter(text, self._columns, "nan", "ignore", lineterminator="\n")
        if not self._length:
            writer.writeheader()
        writer.writerow(row)
        data = text.getvalue().encode()
        with writing(self.path):
            written = 0
            try:
                while written < len(data):
                    written += self._file.write(data[written:])
            except OSError:
                self._file.truncate(self._length)
                raise
        self._length += written

    def sync(self) -> None:
        """Wait until the rows are on the disk."""
        with writing(self.path):
            os.fsync(self._file.fileno())

    def close(self) -> None:
        """Release the file."""
        self._file.close()


def _heading(name: str) -> str:
    """A column's name, with the characters spelt out that could begin a cell with a formula."""
    return _BEFORE_FORMULA.sub(r"\\x3b", plain(name))


def _finished_part(path: Path, rows: int) -> tuple[list[str], int]:
    """The columns, and the bytes up to the end of that many rows."""
    with suppress(OSError, ValueError, csv.Error), path.open("rb") as file:
        columns = next(csv.reader([file.readline().decode("utf-8-sig")]))
        lines = ((step, file.readline()) for step in range(1, rows + 1))
        if all(line.startswith(b"%d," % step) and line.endswith(b"\n") for step, line in lines):
            return columns, file.tell()
    raise OutputError(
        f"{path} no longer holds the {rows} rows that precede the checkpoint: "
        "put the original back, or start again with --overwrite"
    )
