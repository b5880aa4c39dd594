"""GMRES on a product that is more precise than the assembled matrix, which preconditions it."""

from collections.abc import Callable

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from hvi_dolfinx.solver.algebra import size_of
from hvi_dolfinx.solver.callbacks import Guard
from hvi_dolfinx.solver.petsc_options import configure

# The factors can be wrong by many orders in a few soft modes, which only so tight a tolerance brings out.
_TOLERANCE = 1e-13
_RESTART = 150


def gmres(
    comm: MPI.Comm,
    product: Callable[[np.ndarray], np.ndarray],
    precondition: Callable[[np.ndarray], np.ndarray | None],
    rhs: np.ndarray,
) -> np.ndarray | None:
    """Solve A y = rhs, or return None. Collective.

    The preconditioner acts from the left. A stiff part's residual is mostly the rounding of y, and only the
    preconditioned one tells how far y is from the solution.

    Args:
        comm: The vectors' communicator.
        product: Applies A.
        precondition: Applies an approximate inverse, and returns None if it fails.
        rhs: The owned entries.
    """
    preconditioned_rhs = precondition(rhs)
    if preconditioned_rhs is None:
        return None
    size = size_of(comm, preconditioned_rhs)
    if not 0 < size < np.inf:
        return preconditioned_rhs
    shell = _Shell(comm, lambda y: precondition(product(y)))
    layout = (len(rhs), None)
    matrix = PETSc.Mat().createPython((layout, layout), shell, comm=comm)
    y, b = matrix.createVecs()
    b.array[:] = preconditioned_rhs / size
    ksp = PETSc.KSP().create(comm)
    ksp.setOperators(matrix)
    ksp.setType("gmres")
    ksp.setGMRESRestart(_RESTART)
    ksp.pc.setType("none")
    ksp.setTolerances(rtol=_TOLERANCE, atol=0, max_it=_RESTART)
    configure(ksp, {"ksp_gmres_cgs_refinement_type": "refine_always"})
    ksp.solve(b, y)
    solved = ksp.getConvergedReason() > 0 and not shell.failed
    result = size * y.array
    for each in (ksp, matrix, y, b):
        each.destroy()
    shell.guard.release()
    return result if solved else None


class _Shell:
    """A Python matrix that applies a function, and notes whether that ever failed."""

    def __init__(self, comm: MPI.Comm, function: Callable[[np.ndarray], np.ndarray | None]) -> None:
        self.function = function
        self.guard = Guard(comm)
        self.failed = False

    def mult(self, matrix: PETSc.Mat, vector: PETSc.Vec, result: PETSc.Vec) -> None:
        values = self.guard.call(self.function, vector.array_r.copy())
        self.failed |= values is None
        result.array[:] = 0 if values is None else values
