"""What a mesh file may do without trust: name other files in its own folder or below, and no more."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from hvi_dolfinx.errors import InputError


class NeedsTrust(InputError):
    """A file asks for something that only a trusted one may do."""


def refusal(place: str, what: str, why: str) -> NeedsTrust:
    """The error that says that `what`, at `place` in a file, is refused because it `why`."""
    return NeedsTrust(
        f"{place}: {what} is refused because it {why}. If you trust the file, pass --trust "
        "(in Python, trust=True)"
    )


@contextmanager
def named_at(place: str) -> Iterator[None]:
    """Begin a refusal of a binary file, which has no lines, with the `place` that names that file."""
    try:
        yield
    except NeedsTrust as error:
        raise NeedsTrust(f"{place}: {error.message}") from None


class Access:
    """The files that a mesh file, and those that it includes, may have read.

    Args:
        path: The mesh file.
        trust: Whether any file may be read.

    Attributes:
        folder: The mesh file's folder, without symbolic links.
        trust: As given.
    """

    def __init__(self, path: Path, trust: bool) -> None:
        self.folder = real_path(path.parent)
        self.trust = trust

    def allows(self, path: Path) -> bool:
        """Whether `path` may be read, wherever its symbolic links lead."""
        return self.trust or real_path(path).is_relative_to(self.folder)

    def checked(self, path: Path, place: str) -> Path:
        """Return `path` if it may be read.

        Args:
            path: A file that the mesh file names. It need not exist.
            place: The file and the line that name it.

        Raises:
            NeedsTrust: If it lies outside the folder.
        """
        if not self.allows(path):
            raise refusal(place, f"reading {real_path(path)}", f"lies outside the folder {self.folder}")
        return path


def real_path(path: Path) -> Path:
    """The absolute path without symbolic links. Unlike `Path.resolve`, it does not raise on a loop."""
    return Path(os.path.realpath(path))
