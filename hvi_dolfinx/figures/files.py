"""Opening the files of an output folder, which may be damaged or someone else's."""

import csv
import json
import stat
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from hvi_dolfinx.errors import InputError

FORMAT = 1

# What parsing raises, and what code raises when it meets data of the wrong shape.
_DAMAGE = (
    ValueError,
    TypeError,
    IndexError,
    AttributeError,
    OverflowError,
    SyntaxError,
    RecursionError,
    EOFError,
    csv.Error,
    zipfile.BadZipFile,
)


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn whatever goes wrong inside the block into an InputError that names the file at `path`."""
    try:
        yield
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror or error}") from None
    except KeyError as error:
        raise InputError(f"{path} is damaged, or was not written by hvi: it lacks {error}") from None
    except _DAMAGE as error:
        raise InputError(f"{path} is damaged, or was not written by hvi: {error}") from None


def require(condition: object, complaint: str) -> None:
    """Inside `reading`: call the file damaged, with the `complaint`, unless the `condition` holds."""
    if not condition:
        raise ValueError(complaint)


def require_format(path: Path, number: int) -> None:
    """Raise an InputError if the file at `path`, with this format `number`, is from a later release."""
    if number > FORMAT:
        raise InputError(f"{path} has format {number}, and this hvi reads {FORMAT}: upgrade it")


def read_bytes(path: Path) -> bytes:
    """Inside `reading`: the content of the file at `path`. A pipe or a device, which may never end, fails."""
    require(stat.S_ISREG(path.stat().st_mode), "it is not a regular file")
    return path.read_bytes()


def read_json(path: Path) -> dict[str, Any]:
    """Inside `reading`: the JSON object at `path`, which must have a format that this release reads."""
    content = json.loads(read_bytes(path))
    require(isinstance(content, dict) and isinstance(content["format"], int), "it has no format number")
    require_format(path, content["format"])
    return content


def read_case(path: Path) -> str:
    """The text of the case file at `path`, or "" if there is none.

    A link counts as none. The text goes into the page, and a link could bring in any file of the reader's.
    """
    with reading(path):
        if path.is_symlink() or not path.exists():
            return ""
        return read_bytes(path).decode(errors="replace")
