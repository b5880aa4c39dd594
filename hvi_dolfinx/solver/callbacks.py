"""Calling Python from inside PETSc."""

from collections.abc import Callable
from typing import Any


class Guard:
    """Carries an exception around PETSc, which would bury it under its own trace."""

    def __init__(self) -> None:
        self.error: BaseException | None = None

    def call[T](self, function: Callable[..., T], *arguments: Any) -> T | None:
        """The function's result; None if it raises, or if an earlier call has."""
        if self.error is None:
            try:
                return function(*arguments)
            except BaseException as error:
                self.error = error
        return None

    def release(self) -> None:
        """Raise what was caught, now that PETSc has returned."""
        error, self.error = self.error, None
        if error is not None:
            raise error
