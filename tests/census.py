"""Counting what a long run could run out of. The functions are collective, except where they say not."""

import gc
import re
import resource
import tempfile
from contextlib import suppress
from pathlib import Path

from mpi4py import MPI

from petsc4py import PETSc

from hvi_dolfinx.parallel import lasting

COMM = MPI.COMM_WORLD


def living_objects():
    """By type, from the creations and destructions on rank 0 since `PETSc.Log.begin`."""
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "log.txt")
        viewer = PETSc.Viewer().createASCII(str(file), comm=COMM)
        PETSc.Log.view(viewer)
        viewer.destroy()
        table = COMM.bcast(file.read_text() if COMM.rank == 0 else None).partition("Object Type")[2]
    rows = re.findall(r"^ *([A-Za-z ]+?) +(\d+) +(\d+) *$", table, re.MULTILINE)
    return {kind: int(made) - int(destroyed) for kind, made, destroyed in rows}


def free_communicators():
    """How many more communicators MPI would give this rank, up to 3,000. Not collective."""
    MPI.COMM_SELF.Set_errhandler(MPI.ERRORS_RETURN)
    taken = []
    with suppress(MPI.Exception):
        while len(taken) < 3000:
            taken.append(MPI.COMM_SELF.Dup())
    for each in taken:
        each.Free()
    return len(taken)


def census():
    """What is alive once the garbage is gone. The memory is each rank's peak, in kilobytes."""
    for _ in range(3):  # a PETSc object may hold Python objects, which hold more of PETSc's
        gc.collect()
        for comm in (COMM, lasting(COMM)):
            PETSc.garbage_cleanup(comm)
    return {
        "objects": living_objects(),
        "options": sorted(PETSc.Options().getAll()),
        "communicators left": COMM.allgather(free_communicators()),
        "peak memory": COMM.allgather(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss),
    }
