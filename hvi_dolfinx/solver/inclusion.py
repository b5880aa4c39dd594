"""The solver's entrance: choose a path, solve, and return nothing that is not certified."""

from contextlib import suppress
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from petsc4py import PETSc

from hvi_dolfinx.errors import ConvergenceError, InputError
from hvi_dolfinx.parallel import anywhere, largest, warn
from hvi_dolfinx.solver import choice
from hvi_dolfinx.solver.certificate import Yardstick, distance, relative
from hvi_dolfinx.solver.constraints import Constraints
from hvi_dolfinx.solver.hierarchy import algebraic_prolongations
from hvi_dolfinx.solver.linear import Hierarchy, SparseSolver
from hvi_dolfinx.solver.operators import AffineOperator, Operator, Unknowns
from hvi_dolfinx.solver.options import Solver
from hvi_dolfinx.solver.slip import pieces_at
from hvi_dolfinx.solver.snes import FIXED_OPTIONS
from hvi_dolfinx.solver.whole_path import WholePath

if TYPE_CHECKING:
    from hvi_dolfinx.solver.condensed_path import CondensedPath


@dataclass
class Solution:
    x: np.ndarray
    force: np.ndarray  # F(x), the opposite of the multipliers and reactions
    constraints: Constraints  # those that x satisfies
    residual: float  # the certificate, against the true law
    iterations: int


class InclusionSolver:
    """Solves one inclusion after another on the same unknowns, keeping whatever still serves. Collective.

    `repeated` says that many solves will share one matrix, which makes a factorisation worth its price.
    """

    def __init__(
        self, unknowns: Unknowns, options: Solver, *, repeated: bool = False, constant: bool = True
    ) -> None:
        self.unknowns, self.options, self.comm = unknowns, options, unknowns.comm
        self.repeated, self._may_condense = repeated, constant
        self.count = self.comm.allreduce(unknowns.size)
        self._condensed: CondensedPath | None = None
        self._whole: WholePath | None = None
        self._regularized: tuple[Constraints, Constraints] | None = None
        for key, value in FIXED_OPTIONS.items():
            if options.petsc.get(key, value) != value:
                warn(self.comm, f"solver.petsc.{key} is ignored: the certified method needs {value!r}")

    @property
    def path(self) -> str:
        return "condensed" if self._condensed else self._linear.path if self._whole else "none"

    def smoothed(self, true: Constraints) -> Constraints:
        """The constraints that are really solved: the true ones, unless a fixed regularisation is set."""
        if self.options.regularization is None:
            return true
        if self._regularized is None or self._regularized[0] is not true:
            self._regularized = true, true.regularized(self.options.regularization)
        return self._regularized[1]

    def solve(self, operator: Operator, true: Constraints, x: np.ndarray, tolerance: float = 0.0) -> Solution:
        """The local minimiser reached from x. Raises ConvergenceError unless it is certified."""
        constraints, tolerance, steps = self.smoothed(true), tolerance or self.options.tolerance, 0
        self._choose(operator, constraints)
        if self._condensed and isinstance(operator, AffineOperator):
            attempt = self._condensed.solve(operator, constraints, x, tolerance)
            if self._condensed.inaccurate:
                self._condensed, steps = None, attempt.steps
        if not self._condensed:
            self._whole = self._whole or WholePath(self.unknowns, self.options, self._sparse_solver)
            attempt = self._whole.solve(operator, constraints, x, tolerance)
        if self.comm.size > 1:
            PETSc.garbage_cleanup(self.comm)
        if attempt.failure:
            raise ConvergenceError(
                f"{attempt.failure} (certificate {attempt.certificate:.1e} "
                f"after {attempt.steps} Newton steps, tolerance {tolerance:g})"
            )
        residual = attempt.certificate
        if constraints is not true:
            residual = self.certificate(operator, true, attempt.x, attempt.force)
        return Solution(attempt.x, attempt.force, constraints, residual, steps + attempt.steps)

    def certificate(
        self, operator: Operator, constraints: Constraints, x: np.ndarray, force: np.ndarray
    ) -> float:
        """That of a given state, where F(x) is `force`."""
        stiffness = operator.stiffness(x)
        with np.errstate(all="ignore"):
            gaps = distance(pieces_at(constraints, x, force, stiffness))
        if self.options.regularization is not None:  # a node on a ramp is within half its width of the jump
            width = self.options.regularization
            smooth = distance(pieces_at(constraints.regularized(width), x, force, stiffness))
            gaps = np.minimum(gaps, smooth + width / 2)
        return relative(
            largest(self.comm, gaps),
            Yardstick(self.comm, operator, constraints, x).scale(x, force, stiffness),
        )

    def _choose(self, operator: Operator, constraints: Constraints) -> None:
        """Condense at the first solve or never, and give it up if the matrix or the wall changes."""
        forced, first, self._may_condense = self.options.path == "condensed", self._may_condense, False
        if not isinstance(operator, AffineOperator):
            if forced:
                raise InputError("only a linear operator can be condensed", "solver.path")
            return
        if self._condensed:
            if not anywhere(self.comm, not self._condensed.condensation.fits(operator.matrix, constraints)):
                return
            self._condensed = None
        if not forced and not (first and self._condensing_pays(constraints)):
            return
        # Imported here, since SciPy's solvers are slow to load and the other paths need none.
        from hvi_dolfinx.solver.condensation import Condensation
        from hvi_dolfinx.solver.condensed_path import CondensedPath

        condensation = Condensation(self.comm, operator.matrix, constraints)
        dense = condensation.wall_size + condensation.seam_size
        if forced and dense > 3 * choice.MAX_DENSE:
            raise InputError(f"a dense matrix of {dense} rows is too large", "solver.path")
        if forced or dense <= choice.MAX_DENSE:
            with suppress(ArithmeticError):  # the other paths can pivot
                self._condensed = CondensedPath(
                    self.unknowns, self.options, condensation, operator, constraints
                )

    def _condensing_pays(self, constraints: Constraints) -> bool:
        if self.options.path != "automatic" or any(not key.startswith("snes_") for key in self.options.petsc):
            return False
        wall = self.comm.allreduce(int(constraints.nonsmooth.sum()))
        return choice.condensing_pays(self.unknowns, self.count, wall, self.repeated)

    def _sparse_solver(self, whole: WholePath) -> SparseSolver:
        hierarchies: list[Hierarchy] = []
        path = self.options.path
        if path == "multigrid" or (path == "automatic" and choice.multigrid_pays(self.unknowns, self.count)):
            if whole.levels:
                hierarchies.append(lambda _: [level.prolongation for level in whole.levels])
            hierarchies.append(lambda matrix: algebraic_prolongations(whole.unknowns, matrix))
        affordable = choice.can_factorise(self.unknowns, self.count)
        self._linear = SparseSolver(self.comm, self.options.petsc, hierarchies, affordable)
        return self._linear
