"""One PETSc KSP, configured by our defaults and then by the user's options."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from hvi_dolfinx.parallel import anywhere, called, largest
from hvi_dolfinx.solver.algebra import rows_of
from hvi_dolfinx.solver.petsc_options import UserOptions, offered, prefix_of

KSPReason = PETSc.KSP.ConvergedReason

_NEED_AN_ITERATION = {"ksp_norm_type", "ksp_pc_side", "ksp_knoll", "ksp_guess_type", "ksp_fischer_guess"}


def reason_name(reason: int) -> str:
    """PETSc's name for a KSP's reason."""
    names = {code: name for name, code in vars(KSPReason).items()}
    return str(names.get(reason, reason))


@dataclass(frozen=True)
class FieldSplits:
    """The fields of PETSc's field-split preconditioner.

    Attributes:
        numbers: The field of each owned unknown.
        names: Those of the fields, as the options spell them. By default they are the numbers.
    """

    numbers: np.ndarray
    names: Sequence[str] | None = None


class KrylovSolver:
    """A KSP whose preconditioner is built at once, and after that only by `set_up`. Collective.

    Args:
        matrix: The operator.
        preconditioning: The matrix that the preconditioner is built from, which may be the same.
        defaults: Our PETSc options.
        user: The user's, which override them.
        prolongations: From fine to coarse, if the preconditioner is to be multigrid.
        splits: The fields, in case the user asks for a field split.

    Attributes:
        solution: That of the last solve.

    Raises:
        InputError: If PETSc refuses the user's options. So do the methods.
    """

    solution: np.ndarray

    def __init__(
        self,
        matrix: PETSc.Mat,
        preconditioning: PETSc.Mat,
        defaults: Mapping[str, Any],
        user: UserOptions,
        prolongations: list[PETSc.Mat] | None,
        splits: FieldSplits | None,
    ) -> None:
        self.comm = user.comm
        self.user = user
        self._x, self._rhs = matrix.createVecs()
        self._negative: bool | None = None
        ksp = PETSc.KSP().create(self.comm)
        self._ksp = ksp
        prefix_of(ksp)  # before the levels are made, which inherit it
        ksp.setOperators(matrix, preconditioning)
        if prolongations is not None:
            self._set_levels(prolongations)
        if splits is not None and user.linear.get("pc_type") == "fieldsplit":
            self._set_splits(splits)
        with offered(ksp, {key: value for key, value in defaults.items() if key not in user.linear}):
            user.configure(ksp, user.linear)
            self._krylov_type = ksp.getType()
            self._guard_python_callbacks()
            self.set_up()

    def _guard_python_callbacks(self) -> None:
        """Have a user's preconditioner or monitor that fails on one rank raise on all."""
        pc = self._ksp.pc
        if pc.getType() == "python" and pc.getPythonContext() is not None:
            pc.setPythonContext(_AgreedContext(self.comm, pc.getPythonContext()))
        monitors = self._ksp.getMonitor() or []  # the list that petsc4py itself goes through
        for number, (monitor, *arguments) in enumerate(monitors):
            monitors[number] = (partial(called, self.comm, monitor), *arguments)

    def _set_levels(self, prolongations: list[PETSc.Mat]) -> None:
        pc = self._ksp.pc
        pc.setType("mg")
        pc.setMGLevels(len(prolongations) + 1)
        for level, prolongation in enumerate(reversed(prolongations), start=1):
            pc.setMGInterpolation(level, prolongation)

    def _set_splits(self, splits: FieldSplits) -> None:
        pc = self._ksp.pc
        pc.setType("fieldsplit")
        first = self._rhs.getOwnershipRange()[0]
        count = int(largest(self.comm, splits.numbers)) + 1
        for number, name in enumerate(splits.names or map(str, range(count))):
            rows = (first + np.flatnonzero(splits.numbers == number)).astype(PETSc.IntType)
            pc.setFieldSplitIS((name, PETSc.IS().createGeneral(rows, self.comm)))

    def _call(self, method: Callable[[], None]) -> None:
        """PETSc reads options not only when it is configured: the inner solvers do when they are made."""
        self.user.call(self._ksp, self.user.linear, method)

    def set_up(self) -> None:
        """Build the preconditioner from the matrix's present values."""
        pc = self._ksp.pc
        pc.setReusePreconditioner(False)
        self._call(self._ksp.setUp)
        self._call(pc.setUp)  # which the KSP would put off until it solves
        self._call(pc.setUpOnBlocks)
        pc.setReusePreconditioner(True)
        self._negative = None

    def has_failed(self) -> bool:
        """Whether the preconditioner could not be built, as after a zero pivot."""
        return anywhere(self.comm, self._ksp.pc.getFailedReason())

    def use_factors(self, exact: bool) -> None:
        """Apply factors once if they are `exact`, and as a preconditioner if they are an earlier matrix's."""
        if _NEED_AN_ITERATION & self.user.linear.keys():
            return
        ksp = self._ksp
        ksp.setType("preonly" if exact else self._krylov_type)
        # Old factors may be far too soft somewhere, and then their own norm sees nothing else.
        ksp.setNormType(PETSc.KSP.NormType.DEFAULT if exact else PETSc.KSP.NormType.UNPRECONDITIONED)
        ksp.setPCSide(PETSc.PC.Side.RIGHT if ksp.getType() == "fgmres" else PETSc.PC.Side.LEFT)

    def solve(self, rhs: np.ndarray, accuracy: float, limit: int) -> tuple[int, int]:
        """Solve to a relative residual in at most `limit` iterations, unless the user's options set these.

        Returns:
            PETSc's reason, and the number of iterations.
        """
        ksp = self._ksp
        ours = {"rtol": accuracy, "atol": 0.0, "max_it": limit}
        ksp.setTolerances(
            **{key: value for key, value in ours.items() if f"ksp_{key}" not in self.user.linear}
        )
        self._rhs.array[:] = rhs
        self._x.zeroEntries()
        self.user.solve(ksp, self.user.linear, self._rhs, self._x)
        self.solution = self._x.array_r.copy()
        return ksp.getConvergedReason(), ksp.getIterationNumber()

    def precondition(self, residual: np.ndarray) -> np.ndarray:
        """Apply the preconditioner once."""
        self._rhs.array[:] = residual
        self._call(partial(self._ksp.pc.apply, self._rhs, self._x))
        return self._x.array_r.copy()

    def has_negative_eigenvalue(self) -> bool:
        """Whether symmetric factors, or multigrid's coarsest matrix, are known to have one.

        If they have none the preconditioner is definite, and conjugate gradients will meet any that is left.
        """
        if self.has_failed():
            return False
        if self._negative is None:
            multigrid = self._ksp.pc.getType() == "mg"
            self._negative = self._coarsest_is_indefinite() if multigrid else self._factors_are_indefinite()
        return self._negative

    def _factors_are_indefinite(self) -> bool:
        try:
            negative = self._ksp.pc.getFactorMatrix().getInertia()[0]
        except PETSc.Error:
            if not self.user.tunes_linear_solver:
                raise
            negative = 0  # the user's package does not tell
        return anywhere(self.comm, negative > 0)

    def _coarsest_is_indefinite(self) -> bool:
        coarsest = self._ksp.pc.getMGCoarseSolve().getOperators()[0]
        dense = np.vstack(self.comm.allgather(rows_of(coarsest).toarray()))
        try:
            np.linalg.cholesky(dense)
        except np.linalg.LinAlgError:
            return True
        return False

    def view(self, viewer: PETSc.Viewer) -> None:
        """Describe the KSP."""
        viewer.printfASCII(
            "The reduced system is solved in place, with each active row cut to its diagonal:\n"
        )
        self._ksp.view(viewer)

    def destroy(self) -> None:
        """Free the factors now. In parallel, the garbage collector would put that off."""
        for each in (self._ksp, self._x, self._rhs):
            each.destroy()


class _AgreedContext:
    """A user's Python preconditioner, whose failure on one rank becomes a failure on all."""

    def __init__(self, comm: MPI.Comm, context: object) -> None:
        self._comm = comm
        self._context = context

    def __getattr__(self, name: str) -> Any:
        if name == "create":  # PETSc has called it already
            raise AttributeError(name)
        method = getattr(self._context, name)
        if not name.startswith(("apply", "setUp", "preSolve", "postSolve", "matApply")):
            return method
        return partial(called, self._comm, method)
