"""Meshes from files and from live Gmsh models.

Rank 0 reads, checks and refines the whole mesh before it is distributed, so that the numbering of the
cells does not depend on the number of ranks.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from mpi4py import MPI

from hvi_dolfinx.errors import InputError
from hvi_dolfinx.meshing.distribute import distribute
from hvi_dolfinx.meshing.gmsh_reader import read_geo, read_live, read_msh
from hvi_dolfinx.meshing.groups import GroupedMesh
from hvi_dolfinx.meshing.memory import require_room
from hvi_dolfinx.meshing.refinement import refined
from hvi_dolfinx.meshing.whole import WholeMesh, require_sound_cells
from hvi_dolfinx.meshing.xdmf import read_xdmf
from hvi_dolfinx.parallel import agreed


def read_file(path: Path, comm: MPI.Comm, refine: int = 0) -> GroupedMesh:
    """The mesh and groups of a `.msh`, `.geo` or `.xdmf` file, refined so many times. Collective."""
    whole, curved = None, False
    with _reading(comm, path):
        if comm.rank == 0:
            whole, curved = _read(path)
    _require_room(comm, whole, refine)
    with _reading(comm, path):
        # Only Gmsh can put the new nodes on the exact curves of a script.
        whole = read_geo(path, refine)[0] if curved and refine else _refined(whole, refine)
    return distribute(whole, comm)


def read_gmsh_model(model: Any, comm: MPI.Comm, refine: int = 0) -> GroupedMesh:
    """The same for rank 0's `gmsh.model`, which is changed only if it has no mesh yet. Collective."""
    with _reading(comm, "the Gmsh model"):
        whole = read_live(model) if comm.rank == 0 else None
    _require_room(comm, whole, refine)
    with _reading(comm, "the Gmsh model"):
        whole = _refined(whole, refine)
    return distribute(whole, comm)


def _read(path: Path) -> tuple[WholeMesh, bool]:
    match path.suffix.lower():
        case ".msh":
            return read_msh(path), False
        case ".geo":
            return read_geo(path)
        case ".xdmf":
            return read_xdmf(path), False
    raise InputError("a mesh file must end in .msh, .geo or .xdmf: convert it, for instance with Gmsh")


def _require_room(comm: MPI.Comm, whole: WholeMesh | None, refine: int) -> None:
    if refine:
        count, dim = comm.bcast(whole and (len(whole.cells), whole.dim))
        require_room(comm, count * 2.0 ** min(dim * refine, 500), "refine")


def _refined(whole: WholeMesh | None, times: int) -> WholeMesh | None:
    if whole is not None and times:
        for _ in range(times):
            whole = refined(whole)
        if whole.degree == 2:  # a fold between the points sampled so far shows in the children
            require_sound_cells(whole)
    return whole


@contextmanager
def _reading(comm: MPI.Comm, source: Path | str) -> Iterator[None]:
    """Give every rank the failure of any, as an InputError that names the source."""
    with agreed(comm):
        try:
            yield
        except MemoryError:
            raise InputError(f"{source} does not fit in the memory of rank 0: use fewer cells") from None
        except (InputError, OSError, RuntimeError) as error:
            message = str(error)
            raise InputError(message if message.startswith(str(source)) else f"{source}: {message}") from None
