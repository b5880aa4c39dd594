"""A law that fails on one rank alone, as a user's function may by `sys.exit`.

The solver evaluates laws between one collective call and the next, so an exception would leave the other
ranks waiting. Within `deferring` it is put aside, and the rank goes on with zeros until all can raise it.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import cached_property, wraps
from typing import Any, cast

from mpi4py import MPI

from hvi_dolfinx.parallel import agreed, anywhere, guarded


@dataclass
class _Deferred:
    after_failure: Callable[[], None]
    error: BaseException | None = None  # this rank's first


_deferred: ContextVar[_Deferred | None] = ContextVar("deferred", default=None)


@contextmanager
def deferring(comm: MPI.Comm, after_failure: Callable[[], None] = lambda: None) -> Iterator[None]:
    """Defer the failures of `deferrable` methods, at the latest until the block ends. Collective.

    The block is `guarded` against any other failure.

    Args:
        comm: The ranks that are to raise. A single one raises at once.
        after_failure: Called on all of them before they do, to drop what was computed from the zeros.
    """
    deferred = _Deferred(after_failure)
    token = _deferred.set(deferred if comm.size > 1 else None)
    try:
        with guarded(comm):
            yield
    except BaseException:  # perhaps only because of the zeros
        raise_deferred(comm)
        raise
    else:
        raise_deferred(comm)
    finally:
        _deferred.reset(token)


def raise_deferred(comm: MPI.Comm) -> None:
    """Raise on all ranks what any has put aside. Collective."""
    deferred = _deferred.get()
    if deferred is None or not anywhere(comm, deferred.error is not None):
        return
    error = deferred.error
    deferred.error = None
    deferred.after_failure()
    with agreed(comm):
        if error is not None:
            raise error


def deferrable[Method: Callable[..., Any]](stand_in: Callable[..., Any]) -> Callable[[Method], Method]:
    """Decorate a method so that it returns `stand_in`, of the same arguments, if its failure is deferred."""

    def decorate(method: Method) -> Method:
        @wraps(method)
        def attempt(*arguments: Any) -> Any:
            try:
                return method(*arguments)
            except BaseException as error:
                deferred = _deferred.get()
                if deferred is None:
                    raise
                if deferred.error is None:
                    deferred.error = error
                return stand_in(*arguments)

        return cast(Method, attempt)

    return decorate


def forget_cached(*owners: object) -> None:
    """Drop the values of the owners' cached properties, which may rest on a stand-in."""
    for owner in owners:
        for name in list(vars(owner)):
            if isinstance(getattr(type(owner), name, None), cached_property):
                del vars(owner)[name]
