"""GMRES on products that no assembled matrix stands for, although one preconditions them."""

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


def flexible_gmres(
    comm: MPI.Comm,
    product: Callable[[np.ndarray], np.ndarray],
    precondition: Callable[[np.ndarray], np.ndarray],
    rhs: np.ndarray,
    accuracy: float,
    limit: int,
) -> tuple[np.ndarray | None, int]:
    """As `gmres`, until the true relative residual is `accuracy`, in at most `limit` iterations. Collective.

    Returns:
        y or None, and the number of iterations.
    """
    size = size_of(comm, rhs)
    if not 0 < size < np.inf:
        return (None if size else rhs), 0
    shells = [_Shell(comm, product), _Shell(comm, precondition)]
    layout = (len(rhs), None)
    matrix = PETSc.Mat().createPython((layout, layout), shells[0], comm=comm)
    y, b = matrix.createVecs()
    b.array[:] = rhs / size
    ksp = PETSc.KSP().create(comm)
    ksp.setOperators(matrix)
    ksp.setType("fgmres")
    ksp.setGMRESRestart(60)
    ksp.pc.setType("python")
    ksp.pc.setPythonContext(_Preconditioner(shells[1]))
    ksp.setTolerances(rtol=accuracy, atol=0, max_it=limit)
    ksp.solve(b, y)
    result = size * y.array if ksp.getConvergedReason() > 0 else None
    count = ksp.getIterationNumber()
    for each in (ksp, matrix, y, b):
        each.destroy()
    for shell in shells:
        shell.guard.release()
    return result, count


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


class _Preconditioner:
    """A Python PC that applies a shell."""

    def __init__(self, shell: _Shell) -> None:
        self.apply = shell.mult
