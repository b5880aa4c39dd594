"""The Newton system of the free unknowns: factorised or by multigrid."""

from collections.abc import Callable, Mapping
from typing import Any, Protocol

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc

from hvi_dolfinx.parallel import anywhere, smallest
from hvi_dolfinx.solver.algebra import Matrix, diagonal, is_symmetric
from hvi_dolfinx.solver.options import blamed_on_options, petsc_options, prefix_of
from hvi_dolfinx.solver.pieces import Curvature

type Hierarchy = Callable[[PETSc.Mat], list[PETSc.Mat]]


class LinearSolver(Protocol):
    failure: str  # why the last solve returned None, if that is worth telling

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


class SparseSolver:
    """A KSP on the whole matrix, in which the held unknowns keep only their diagonal.

    The pattern then never changes, so an ordering, a hierarchy and even old factors outlive a change of
    the active set. The preconditioner is rebuilt once its age has cost as much as rebuilding would.

    `hierarchies` are tried in turn, each giving the prolongations from fine to coarse; after them, or
    without any, the matrix is factorised.
    """

    _rhs: PETSc.Vec
    _step: PETSc.Vec
    _diagonal: np.ndarray
    _symmetric: bool
    _key: tuple[np.ndarray, ...]  # what the system was last made for

    def __init__(
        self,
        comm: MPI.Comm,
        options: Mapping[str, Any],
        hierarchies: list[Hierarchy],
        can_factorise: bool = True,
    ) -> None:
        self.comm, self.hierarchies, self.can_factorise, self.failure = comm, hierarchies, can_factorise, ""
        self.options = {key: value for key, value in options.items() if not key.startswith("snes_")}
        self.custom = bool({"ksp_type", "pc_type"} & set(options))
        self._unit = 1.0
        self._source: PETSc.Mat | None = None
        self._system: PETSc.Mat | None = None
        self._ksp: PETSc.KSP | None = None

    @property
    def path(self) -> str:
        return "custom" if self.custom else "multigrid" if self.hierarchies else "direct"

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
        while True:
            fresh = self._refresh()
            self._rhs.array[:] = rhs * self._unit**2
            reason = self._iterate(accuracy, fresh)
            if reason > 0 and not (definite and fresh and self._indefinite()):
                return np.where(free, self._step.array, 0)
            if not fresh:
                self._debt = np.inf
            elif definite:
                return None
            elif self.hierarchies and not self.custom and (len(self.hierarchies) > 1 or self.can_factorise):
                self.hierarchies = self.hierarchies[1:]
                self._discard()
            else:
                names = {code: name for name, code in vars(PETSc.KSP.ConvergedReason).items()}
                self.failure = f"the linear solver failed ({names.get(reason, reason)})"
                return None

    def _load(self, matrix: PETSc.Mat, curvature: Curvature, stiffness: np.ndarray, free: np.ndarray) -> None:
        key = (free.copy(), curvature.diagonal * free, curvature.coupling)
        if matrix is not self._source:
            self._adopt(matrix, stiffness)
        elif not anywhere(self.comm, not all(map(np.array_equal, key, self._key))):
            return
        assert self._system is not None
        self._key, self._stale = key, True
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
        self._rhs.array[:] = np.where(free, self._diagonal + curvature.diagonal, stiffness) * self._unit**2
        self._system.setDiagonal(self._rhs)

    def _adopt(self, matrix: PETSc.Mat, stiffness: np.ndarray) -> None:
        symmetric = is_symmetric(self.comm, matrix, stiffness)
        if self._source is None or anywhere(self.comm, symmetric != self._symmetric or self._differs(matrix)):
            self._discard()
            if self._system is not None:
                self._system.destroy()
            self._system, self._symmetric = matrix.duplicate(), symmetric
            self._step, self._rhs = matrix.createVecs()
        self._source, self._diagonal = matrix, diagonal(matrix)
        # PETSc's pivot thresholds are absolute, so the weakest rows are scaled to about 1.
        unit = 2.0 ** -round(np.log2(smallest(self.comm, stiffness)) / 2)
        if not 1 / 30 < unit / self._unit < 30:
            self._unit, self._debt = unit, np.inf

    def _differs(self, matrix: PETSc.Mat) -> bool:
        assert self._system is not None
        return not all(map(np.array_equal, matrix.getValuesCSR()[:2], self._system.getValuesCSR()[:2]))

    def _discard(self) -> None:
        if self._ksp is not None:
            self._ksp.destroy()
        self._ksp, self._debt, self._rate = None, np.inf, 1.0

    def _refresh(self) -> bool:
        """Rebuild the preconditioner if that is due. Returns whether it fits the current matrix."""
        assert self._system is not None
        # In iterations. Small factorisations are cheaper than any iteration on old ones.
        self._price = 0 if self.custom or self._system.getSize()[0] < 2000 else 4 if self.hierarchies else 20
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
            ksp.pc.setUpOnBlocks()
        self._stale, self._debt = False, 0.0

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
        return ksp

    def _defaults(self) -> dict[str, Any]:
        assert self._system is not None
        options: dict[str, Any] = {"ksp_type": "cg" if self._symmetric else "gmres"}
        if "pc_type" in self.options:
            if self.comm.size > 1 and self.options["pc_type"] in ("lu", "cholesky"):
                options["pc_factor_mat_solver_type"] = "mumps"
            return options
        if self.hierarchies:
            return options | {
                "pc_mg_galerkin": "both",
                "mg_levels_ksp_type": "richardson",
                "mg_levels_ksp_max_it": 1,
                "mg_levels_pc_type": "sor",
            }
        options["pc_type"] = "cholesky" if self._symmetric else "lu"
        if self.comm.size == 1 and self._system.getSize()[0] < 20_000 and self._diagonal.all():
            return options | {"pc_factor_mat_ordering_type": "nd", "pc_factor_zeropivot": 1e-100}
        # The inertia needs ICNTL(13) and (24), whose threshold is set to spare every pivot.
        # ICNTL(14) leaves room for pivoting.
        return options | {
            "pc_factor_mat_solver_type": "mumps",
            "mat_mumps_icntl_13": 1,
            "mat_mumps_icntl_24": 1,
            "mat_mumps_cntl_3": 1e-100,
            "mat_mumps_icntl_14": 100,
        }

    def _iterate(self, accuracy: float, fresh: bool) -> int:
        ksp = self._ksp
        assert ksp is not None
        if anywhere(self.comm, ksp.pc.getFailedReason()):
            ksp.pc.setFailedReason(0)
            self._discard()
            return PETSc.KSP.ConvergedReason.DIVERGED_PCSETUP_FAILED
        if fresh and self.path == "direct":
            ksp.pc.apply(self._rhs, self._step)
            return PETSc.KSP.ConvergedReason.CONVERGED_ITS
        digits = -np.log10(accuracy)
        last_resort = self.custom or (len(self.hierarchies) == 1 and not self.can_factorise)
        patience = (
            (10_000 if last_resort else 20 + 15 * digits) if fresh else self._rate * digits + self._price
        )
        ksp.setTolerances(
            rtol=float(self.options.get("ksp_rtol", accuracy)),
            atol=float(self.options.get("ksp_atol", 0.0)),
            max_it=int(self.options.get("ksp_max_it", patience)),
        )
        ksp.solve(self._rhs, self._step)
        count = ksp.getIterationNumber()
        if fresh:
            self._rate = count / digits
        self._debt += max(count - (self._rate * digits if self.hierarchies else 1), 0)
        return ksp.getConvergedReason()

    def _indefinite(self) -> bool:
        assert self._ksp is not None
        return (
            self.path == "direct" and self._symmetric and self._ksp.pc.getFactorMatrix().getInertia()[0] > 0
        )
