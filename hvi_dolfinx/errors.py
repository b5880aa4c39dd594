"""The errors that a user is meant to read. Each is raised on every rank."""

import difflib
import unicodedata
from collections.abc import Iterable, Iterator
from contextlib import contextmanager


class InputError(ValueError):
    """A case, a file or an argument is wrong. `key` is its dotted place in the case, when known."""

    def __init__(self, message: str, key: str = "") -> None:
        super().__init__(message, key)
        self.message, self.key = message, key

    def __str__(self) -> str:
        return f"{self.key}: {self.message}" if self.key else self.message


class ConvergenceError(RuntimeError):
    """A solve could not be certified. The message says at which step and why."""


class OutputError(OSError):
    """Results cannot be written where they were asked for."""


class ModelWarning(UserWarning):
    """The result is certified, but may not be what was meant."""


@contextmanager
def under(key: str) -> Iterator[None]:
    """Put `key` in front of the key of any InputError raised inside."""
    try:
        yield
    except InputError as error:
        joint = "" if not key or not error.key or error.key.startswith("[") else "."
        raise InputError(error.message, key + joint + error.key) from error.__cause__


def _folded(name: str) -> str:
    """Without letter case, and with accents and full-width letters in one spelling."""
    return unicodedata.normalize("NFKC", name).casefold()


def unknown(kind: str, name: object, known: Iterable[object]) -> str:
    """The message for a name that is not among `known`, with the nearest one that is."""
    names = [str(each) for each in known]
    folded = {_folded(each): each for each in names}
    nearest = difflib.get_close_matches(_folded(str(name)[:80]), folded, n=1, cutoff=0.5)
    hint = f"; did you mean '{folded[nearest[0]]}'?" if nearest else "."
    listed = ", ".join(names[:30]) + (", ..." if len(names) > 30 else "")
    return f"unknown {kind} '{str(name)[:80]}'{hint} Known: {listed or 'none'}"


def resolve(kind: str, name: str, known: Iterable[str]) -> str:
    """The member of `known` that `name` means: itself, or the only one that differs in letter case."""
    names = list(known)
    if name in names:
        return name
    alike = [each for each in names if _folded(each) == _folded(str(name))]
    if len(alike) == 1:
        return alike[0]
    if alike:
        raise InputError(f"{kind} '{name}' could be {' or '.join(map(repr, alike))}: match the letter case")
    raise InputError(unknown(kind, name, names))
