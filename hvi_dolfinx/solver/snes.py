"""SNES vinewtonrsls, wired to a problem that works on arrays."""

from typing import Any, Protocol

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from hvi_dolfinx.solver.callbacks import Guard
from hvi_dolfinx.solver.linear import LinearSolver
from hvi_dolfinx.solver.petsc_options import FIXED_SNES_OPTIONS, UserOptions, configure

SNESReason = PETSc.SNES.ConvergedReason


class BoundedProblem(Protocol):
    """A smooth residual between fixed bounds, with the plug-ins that SNES uses on it."""

    def residual(self, x: np.ndarray) -> np.ndarray: ...

    def linearise(self, x: np.ndarray) -> None: ...

    def direction(self, inactive: np.ndarray) -> np.ndarray | None:
        """Solve the Newton system of the unknowns that SNES found to be inactive."""
        ...

    def search(self, step: np.ndarray) -> np.ndarray:
        """The step that SNES is to subtract and project."""
        ...

    def converged(self) -> int:
        """SNES's reason after a step."""
        ...


class ReducedSpaceNewton:
    """SNES evaluates the residual, finds the active set, and takes projected Newton steps. Collective.

    Left alone it would copy out the inactive rows, and rebuild its preconditioner whenever the active set
    changes. So its Jacobian is a shell, and its KSP hands the reduced system to `linear`, which solves it in
    place. The line search on the energy is the pre-check of SNES's own.
    """

    def __init__(self, comm: MPI.Comm, size: int, linear: LinearSolver, options: UserOptions) -> None:
        self._callbacks = callbacks = _Callbacks(size)
        self._linear = linear
        self._x, self._f, self._low, self._high = (
            PETSc.Vec().createMPI((size, None), comm=comm) for _ in range(4)
        )
        self._snes = snes = PETSc.SNES().create(comm)
        snes.setFunction(callbacks.function, self._f)
        jacobian = PETSc.Mat().createPython(((size, None), (size, None)), _Jacobian(callbacks), comm=comm)
        snes.setJacobian(callbacks.jacobian, jacobian)
        self._options = options
        with options.offered(snes, options.snes):
            configure(snes, FIXED_SNES_OPTIONS | {"snes_max_it": 2**30, "snes_max_funcs": 2**30})
        snes.ksp.setType("python")
        snes.ksp.setPythonContext(_ReducedSolver(callbacks))
        snes.ksp.pc.setType("none")
        snes.setLineSearchPreCheck(callbacks.precheck)
        snes.setConvergenceTest(callbacks.test)

    def solve(self, problem: BoundedProblem, x: np.ndarray, low: np.ndarray, high: np.ndarray) -> int:
        """Returns SNES's reason."""
        self._x.array[:] = x
        self._low.array[:] = np.maximum(low, PETSc.NINFINITY)
        self._high.array[:] = np.minimum(high, PETSc.INFINITY)
        self._snes.setVariableBounds(self._low, self._high)
        # Lent for the solve only: the garbage collector cannot see a cycle that runs through PETSc.
        self._callbacks.problem = problem
        self._callbacks.linear = self._linear
        try:
            with self._options.offered(self._snes, self._options.snes, solving=True):
                self._snes.solve(None, self._x)
        finally:
            del self._callbacks.problem, self._callbacks.linear
        self._callbacks.guard.release()
        return self._snes.getConvergedReason()


class _Callbacks:
    problem: BoundedProblem
    linear: LinearSolver

    def __init__(self, size: int) -> None:
        self.guard = Guard()
        self.inactive = np.zeros(size, bool)

    def function(self, snes: PETSc.SNES, x: PETSc.Vec, f: PETSc.Vec) -> None:
        residual = self.guard.call(self.problem.residual, x.array_r)
        # SNES sums the squares, and raises if they overflow.
        f.array[:] = 0 if residual is None else np.fmax(np.fmin(residual, 1e150), -1e150)

    def jacobian(self, snes: PETSc.SNES, x: PETSc.Vec, *_: PETSc.Mat) -> None:
        self.guard.call(self.problem.linearise, x.array_r)

    def precheck(self, x: PETSc.Vec, step: PETSc.Vec) -> bool:
        found = self.guard.call(self.problem.search, step.array_r.copy())
        step.array[:] = 0 if found is None else found
        return True

    def test(self, snes: PETSc.SNES, iteration: int, norms: Any) -> int:
        # The outer loop hands over only a problem that needs a step.
        reason = self.guard.call(self.problem.converged) if iteration else SNESReason.ITERATING
        return SNESReason.DIVERGED_FUNCTION_DOMAIN if reason is None or self.guard.error else reason


class _Jacobian:
    """Notes which rows SNES asks for, and copies none."""

    def __init__(self, callbacks: _Callbacks) -> None:
        self.callbacks = callbacks

    def createSubMatrix(self, matrix: PETSc.Mat, rows: PETSc.IS, columns: PETSc.IS, _: Any) -> PETSc.Mat:
        self.callbacks.inactive[:] = False
        self.callbacks.inactive[rows.getIndices() - matrix.getOwnershipRange()[0]] = True
        return PETSc.Mat().createPython((rows.getSizes(), rows.getSizes()), _InactiveRows(), comm=matrix.comm)


class _InactiveRows:
    """Stands for the reduced Jacobian, which `_ReducedSolver` applies in place."""


class _ReducedSolver:
    def __init__(self, callbacks: _Callbacks) -> None:
        self.callbacks = callbacks

    def solve(self, ksp: PETSc.KSP, rhs: PETSc.Vec, step: PETSc.Vec) -> None:
        callbacks = self.callbacks
        before = callbacks.linear.iterations
        found = callbacks.guard.call(callbacks.problem.direction, callbacks.inactive)
        step.array[:] = 0 if found is None else found[callbacks.inactive]
        ksp.setIterationNumber(callbacks.linear.iterations - before)
        reasons = PETSc.KSP.ConvergedReason
        ksp.setConvergedReason(reasons.DIVERGED_BREAKDOWN if found is None else reasons.CONVERGED_RTOL)

    def view(self, ksp: PETSc.KSP, viewer: PETSc.Viewer) -> None:
        self.callbacks.linear.view(viewer)
