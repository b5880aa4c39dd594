"""Collective helpers, so that all ranks take the same branch and no error leaves one waiting."""

import pickle
import sys
import time
import traceback
import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from mpi4py import MPI

import numpy as np
from numpy.typing import ArrayLike

from hvi_dolfinx.errors import ModelWarning

PATIENCE = 20.0  # seconds that a rank that fails in a `guarded` block waits for the others to leave it

_KEPT: list[MPI.Comm] = []  # one communicator for each group of ranks
_DEPTHS: Counter[int] = Counter()  # how many `guarded` blocks are open, by their communicator's handle


@contextmanager
def agreed(comm: MPI.Comm) -> Iterator[None]:
    """Raise on every rank if the block raises on any, be it by `sys.exit`.

    All ranks get the error of the first one that failed, as a RuntimeError if it has to be sent and cannot be
    pickled. Collective; the block must not communicate.
    """
    failure: BaseException | None = None
    try:
        yield
    except GeneratorExit:  # the garbage collector closes generators at any time, on one rank alone
        raise
    except BaseException as error:
        failure = error
    if not anywhere(comm, failure is not None):
        return
    told = comm.allgather("" if failure is None else f"{type(failure).__name__}: {failure}")
    if failure is not None and len(set(told)) == 1:
        raise failure
    first = next(rank for rank, text in enumerate(told) if text)
    shared = comm.bcast(_copied(failure), root=first)
    if shared is None:  # all ranks must get one type, or an `except` would part them
        raise RuntimeError(told[first]) from failure
    raise failure if failure is not None and comm.rank == first else shared


def _copied(error: BaseException | None) -> BaseException | None:
    """The error as another rank would receive it; None if it cannot be sent."""
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return None


@contextmanager
def guarded(comm: MPI.Comm) -> Iterator[None]:
    """As `agreed`, for a block that may communicate. Collective.

    The others may be waiting for the failed rank inside the block, where no error can reach them. If they
    have not left it within `PATIENCE`, the error is printed and the whole run is aborted.
    """
    if comm.size == 1:
        yield
        return
    handle = comm.py2f()
    _DEPTHS[handle] += 1
    depth = np.array([_DEPTHS[handle]])
    with agreed(comm):
        try:
            yield
        except GeneratorExit:  # as in `agreed`
            raise
        except BaseException:
            _await_or_abort(comm, depth)
            raise
        else:
            comm.Iallreduce(MPI.IN_PLACE, depth, MPI.MAX).Wait()
        finally:
            _DEPTHS[handle] -= 1


def _await_or_abort(comm: MPI.Comm, depth: np.ndarray) -> None:
    """Meet the other ranks at the end of a `guarded` block, while an exception is being handled."""
    deepest = depth.copy()
    meeting = comm.Iallreduce(MPI.IN_PLACE, deepest, MPI.MAX)
    deadline = time.monotonic() + PATIENCE
    while not (met := meeting.Test()) and time.monotonic() < deadline:
        time.sleep(1e-3)
    if not met or deepest > depth:  # they have only reached the end of a block within this one
        traceback.print_exc()
        print(f"Rank {comm.rank} failed, and the others still wait for it.", file=sys.stderr, flush=True)
        time.sleep(0.5)  # the launcher drops what it has not yet forwarded
        comm.Abort(1)


def called[T](comm: MPI.Comm, callback: Callable[..., T], *arguments: object) -> T:
    """Call a user's function in a `guarded` block, so that its failure on any rank ends all. Collective."""
    if comm.size == 1:
        return callback(*arguments)
    with guarded(comm):
        return callback(*arguments)


def on_root[T](comm: MPI.Comm, work: Callable[[], T]) -> T:
    """Run `work` on rank 0 and give its result, or its error, to every rank."""
    with agreed(comm):
        result = work() if comm.rank == 0 else None
    return comm.bcast(result)


def anywhere(comm: MPI.Comm, flag: object) -> bool:
    """Whether the flag is true on any rank."""
    return bool(flag) if comm.size == 1 else comm.allreduce(bool(flag), MPI.LOR)


def total(comm: MPI.Comm, values: ArrayLike) -> np.ndarray:
    """The sum over ranks, entry by entry."""
    result = np.array(values, dtype=float, order="C")
    if comm.size > 1:
        comm.Allreduce(MPI.IN_PLACE, result)
    return result


def largest(comm: MPI.Comm, values: ArrayLike, initial: float = 0.0) -> float:
    """The largest entry on any rank, or `initial`. NaN counts as infinite, as MPI's maximum may drop it."""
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
    """The least entry on any rank; infinite if there is none."""
    return -largest(comm, -np.asarray(values), -np.inf)


def warn(comm: MPI.Comm, message: str) -> None:
    """Warn once, on rank 0. Collective, because a warnings filter may turn it into an error."""
    with agreed(comm):
        if comm.rank == 0:
            warnings.warn(message, ModelWarning, stacklevel=3)


def lasting(comm: MPI.Comm) -> MPI.Comm:
    """The one communicator that stands for all those of the same ranks. Collective the first time.

    In parallel, PETSc puts off destroying an object until the next cleanup on its communicator. A mesh's own
    would be gone by then, and MPI has room for only some two thousand such remains.
    """
    for kept in _KEPT:
        if MPI.Comm.Compare(comm, kept) in (MPI.IDENT, MPI.CONGRUENT):
            return kept
    _KEPT.append(comm.Dup())
    return _KEPT[-1]
