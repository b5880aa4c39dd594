"""Collective helpers, so that all ranks take the same branch and no error leaves one waiting."""

import pickle
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache

from mpi4py import MPI

import numpy as np
from numpy.typing import ArrayLike

from hvi_dolfinx.errors import ModelWarning


@contextmanager
def agreed(comm: MPI.Comm) -> Iterator[None]:
    """Raise on every rank if the block raises on any. Collective; the block must not communicate."""
    failure: Exception | None = None
    try:
        yield
    except Exception as error:
        failure = error
    if not anywhere(comm, failure is not None):
        return
    first = comm.allreduce(comm.size if failure is None else comm.rank, MPI.MIN)
    shared = comm.bcast(_portable(failure), root=first)
    raise failure if failure is not None and comm.rank == first else shared


def _portable(error: Exception | None) -> Exception | None:
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"{type(error).__name__}: {error}")


def on_root[T](comm: MPI.Comm, work: Callable[[], T]) -> T:
    """Run `work` on rank 0 and give its result, or its error, to every rank."""
    with agreed(comm):
        result = work() if comm.rank == 0 else None
    return comm.bcast(result)


def anywhere(comm: MPI.Comm, flag: object) -> bool:
    return bool(flag) if comm.size == 1 else comm.allreduce(bool(flag), MPI.LOR)


def total(comm: MPI.Comm, values: ArrayLike) -> np.ndarray:
    """The sum over ranks, entry by entry."""
    result = np.array(values, dtype=float, order="C")
    if comm.size > 1:
        comm.Allreduce(MPI.IN_PLACE, result)
    return result


def largest(comm: MPI.Comm, values: ArrayLike, initial: float = 0.0) -> float:
    """The largest entry on any rank. NaN counts as infinite, since MPI's maximum may drop it."""
    local = float(np.max(np.asarray(values, dtype=float), initial=initial))
    local = np.inf if np.isnan(local) else local
    return local if comm.size == 1 else comm.allreduce(local, MPI.MAX)


def maxima(comm: MPI.Comm, values: ArrayLike) -> np.ndarray:
    """The largest over ranks, entry by entry. NaN counts as infinite."""
    result = np.array(values, dtype=float, order="C")
    result[np.isnan(result)] = np.inf
    if comm.size > 1:
        comm.Allreduce(MPI.IN_PLACE, result, MPI.MAX)
    return result


def smallest(comm: MPI.Comm, values: ArrayLike) -> float:
    return -largest(comm, -np.asarray(values), -np.inf)


def warn(comm: MPI.Comm, message: str) -> None:
    """Warn once, on rank 0. Collective, because a warnings filter may turn it into an error."""
    with agreed(comm):
        if comm.rank == 0:
            warnings.warn(message, ModelWarning, stacklevel=3)


@cache
def _own_world() -> MPI.Comm:
    return MPI.COMM_WORLD.Dup()


def lasting(comm: MPI.Comm) -> MPI.Comm:
    """One communicator for all that span the whole run, and any other as it is. Collective at the first call.

    In parallel, PETSc puts off destroying an object until the next cleanup on its communicator. A mesh's own
    would be gone by then, and MPI has room for only some two thousand such remains.
    """
    whole = MPI.Comm.Compare(comm, MPI.COMM_WORLD) in (MPI.IDENT, MPI.CONGRUENT)
    return _own_world() if whole else comm
