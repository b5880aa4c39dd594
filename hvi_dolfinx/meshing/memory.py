"""Refusing a mesh that cannot fit, before any of it is built or unpacked."""

import os
from contextlib import suppress
from pathlib import Path

from mpi4py import MPI

from hvi_dolfinx.errors import InputError
from hvi_dolfinx.parallel import total
from hvi_dolfinx.textfiles import read_bytes

# Below what any solve needs, so that only hopeless sizes are refused.
BYTES_PER_CELL = 300
_BYTES_PER_NUMBER = BYTES_PER_CELL // 3  # a triangle is three numbers
_BYTES_PER_FILE_BYTE = 8  # its text, and the words and arrays made of that


def require_room(comm: MPI.Comm, cells: float, key: str, bytes_per_cell: float = BYTES_PER_CELL) -> None:
    """Refuse a mesh that exceeds the memory of the machines in `comm`. Collective.

    Args:
        comm: The ranks that would share it.
        cells: The number of its cells.
        key: The key of the case that asks for so many.
        bytes_per_cell: The least that each needs.

    Raises:
        InputError: If it cannot fit.
    """
    available = available_memory(comm)
    if cells * bytes_per_cell > available:
        raise InputError(
            f"{cells:.3g} cells need at least {cells * bytes_per_cell / 1e9:.3g} GB, and there are "
            f"{available / 1e9:.3g} GB: use fewer cells, or more machines",
            key,
        )


def require_room_to_read(numbers: float) -> None:
    """Refuse a file that unpacks to more coordinates and node numbers than this machine can hold."""
    _require_bytes(min(numbers, 1e300) * _BYTES_PER_NUMBER)


def require_room_for_text(characters: int) -> None:
    """Refuse more text of a mesh than this machine can read."""
    _require_bytes(characters * _BYTES_PER_FILE_BYTE)


def _require_bytes(needed: float) -> None:
    if needed > machine_memory():
        raise InputError(
            f"reading it needs at least {needed / 1e9:.3g} GB, and rank 0 has {machine_memory() / 1e9:.3g} "
            "GB: use fewer cells"
        )


def read_mesh_bytes(path: Path) -> bytes:
    """The content of a mesh file, unless it is too large for this machine to read."""
    return read_bytes(path, machine_memory() / _BYTES_PER_FILE_BYTE)


def available_memory(comm: MPI.Comm) -> float:
    """In bytes, on all the machines in `comm`. Collective."""
    machine = comm.Split_type(MPI.COMM_TYPE_SHARED)
    share = machine_memory() / machine.size
    machine.Free()
    return float(total(comm, share))


def machine_memory() -> int:
    """In bytes, on this machine."""
    limit = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    with suppress(OSError, ValueError):  # a container may be allowed less than the machine has
        limit = min(limit, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return limit
