"""Writing files so that a crash or a full disk never leaves half of one."""

import errno
import json
import math
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO

from hvi_dolfinx.errors import OutputError


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turn an OSError raised inside into an OutputError that names `path` and the reason."""
    try:
        yield
    except OutputError:
        raise
    except OSError as error:
        raise OutputError(f"cannot write {path}: {_reason(error)}") from None


def _reason(error: OSError) -> str:
    if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
        return f"the disk or the quota is full ({error.strerror})"
    if error.errno in (errno.EEXIST, errno.ENOTDIR):
        return "a file stands where a folder is needed"
    return error.strerror or str(error)


@contextmanager
def replacing(path: Path, durable: bool = False) -> Iterator[BinaryIO]:
    """Open a binary file that takes the place of `path` only once it is whole.

    Args:
        path: The file to write or to replace. It is untouched if the block raises.
        durable: Whether the content must be on the disk first, so that it survives a power cut.

    Raises:
        OutputError: If the file cannot be written.
    """
    draft = path.with_name(path.name + ".part")
    try:
        with writing(path):
            draft.unlink(missing_ok=True)  # a link by this name must not lead the data elsewhere
            with draft.open("xb") as file:
                yield file
                if durable:
                    file.flush()
                    os.fsync(file.fileno())
            draft.replace(path)
    finally:
        with suppress(OSError):
            draft.unlink()


def write_text(path: Path, text: str) -> None:
    """Replace the file at `path` by `text` in UTF-8, wholly or not at all."""
    with replacing(path) as file:
        file.write(text.encode(errors="replace"))


def to_json(content: Any, indent: int | None = 1) -> str:
    """Strict JSON, in which a number that is not finite is null.

    Args:
        content: Dicts, lists, scalars and NumPy arrays.
        indent: The spaces for each level, or None for a single line.
    """
    return json.dumps(_plain(content), indent=indent) + "\n"


def _plain(value: Any) -> Any:
    """The value in the types that JSON has."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _plain(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(each) for each in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return value
