"""The errors that a user is meant to read. Each is raised on every rank."""

import difflib
import unicodedata
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

_MAX_LISTED = 30  # known names in a message


class InputError(ValueError):
    """A case, a file or an argument is wrong.

    Args:
        message: What is wrong, and if possible how to mend it.
        key: Its dotted place in the case, such as "boundary[0].law", when that is known.
    """

    def __init__(self, message: str, key: str = "") -> None:
        super().__init__(message, key)
        self.message = message
        self.key = key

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
    """Put `key` in front of the key of any InputError raised inside.

    Under "boundary[0]", an error with the key "law" leaves with the key "boundary[0].law".
    """
    try:
        yield
    except InputError as error:
        needs_dot = key and error.key and not error.key.startswith("[")
        joint = "." if needs_dot else ""
        raise InputError(error.message, key + joint + error.key) from error.__cause__


def _folded(name: str) -> str:
    """Without letter case, and with accents and full-width letters in one spelling."""
    return unicodedata.normalize("NFKC", name).casefold()


def unknown(kind: str, name: object, known: Iterable[object]) -> str:
    """The message for a name that is not known, with the nearest one that is.

    Args:
        kind: What the name should be that of, such as "variable" or "side".
        name: What the user wrote.
        known: The names that would have been right.
    """
    names = [str(each) for each in known]
    folded = {_folded(each): each for each in names}
    quoted = str(name)[:80]
    nearest = difflib.get_close_matches(_folded(quoted), folded, n=1, cutoff=0.5)
    hint = f"; did you mean '{folded[nearest[0]]}'?" if nearest else "."
    listed = ", ".join(names[:_MAX_LISTED])
    if len(names) > _MAX_LISTED:
        listed += ", ..."
    return f"unknown {kind} '{quoted}'{hint} Known: {listed or 'none'}"


def resolve(kind: str, name: str, known: Iterable[str]) -> str:
    """The member of `known` that `name` means: itself, or the only one that differs in letter case.

    The arguments are those of `unknown`.

    Raises:
        InputError: If there is no such member, or more than one.
    """
    names = list(known)
    if name in names:
        return name
    alike = [each for each in names if _folded(each) == _folded(str(name))]
    if len(alike) == 1:
        return alike[0]
    if alike:
        choices = " or ".join(map(repr, alike))
        raise InputError(f"{kind} '{name}' could be {choices}: match the letter case")
    raise InputError(unknown(kind, name, names))
