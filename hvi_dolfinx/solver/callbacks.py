"""Calling Python from inside PETSc."""

from collections.abc import Callable
from typing import Any

from mpi4py import MPI

from hvi_dolfinx.parallel import called


class Guard:
    """Carries an exception from a callback around PETSc, which would bury it under its own trace.

    An exception on one rank is caught on all, so that they leave PETSc together. Collective.

    Attributes:
        error: What was caught and is not yet released.
    """

    def __init__(self, comm: MPI.Comm) -> None:
        self.comm = comm
        self.error: BaseException | None = None

    def call[T](self, function: Callable[..., T], *arguments: Any) -> T | None:
        """The function's result; None if it raises, or if an earlier call has."""
        if self.error is None:
            try:
                return called(self.comm, function, *arguments)
            except BaseException as error:
                self.error = error
        return None

    def release(self) -> None:
        """Raise what was caught, now that PETSc has returned."""
        error = self.error
        self.error = None
        if error is not None:
            raise error
