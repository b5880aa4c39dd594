"""The Newton system of the free unknowns: factorised or by multigrid."""

from collections.abc import Callable, Mapping
from typing import Any, Protocol

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc

from hvi_dolfinx.parallel import anywhere, largest, smallest
from hvi_dolfinx.solver.algebra import Matrix, diagonal, has_weak_diagonal, is_symmetric, rows_of
from hvi_dolfinx.solver.options import blamed_on_options, petsc_options, prefix_of
from hvi_dolfinx.solver.pieces import Curvature

type Hierarchy = Callable[[PETSc.Mat], list[PETSc.Mat]]

_Reason = PETSc.KSP.ConvergedReason
# The inertia needs ICNTL(13) and (24), whose threshold is set to spare every pivot.
# ICNTL(14) leaves room for pivoting.
_MUMPS = {
    "pc_factor_mat_solver_type": "mumps",
    "mat_mumps_icntl_13": 1,
    "mat_mumps_icntl_24": 1,
    "mat_mumps_cntl_3": 1e-100,
    "mat_mumps_icntl_14": 100,
}
_MULTIGRID = {
    "pc_mg_galerkin": "both",
    "mg_levels_ksp_type": "richardson",
    "mg_levels_ksp_max_it": 1,
    "mg_levels_pc_type": "sor",
}
# A sweep forward and one back keep the cycle symmetric, at half the work of two symmetric ones.
_ONE_WAY_SWEEPS = {
    "pc_mg_distinct_smoothup": None,
    "mg_levels_pc_sor_local_forward": None,
    "mg_levels_up_ksp_type": "richardson",
    "mg_levels_up_ksp_max_it": 1,
    "mg_levels_up_pc_type": "sor",
    "mg_levels_up_pc_sor_local_backward": None,
}
# For a matrix that defeats multigrid and is too large to factorise, as strong advection in 3D can be.
_INCOMPLETE = {"ksp_type": "fgmres", "ksp_gmres_restart": 100, "pc_type": "asm", "sub_pc_factor_levels": 1}


class LinearSolver(Protocol):
    """Attributes:
    failure: Why the last solve returned None, if that is worth telling.
    iterations: Of all solves so far.
    custom: Whether the user chose the method, so that it cannot tell a definite matrix from another.
    """

    failure: str
    iterations: int
    custom: bool

    @property
    def path(self) -> str: ...

    def solve(
        self,
        matrix: Matrix,
        curvature: Curvature,
        stiffness: np.ndarray,
        free: np.ndarray,
        rhs: np.ndarray,
        accuracy: float,
        definite: bool,
    ) -> np.ndarray | None:
        """Solve (matrix + curvature) y = rhs on `free`. None if singular, or not `definite` when asked."""
        ...

    def escalate(self) -> bool:
        """Go on to a surer method. Returns whether there is one."""
        ...

    def view(self, viewer: PETSc.Viewer) -> None: ...


class SparseSolver:
    """A KSP on the whole matrix, in which the held unknowns keep only their diagonal. Collective.

    The pattern then never changes, so an ordering, a hierarchy and even old factors outlive a change of
    the active set. The preconditioner is rebuilt once its age has cost as much as rebuilding would.

    Args:
        options: The user's PETSc options.
        hierarchies: Tried in turn, each giving the prolongations from fine to coarse. After them, or without
            any, the matrix is factorised.
        can_factorise: Whether that is affordable after a hierarchy has failed.
        splits: The number of each unknown's field, for PETSc's field-split preconditioner.
    """

    _rhs: PETSc.Vec
    _step: PETSc.Vec
    _diagonal: np.ndarray
    _symmetric: bool
    _krylov: str  # the method for when the factors are old
    _key: tuple[np.ndarray, ...]  # what the system was last made for

    def __init__(
        self,
        comm: MPI.Comm,
        options: Mapping[str, Any],
        hierarchies: list[Hierarchy],
        can_factorise: bool = True,
        splits: np.ndarray | None = None,
    ) -> None:
        self.comm = comm
        self.hierarchies = hierarchies
        self.can_factorise = can_factorise
        self.splits = splits
        self.options = {key: value for key, value in options.items() if not key.startswith("snes_")}
        self.custom = bool({"ksp_type", "pc_type"} & set(options))
        self.failure = ""
        self.iterations = 0
        self._pivoting = False  # by MUMPS, although the problem is small
        self._incomplete = False
        self._unit = 1.0
        self._source: PETSc.Mat | None = None
        self._system: PETSc.Mat | None = None
        self._ksp: PETSc.KSP | None = None

    @property
    def path(self) -> str:
        return "custom" if self.custom or self._incomplete else "multigrid" if self.hierarchies else "direct"

    def solve(
        self,
        matrix: Matrix,
        curvature: Curvature,
        stiffness: np.ndarray,
        free: np.ndarray,
        rhs: np.ndarray,
        accuracy: float,
        definite: bool,
    ) -> np.ndarray | None:
        self._load(matrix, curvature, stiffness, free)
        self.failure = ""
        if definite and not self._positive:
            return None
        while self._weak and self.escalate():
            pass
        while True:
            fresh = self._refresh()
            self._rhs.array[:] = rhs * self._unit**2
            indefinite = definite and self._indefinite()
            reason = _Reason.DIVERGED_INDEFINITE_MAT if indefinite else self._iterate(accuracy, fresh)
            if reason > 0:
                return np.where(free, self._step.array, 0)
            if not fresh:
                self._debt = np.inf
            elif definite and (reason != _Reason.DIVERGED_MAX_IT or not self.hierarchies):
                return None
            elif not self.escalate():
                names = {code: name for name, code in vars(_Reason).items()}
                self.failure = str(names.get(reason, reason))
                return None

    def escalate(self) -> bool:
        if self.custom or self._incomplete or (self._pivoting and not self.hierarchies):
            return False
        if len(self.hierarchies) == 1 and not self.can_factorise:
            if self._symmetric and not self._weak:
                return False
            self._incomplete = True
        self._pivoting = len(self.hierarchies) <= 1
        self.hierarchies = self.hierarchies[1:]
        self._discard()
        return True

    def view(self, viewer: PETSc.Viewer) -> None:
        if self._ksp is not None:
            viewer.printfASCII(
                "The reduced system is solved in place, with each active row cut to its diagonal:\n"
            )
            self._ksp.view(viewer)

    def _load(self, matrix: PETSc.Mat, curvature: Curvature, stiffness: np.ndarray, free: np.ndarray) -> None:
        key = (free.copy(), curvature.diagonal * free, curvature.coupling)
        if matrix is not self._source:
            self._adopt(matrix, stiffness)
        elif not anywhere(self.comm, not all(map(np.array_equal, key, self._key))):
            return
        assert self._system is not None
        self._key = key
        self._stale = True
        matrix.copy(self._system, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        if anywhere(self.comm, len(curvature.pairs)):
            i, j = curvature.pairs.T
            columns = np.r_[j, i] + matrix.getOwnershipRange()[0]
            shape = (len(free), matrix.getSize()[1])
            rows = sp.csr_array((np.tile(curvature.coupling, 2), (np.r_[i, j], columns)), shape=shape)
            self._system.setValuesCSR(
                rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data, addv=True
            )
            self._system.assemble()
        self._rhs.array[:] = free * self._unit
        self._system.diagonalScale(self._rhs, self._rhs)
        entries = np.where(free, self._diagonal + curvature.diagonal, stiffness)
        self._rhs.array[:] = entries * self._unit**2
        self._system.setDiagonal(self._rhs)
        # A smoother, and a factorisation that does not pivot, divide by the diagonal.
        self._positive = not anywhere(self.comm, (entries <= 0).any())
        self._weak = not self._positive or self._hollow

    def _adopt(self, matrix: PETSc.Mat, stiffness: np.ndarray) -> None:
        symmetric = is_symmetric(self.comm, matrix, stiffness)
        if self._source is None or anywhere(self.comm, symmetric != self._symmetric or self._differs(matrix)):
            self._discard()
            if self._system is not None:
                self._system.destroy()
            self._system = matrix.duplicate()
            self._symmetric = symmetric
            self._step, self._rhs = matrix.createVecs()
        self._source = matrix
        self._diagonal = diagonal(matrix)
        self._hollow = has_weak_diagonal(self.comm, matrix)
        # PETSc's pivot thresholds are absolute, so the weakest rows are scaled to about 1.
        unit = 2.0 ** -round(np.log2(smallest(self.comm, stiffness)) / 2)
        if not 1 / 30 < unit / self._unit < 30:
            self._unit = unit
            self._debt = np.inf

    def _differs(self, matrix: PETSc.Mat) -> bool:
        assert self._system is not None
        return not all(map(np.array_equal, matrix.getValuesCSR()[:2], self._system.getValuesCSR()[:2]))

    def _discard(self) -> None:
        if self._ksp is not None:
            self._ksp.destroy()
        self._ksp = None
        self._debt = np.inf  # the iterations that the preconditioner's age has cost
        self._rate = 1.0  # iterations for each digit, when it is new

    def _refresh(self) -> bool:
        """Rebuild the preconditioner if that is due. Returns whether it fits the current matrix."""
        assert self._system is not None
        # In iterations. Small factorisations are cheaper than any iteration on old ones.
        small = self._system.getSize()[0] < 2000
        self._price = 0 if self.path == "custom" or small else 4 if self.hierarchies else 20
        if self._ksp is not None and not (self._stale and self._debt >= self._price):
            self._ksp.pc.setReusePreconditioner(True)
            return not self._stale
        self._rebuild()
        return True

    def _rebuild(self) -> None:
        first = self._ksp is None
        ksp = self._ksp = self._ksp or self._create()
        ksp.pc.setReusePreconditioner(False)
        with petsc_options(ksp, self._defaults() | self.options if first else {}), blamed_on_options():
            if first:
                ksp.setFromOptions()
            ksp.setUp()
            ksp.pc.setUp()  # which the KSP would put off until it solves
            ksp.pc.setUpOnBlocks()
        self._krylov = ksp.getType() if first else self._krylov
        self._stale = False
        self._debt = 0.0
        self._negative: bool | None = None

    def _create(self) -> PETSc.KSP:
        ksp = PETSc.KSP().create(self.comm)
        prefix_of(ksp)  # before the levels are made, which inherit it
        ksp.setOperators(self._system)
        if self.hierarchies and "pc_type" not in self.options:
            prolongations = self.hierarchies[0](self._source)
            ksp.pc.setType("mg")
            ksp.pc.setMGLevels(len(prolongations) + 1)
            for level, prolongation in enumerate(reversed(prolongations), start=1):
                ksp.pc.setMGInterpolation(level, prolongation)
        if self.options.get("pc_type") == "fieldsplit" and self.splits is not None:
            ksp.pc.setType("fieldsplit")
            first = self._rhs.getOwnershipRange()[0]
            for k in range(int(largest(self.comm, self.splits)) + 1):
                rows = (first + np.flatnonzero(self.splits == k)).astype(PETSc.IntType)
                ksp.pc.setFieldSplitIS((str(k), PETSc.IS().createGeneral(rows, self.comm)))
        return ksp

    def _defaults(self) -> dict[str, Any]:
        assert self._system is not None
        # FGMRES measures the true residual. With advection a smoother can diverge, and hide any error behind
        # a vast preconditioned one.
        options: dict[str, Any] = {
            "ksp_type": "cg" if self._symmetric else "gmres" if self.custom else "fgmres"
        }
        if "pc_type" in self.options:
            if self.comm.size > 1 and self.options["pc_type"] in ("lu", "cholesky"):
                options["pc_factor_mat_solver_type"] = "mumps"
            return options
        if self._incomplete:
            return _INCOMPLETE
        if self.hierarchies:
            tuned = any(key.startswith(("mg_", "pc_mg_")) for key in self.options)
            return options | _MULTIGRID | ({} if tuned or not self._symmetric else _ONE_WAY_SWEEPS)
        options["pc_type"] = "cholesky" if self._symmetric else "lu"
        if self.comm.size == 1 and self._system.getSize()[0] < 20_000 and not (self._pivoting or self._weak):
            return options | {"pc_factor_mat_ordering_type": "nd", "pc_factor_zeropivot": 1e-100}
        return options | _MUMPS

    def _iterate(self, accuracy: float, fresh: bool) -> int:
        ksp = self._ksp
        assert ksp is not None
        if anywhere(self.comm, ksp.pc.getFailedReason()):
            ksp.pc.setFailedReason(0)
            self._discard()
            return _Reason.DIVERGED_PCSETUP_FAILED
        digits = -np.log10(accuracy)
        last_resort = self.path == "custom" or (
            len(self.hierarchies) == 1 and not self.can_factorise and self._symmetric
        )
        patience = (
            (10_000 if last_resort else 20 + 15 * digits) if fresh else self._rate * digits + self._price
        )
        if self.path == "direct":  # new factors need no iteration
            ksp.setType("preonly" if fresh else self._krylov)
            # Old factors may be far too soft somewhere, and then their own norm sees nothing else.
            ksp.setNormType(PETSc.KSP.NormType.DEFAULT if fresh else PETSc.KSP.NormType.UNPRECONDITIONED)
            ksp.setPCSide(PETSc.PC.Side.RIGHT if ksp.getType() == "fgmres" else PETSc.PC.Side.LEFT)
        ksp.setTolerances(
            rtol=float(self.options.get("ksp_rtol", accuracy)),
            atol=float(self.options.get("ksp_atol", 0.0)),
            max_it=int(self.options.get("ksp_max_it", patience)),
        )
        # PETSc reads these at each solve, not when it is configured.
        with petsc_options(
            ksp, {key: each for key, each in self.options.items() if key.startswith("ksp_view")}
        ):
            ksp.solve(self._rhs, self._step)
        count = ksp.getIterationNumber()
        self.iterations += count
        if fresh and self.path != "direct":
            self._rate = count / digits
        self._debt += max(count - (self._rate * digits if self.hierarchies else 1), 0)
        return ksp.getConvergedReason()

    def _indefinite(self) -> bool:
        """Whether the factors, or multigrid's coarsest matrix, have a negative eigenvalue.

        If they have none the preconditioner is definite, and conjugate gradients will meet any that is left.
        """
        ksp = self._ksp
        assert ksp is not None
        if self.path == "custom" or not self._symmetric or anywhere(self.comm, ksp.pc.getFailedReason()):
            return False
        if self._negative is None and not self.hierarchies:
            self._negative = anywhere(self.comm, ksp.pc.getFactorMatrix().getInertia()[0] > 0)
        if self._negative is None:
            coarsest = np.vstack(
                self.comm.allgather(rows_of(ksp.pc.getMGCoarseSolve().getOperators()[0]).toarray())
            )
            try:
                np.linalg.cholesky(coarsest)
                self._negative = False
            except np.linalg.LinAlgError:
                self._negative = True
        return self._negative
