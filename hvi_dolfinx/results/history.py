"""history.csv: a row per step, written as the step ends."""

import csv
import io
import os
from pathlib import Path
from typing import Any

from hvi_dolfinx.atomic import writing
from hvi_dolfinx.errors import OutputError


class History:
    """For one rank. Keeps the first `length` bytes of the file, which is how a resumed run takes it up."""

    def __init__(self, path: Path, length: int = 0) -> None:
        self.path, self.length = path, length
        if length and (not path.exists() or path.stat().st_size < length):
            raise OutputError(
                f"{path} is shorter than when the checkpoint was written: rows would be missing"
            )
        with writing(path):
            self._file = path.open("ab", buffering=0)
            self._file.truncate(length)

    def append(self, row: dict[str, Any]) -> None:
        text = io.StringIO()
        writer = csv.writer(text, lineterminator="\n")
        writer.writerows([row.values()] if self.length else [row.keys(), row.values()])
        data = text.getvalue().encode()
        with writing(self.path):
            written = 0
            try:
                while written < len(data):
                    written += self._file.write(data[written:])
            except OSError:
                self._file.truncate(self.length)
                raise
        self.length += written

    def sync(self) -> None:
        with writing(self.path):
            os.fsync(self._file.fileno())

    def close(self) -> None:
        self._file.close()
