"""SNES vinewtonrsls, wired to callbacks that work on arrays."""

from collections.abc import Mapping
from typing import Any, Protocol

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from hvi_dolfinx.solver.options import configure

# The method rests on these, so options cannot change them.
FIXED_OPTIONS = {"snes_type": "vinewtonrsls", "snes_linesearch_type": "basic", "snes_vi_zero_tolerance": 0}


class Pass(Protocol):
    """One solve between fixed bounds."""

    def residual(self) -> np.ndarray:
        """At the start, or where the last step led."""
        ...

    def direction(self, free: np.ndarray) -> np.ndarray:
        """Solve the Newton system of the `free` unknowns."""
        ...

    def shorten(self, step: np.ndarray) -> np.ndarray: ...

    def finished(self) -> bool: ...


class ReducedSpaceNewton:
    """SNES holds the bounds, finds the active set and takes the projected steps.

    Left alone it would copy out the inactive rows and rebuild its preconditioner whenever the active set
    changes. So it is given a shell Jacobian, and the reduced system is solved in place by `Pass.direction`.
    """

    def __init__(self, comm: MPI.Comm, size: int, options: Mapping[str, Any]) -> None:
        self._hooks = hooks = _Hooks(size)
        self._x, self._f, self._low, self._high = (
            PETSc.Vec().createMPI((size, None), comm=comm) for _ in range(4)
        )
        self._snes = snes = PETSc.SNES().create(comm)
        snes.setFunction(hooks.function, self._f)
        jacobian = PETSc.Mat().createPython(((size, None), (size, None)), _Shell(hooks), comm=comm)
        snes.setJacobian(lambda *_: None, jacobian)
        own = {key: value for key, value in options.items() if key.startswith("snes_")}
        configure(snes, own | FIXED_OPTIONS | {"snes_max_it": 2**30, "snes_max_funcs": 2**30})
        snes.ksp.setType("python")
        snes.ksp.setPythonContext(_Reduced(hooks))
        snes.ksp.pc.setType("none")
        snes.setLineSearchPreCheck(hooks.precheck)
        snes.setConvergenceTest(hooks.test)

    def run(self, work: Pass, x: np.ndarray, low: np.ndarray, high: np.ndarray) -> None:
        self._x.array[:] = x
        self._low.array[:] = np.maximum(low, PETSc.NINFINITY)
        self._high.array[:] = np.minimum(high, PETSc.INFINITY)
        self._snes.setVariableBounds(self._low, self._high)
        self._hooks.work, self._hooks.error = work, None
        try:
            self._snes.solve(None, self._x)
        finally:
            del self._hooks.work
        if self._hooks.error is not None:
            raise self._hooks.error


class _Hooks:
    work: Pass

    def __init__(self, size: int) -> None:
        self.free = np.zeros(size, bool)
        self.error: BaseException | None = None

    def attempt(self, method: str, *args: np.ndarray) -> Any:
        """An exception is carried around PETSc, which would bury it under its own trace."""
        if self.error is None:
            try:
                return getattr(self.work, method)(*args)
            except BaseException as error:
                self.error = error
        return np.zeros(len(self.free))

    def function(self, snes: PETSc.SNES, x: PETSc.Vec, f: PETSc.Vec) -> None:
        f.array[:] = self.attempt("residual")

    def precheck(self, x: PETSc.Vec, step: PETSc.Vec) -> bool:
        step.array[:] = self.attempt("shorten", step.array.copy())
        return True

    def test(self, snes: PETSc.SNES, iteration: int, norms: Any) -> int:
        if iteration and (self.attempt("finished") is not False):
            return PETSc.SNES.ConvergedReason.CONVERGED_ITS
        return PETSc.SNES.ConvergedReason.ITERATING


class _Shell:
    def __init__(self, hooks: _Hooks) -> None:
        self.hooks = hooks

    def createSubMatrix(self, matrix: PETSc.Mat, rows: PETSc.IS, columns: PETSc.IS, _: Any) -> PETSc.Mat:
        self.hooks.free[:] = False
        self.hooks.free[rows.getIndices() - matrix.getOwnershipRange()[0]] = True
        return PETSc.Mat().createConstantDiagonal((rows.getSizes(), rows.getSizes()), 1.0, comm=matrix.comm)


class _Reduced:
    def __init__(self, hooks: _Hooks) -> None:
        self.hooks = hooks

    def solve(self, ksp: PETSc.KSP, rhs: PETSc.Vec, step: PETSc.Vec) -> None:
        step.array[:] = self.hooks.attempt("direction", self.hooks.free)[self.hooks.free]
        ksp.setConvergedReason(PETSc.KSP.ConvergedReason.CONVERGED_ITS)
