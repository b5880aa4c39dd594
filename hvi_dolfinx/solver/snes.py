"""SNES vinewtonrsls, wired to a problem that works on arrays."""

from typing import Any, Protocol

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from hvi_dolfinx.solver.callbacks import Guard
from hvi_dolfinx.solver.ksp import KSPReason
from hvi_dolfinx.solver.linear import LinearSolver
from hvi_dolfinx.solver.petsc_options import FIXED_SNES_OPTIONS, UserOptions, offered

SNESReason = PETSc.SNES.ConvergedReason

_NO_LIMITS = {"snes_max_it": 2**30, "snes_max_funcs": 2**30}  # the problem's own test counts the steps
_LARGEST_RESIDUAL = 1e150  # SNES sums the squares, and raises if they overflow


class BoundedProblem(Protocol):
    """A smooth residual between fixed bounds. In each step SNES calls the methods in this order."""

    def residual(self, x: np.ndarray) -> np.ndarray:
        """The residual at x."""
        ...

    def linearise(self, x: np.ndarray) -> None:
        """Prepare the Newton system at x."""
        ...

    def direction(self, inactive: np.ndarray) -> np.ndarray | None:
        """Solve that system for the unknowns that SNES found to be inactive. None if it has no solution."""
        ...

    def search(self, step: np.ndarray) -> np.ndarray:
        """From Newton's step, find the one that SNES is to subtract and project."""
        ...

    def converged(self) -> int:
        """SNES's reason, once it has evaluated the residual after that step."""
        ...


class ReducedSpaceNewton:
    """SNES evaluates the residual, finds the active set, and takes projected Newton steps. Collective.

    Left alone it would copy out the inactive rows, and rebuild its preconditioner whenever the active set
    changes. So its Jacobian is a shell, and its KSP hands the reduced system to the problem, which solves it
    in place. The line search on the energy is the pre-check of SNES's own.

    Args:
        comm: The unknowns' communicator.
        size: The number of them that this rank owns.
        linear: The problems' linear solver, which SNES reports on.
        user: The user's options, of which SNES takes the monitors.
    """

    def __init__(self, comm: MPI.Comm, size: int, linear: LinearSolver, user: UserOptions) -> None:
        self._linear = linear
        self._user = user
        self._callbacks = _Callbacks(comm, size)
        layout = (size, None)
        self._x = PETSc.Vec().createMPI(layout, comm=comm)
        self._residual = self._x.duplicate()
        self._low = self._x.duplicate()
        self._high = self._x.duplicate()
        jacobian = PETSc.Mat().createPython((layout, layout), _Jacobian(self._callbacks), comm=comm)

        snes = PETSc.SNES().create(comm)
        snes.setFunction(self._callbacks.function, self._residual)
        snes.setJacobian(self._callbacks.jacobian, jacobian)
        with offered(snes, FIXED_SNES_OPTIONS | _NO_LIMITS):
            user.configure(snes, user.snes)
        snes.ksp.setType("python")
        snes.ksp.setPythonContext(_ReducedSolver(self._callbacks))
        snes.ksp.pc.setType("none")
        snes.setLineSearchPreCheck(self._callbacks.precheck)
        snes.setConvergenceTest(self._callbacks.test)
        self._snes = snes

    def solve(self, problem: BoundedProblem, x: np.ndarray, low: np.ndarray, high: np.ndarray) -> int:
        """Iterate from x, between `low` and `high`, until the problem gives a reason. Returns that."""
        self._x.array[:] = x
        self._low.array[:] = np.maximum(low, PETSc.NINFINITY)
        self._high.array[:] = np.minimum(high, PETSc.INFINITY)
        self._snes.setVariableBounds(self._low, self._high)
        # Lent for the solve only: the garbage collector cannot see a cycle that runs through PETSc.
        self._callbacks.problem = problem
        self._callbacks.linear = self._linear
        try:
            self._user.solve(self._snes, self._user.snes, None, self._x)
        finally:
            del self._callbacks.problem
            del self._callbacks.linear
            self._callbacks.guard.release()
        return self._snes.getConvergedReason()


class _Callbacks:
    """SNES's callbacks, which pass the problem NumPy arrays and keep its exceptions from PETSc."""

    problem: BoundedProblem
    linear: LinearSolver

    def __init__(self, comm: MPI.Comm, size: int) -> None:
        self.guard = Guard(comm)
        self.inactive = np.zeros(size, bool)

    def function(self, snes: PETSc.SNES, x: PETSc.Vec, result: PETSc.Vec) -> None:
        residual = self.guard.call(self.problem.residual, x.array_r)
        if residual is None:
            result.array[:] = 0
        else:
            result.array[:] = np.fmax(np.fmin(residual, _LARGEST_RESIDUAL), -_LARGEST_RESIDUAL)

    def jacobian(self, snes: PETSc.SNES, x: PETSc.Vec, *shells: PETSc.Mat) -> None:
        self.guard.call(self.problem.linearise, x.array_r)

    def precheck(self, x: PETSc.Vec, step: PETSc.Vec) -> bool:
        searched = self.guard.call(self.problem.search, step.array_r.copy())
        step.array[:] = 0 if searched is None else searched
        return True

    def test(self, snes: PETSc.SNES, iteration: int, norms: Any) -> int:
        # The outer loop hands over only a problem that needs a step.
        reason = self.guard.call(self.problem.converged) if iteration else SNESReason.ITERATING
        if reason is None or self.guard.error is not None:
            return SNESReason.DIVERGED_FUNCTION_DOMAIN
        return reason


class _Jacobian:
    """A shell that notes which rows SNES asks for, and copies none."""

    def __init__(self, callbacks: _Callbacks) -> None:
        self.callbacks = callbacks

    def createSubMatrix(self, matrix: PETSc.Mat, rows: PETSc.IS, columns: PETSc.IS, reuse: Any) -> PETSc.Mat:
        first = matrix.getOwnershipRange()[0]
        self.callbacks.inactive[:] = False
        self.callbacks.inactive[rows.getIndices() - first] = True
        layout = rows.getSizes()
        return PETSc.Mat().createPython((layout, layout), _InactiveRows(), comm=matrix.comm)


class _InactiveRows:
    """Stands for the reduced Jacobian, which `_ReducedSolver` applies in place."""


class _ReducedSolver:
    """SNES's KSP: it asks the problem for Newton's direction."""

    def __init__(self, callbacks: _Callbacks) -> None:
        self.callbacks = callbacks

    def solve(self, ksp: PETSc.KSP, rhs: PETSc.Vec, step: PETSc.Vec) -> None:
        callbacks = self.callbacks
        iterations_before = callbacks.linear.iterations
        direction = callbacks.guard.call(callbacks.problem.direction, callbacks.inactive)
        ksp.setIterationNumber(callbacks.linear.iterations - iterations_before)
        if direction is None:
            step.array[:] = 0
            ksp.setConvergedReason(KSPReason.DIVERGED_BREAKDOWN)
        else:
            step.array[:] = direction[callbacks.inactive]
            ksp.setConvergedReason(KSPReason.CONVERGED_RTOL)

    def view(self, ksp: PETSc.KSP, viewer: PETSc.Viewer) -> None:
        self.callbacks.linear.view(viewer)
