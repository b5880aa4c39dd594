"""Refusing a mesh that cannot fit, before any of it is built."""

import os
from contextlib import suppress
from pathlib import Path

from mpi4py import MPI

from hvi_dolfinx.errors import InputError
from hvi_dolfinx.parallel import total

# Below what any solve needs, so that only hopeless sizes are refused.
BYTES_PER_CELL = 300


def require_room(comm: MPI.Comm, cells: float, key: str, bytes_per_cell: float = BYTES_PER_CELL) -> None:
    """Raise, naming `key`, if so many cells exceed the memory of the machines in `comm`. Collective."""
    available = available_memory(comm)
    if cells * bytes_per_cell > available:
        raise InputError(
            f"{cells:.3g} cells need at least {cells * bytes_per_cell / 1e9:.3g} GB, and there are "
            f"{available / 1e9:.3g} GB: use fewer cells, or more machines",
            key,
        )


def available_memory(comm: MPI.Comm) -> float:
    """In bytes, on all the machines in `comm`. Collective."""
    machine = comm.Split_type(MPI.COMM_TYPE_SHARED)
    share = _memory() / machine.size
    machine.Free()
    return float(total(comm, share))


def _memory() -> int:
    limit = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    with suppress(OSError, ValueError):  # a container may be allowed less than the machine has
        limit = min(limit, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return limit
