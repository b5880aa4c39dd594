"""The solver's entrance: choose a path, solve, refine, and return nothing that is not certified."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from hvi_dolfinx.errors import ConvergenceError, InputError
from hvi_dolfinx.parallel import anywhere, largest, total, warn
from hvi_dolfinx.solver import choice
from hvi_dolfinx.solver.accuracy import ROUNDING
from hvi_dolfinx.solver.certificate import Certificate
from hvi_dolfinx.solver.constraints import Constraints
from hvi_dolfinx.solver.hierarchy import algebraic_prolongations
from hvi_dolfinx.solver.ksp import FieldSplits
from hvi_dolfinx.solver.linear import Hierarchy, SparseSolver
from hvi_dolfinx.solver.operators import AffineOperator, Operator, Unknowns
from hvi_dolfinx.solver.options import Solver
from hvi_dolfinx.solver.petsc_options import UserOptions
from hvi_dolfinx.solver.reasons import ConvergedReason, Outcome
from hvi_dolfinx.solver.refinement import Spread, refined
from hvi_dolfinx.solver.slip import pieces_at
from hvi_dolfinx.solver.whole_path import WholePath

if TYPE_CHECKING:
    from hvi_dolfinx.solver.condensed_path import CondensedPath


@dataclass
class Solution:
    """A certified state.

    Attributes:
        force: F(x), the opposite of the multipliers and reactions.
        constraints: Those that x satisfies.
        residual: The scaled residual against the true law.
        error: The algebraic error, over the spread of x.
        stable: Whether x is a local minimiser of the energy; None if there is no energy.
        smooth_energy: Gives the energy of F alone. Collective.
    """

    x: np.ndarray
    force: np.ndarray
    constraints: Constraints
    residual: float
    iterations: int
    error: float = 0.0
    stable: bool | None = None
    smooth_energy: Callable[[], float] = float


class InclusionSolver:
    """Solves one inclusion after another on the same unknowns, keeping whatever still serves. Collective.

    Args:
        repeated: Many solves will share one matrix, which makes a factorisation worth its price.
        constant: The matrix is expected to stay the same.
        evolving: The solves are the steps of one evolution, and so share a scale.

    Attributes:
        limit: The largest algebraic error that counts as converged.
        aim: The algebraic error that needs no refinement.
    """

    def __init__(
        self,
        unknowns: Unknowns,
        options: Solver,
        *,
        repeated: bool = False,
        constant: bool = True,
        evolving: bool = False,
    ) -> None:
        self.unknowns = unknowns
        self.options = options
        self.comm = unknowns.comm
        self.repeated = repeated
        self.count = self.comm.allreduce(unknowns.size)
        self.limit = max(1e-6, 1e4 * options.tolerance)
        self.aim = self.limit / 2
        self._may_condense = constant
        self._peak: np.ndarray | float | None = 0.0 if evolving else None  # the largest state so far
        self._condensed: CondensedPath | None = None
        self._uncondensable: object = None  # a matrix that proved so
        self._whole: WholePath | None = None
        self._ill_conditioned = False
        self._regularized: tuple[Constraints, Constraints] | None = None
        self._user = UserOptions(self.comm, options.petsc, unknowns.split_names or ())
        if options.path == "condensed":
            if unknowns.preconditioned:
                raise InputError("a condensed wall is solved by LAPACK, which takes no P", "solver.path")
            for key in self._user.linear:
                warn(self.comm, f"solver.petsc.{key} has no effect: a condensed wall is solved by LAPACK")
        choice.require_start(unknowns, options)

    @property
    def path(self) -> str:
        return "condensed" if self._condensed else self._whole.linear.path if self._whole else "none"

    def smoothed(self, true: Constraints) -> Constraints:
        """The constraints that are really solved: the true ones, unless a fixed regularisation is set."""
        if self.options.regularization is None:
            return true
        if self._regularized is None or self._regularized[0] is not true:
            self._regularized = true, true.regularized(self.options.regularization)
        return self._regularized[1]

    def solve(self, operator: Operator, true: Constraints, x: np.ndarray, tolerance: float = 0.0) -> Solution:
        """The local minimiser reached from x. Raises ConvergenceError unless it is certified."""
        constraints = self.smoothed(true)
        tolerance = tolerance or self.options.tolerance
        self._prepare(operator, constraints, x)
        outcome, error = self._accurate(operator, constraints, x, tolerance)
        self._require(outcome, tolerance)
        self._user.warn_of_unused()
        residual = outcome.certificate
        if constraints is not true:
            residual = self.certificate(operator, true, outcome.x, outcome.force)
        energy = partial(operator.energy, outcome.x, outcome.force)
        return Solution(
            outcome.x, outcome.force, constraints, residual, outcome.steps, error, outcome.stable, energy
        )

    def approximate(self, operator: Operator, true: Constraints, x: np.ndarray, tolerance: float) -> Solution:
        """A state with that scaled residual, for an outer iteration. Its error is not examined."""
        constraints = self.smoothed(true)
        self._prepare(operator, constraints, x)
        if not self._ill_conditioned:
            outcome = self._attempt(operator, constraints, x, tolerance, None)
            if outcome.converged or outcome.reason is ConvergedReason.NOT_HELD:
                self._require(outcome, tolerance)
                return Solution(
                    outcome.x, outcome.force, constraints, outcome.certificate, outcome.steps, np.inf
                )
        return self.solve(operator, true, x, tolerance)

    def _prepare(self, operator: Operator, constraints: Constraints, x: np.ndarray) -> None:
        _require_room(self.comm, constraints)
        sizes = operator.fields.sizes(x)
        if self._peak is not None:
            self._peak = np.maximum(self._peak, sizes)
            sizes = np.maximum(sizes, 1e-3 * self._peak)
        operator.inherited = np.maximum(operator.inherited, sizes)  # an outer iteration keeps its operator
        self._choose(operator, constraints)

    def _require(self, outcome: Outcome, tolerance: float) -> None:
        if self.comm.size > 1:
            PETSc.garbage_cleanup(self.comm)
        if outcome.reason is ConvergedReason.LOOSE:
            raise ConvergenceError(outcome.message)
        if not outcome.converged:
            raise ConvergenceError(
                f"{outcome.message} (certificate {outcome.certificate:.1e} "
                f"after {outcome.steps} Newton steps, tolerance {tolerance:g})"
            )

    def _accurate(
        self, operator: Operator, constraints: Constraints, x: np.ndarray, tolerance: float
    ) -> tuple[Outcome, float]:
        """Solve by the cheapest means that the condition number allows. Returns the algebraic error too."""
        spread = Spread(operator, constraints)
        steps = 0
        while True:
            operator.ill_conditioned = self._ill_conditioned
            outcome, error = self._refined(spread, x, tolerance)
            steps += outcome.steps
            trusted = outcome.condition <= self._trusted()
            if outcome.converged and trusted and error <= self.limit:
                return replace(outcome, steps=steps), error
            if self._condensed and (outcome.converged or not trusted):
                self._uncondensable = self._condensed.condensation.matrix
                self._condensed = None
            elif not self._ill_conditioned and not trusted:
                self._ill_conditioned = True
            else:
                return self._judged(replace(outcome, steps=steps), error, spread), error
            if outcome.converged and self.unknowns.convex and constraints.monotone(self.comm):
                x = outcome.x  # otherwise rounding may have led it into another valley

    def _trusted(self) -> float:
        if self._condensed:
            return choice.TRUSTED_CONDENSED
        return choice.TRUSTED_PRECISE if self._ill_conditioned else choice.TRUSTED_ASSEMBLED

    def _refined(self, spread: Spread, x: np.ndarray, tolerance: float) -> tuple[Outcome, float]:
        operator = spread.operator
        constraints = spread.constraints
        if operator.ill_conditioned and isinstance(operator, AffineOperator):  # all of it is a correction
            x = constraints.projected(x)
            outcome = Outcome(x, x, np.inf, 0, ConvergedReason.STALLED, condition=choice.TRUSTED_PRECISE)
        else:
            outcome = self._attempt(operator, constraints, x, tolerance, self.aim)
        error = np.inf if outcome.error is None else spread.relative(outcome.x, outcome.error, self.aim)
        # Rounding can stall a stiff problem far from its solution, but cannot make a sound one diverge.
        rounding = (ConvergedReason.CONVERGED, ConvergedReason.ROUNDING)
        noisy = outcome.reason in rounding or (
            isinstance(operator, AffineOperator)
            and (outcome.condition > 1e6 or outcome.reason is ConvergedReason.STEP_LIMIT)
            and self._user.step_limit is None
        )
        accurate = (
            outcome.converged and error <= self.aim and self._forces_resolved(operator, constraints, outcome)
        )
        # A degenerate operator's condition number may fall with its error.
        hopeless = outcome.condition > self._trusted() and not operator.ill_conditioned
        if accurate or not noisy or hopeless:
            return outcome, error

        def solve(correction: AffineOperator, shifted: Constraints, accuracy: float) -> Outcome:
            return self._attempt(correction, shifted, np.zeros(self.unknowns.size), accuracy, self.aim)

        return refined(solve, spread, outcome, tolerance, self.aim)

    def _forces_resolved(self, operator: Operator, constraints: Constraints, outcome: Outcome) -> bool:
        """Whether the reactions and multipliers stand out from the matrix's rounding."""
        fields = operator.fields
        if not anywhere(self.comm, constraints.fixed.any() or constraints.nonsmooth.any()):
            return True
        noise = ROUNDING * fields.sizes(operator.stiffness(outcome.x)) * fields.sizes(outcome.x)
        return bool((noise <= self.aim * fields.sizes(outcome.force)).any() or (noise < 1e-100).all())

    def _judged(self, outcome: Outcome, error: float, spread: Spread) -> Outcome:
        """The outcome, as a failure that says why if its error is above the limit or unknown."""
        if outcome.condition > choice.TRUSTED_PRECISE and (outcome.converged or outcome.error is not None):
            size = (
                f"{outcome.condition:.0e}"
                if outcome.condition < np.inf
                else f"above {choice.TRUSTED_PRECISE:.0e}"
            )
            return replace(outcome, reason=ConvergedReason.ILL_CONDITIONED, detail=size)
        if not outcome.converged or error <= self.limit:
            return outcome
        least, greatest = spread.operator.fields.ranges(outcome.x)
        detail = f"rounding leaves an algebraic error of {error:.1e}, and the limit is {self.limit:g}. "
        flat = (greatest - least) * self.limit < 1e-14 * np.abs(greatest)
        if flat.any():
            k = int(flat.argmax())
            detail += (
                f"u varies by only {greatest[k] - least[k]:.1e} about {greatest[k]:.6g}: subtract that offset"
            )
        else:
            detail += f"The condition number is {outcome.condition:.0e}: lessen the contrast or the grading"
        return replace(outcome, reason=ConvergedReason.UNRESOLVED, detail=detail + ", or raise the tolerance")

    def _attempt(
        self, operator: Operator, constraints: Constraints, x: np.ndarray, tolerance: float, aim: float | None
    ) -> Outcome:
        if self._condensed and isinstance(operator, AffineOperator):
            return self._condensed.solve(operator, constraints, x, tolerance, aim)
        self._whole = self._whole or WholePath(self.unknowns, self.options, self._user, self._sparse_solver)
        while (
            operator.ill_conditioned
            and self._whole.linear.path == "multigrid"
            and self._whole.linear.escalate()
        ):
            pass  # multigrid's own residual is blind to what it misses
        return self._whole.solve(operator, constraints, x, tolerance, aim)

    def certificate(
        self, operator: Operator, constraints: Constraints, x: np.ndarray, force: np.ndarray
    ) -> float:
        """The scaled residual of a given state, where F(x) is `force`."""
        stiffness = operator.stiffness(x)
        certificate = Certificate(operator, x)
        scale = certificate.scale(x, force, stiffness, certificate.sizes(x, stiffness))

        def distances(constraints: Constraints) -> np.ndarray:
            pieces = pieces_at(constraints, x, force, stiffness)
            return (np.abs(pieces.excess) - pieces.rounding) / stiffness

        with np.errstate(all="ignore"):
            gaps = distances(constraints)
            if (width := self.options.regularization) is not None:  # on a ramp, the jump is half a width away
                gaps = np.minimum(gaps, distances(constraints.regularized(width)) + width / 2)
            if constraints.discs:
                gaps = np.maximum(gaps, np.abs(x - constraints.projected(x)))
            return largest(self.comm, gaps / np.maximum(scale, 1e-300))

    def _choose(self, operator: Operator, constraints: Constraints) -> None:
        """Condense at the first solve or never, and give it up if the matrix or the wall changes."""
        forced = self.options.path == "condensed"
        first = self._may_condense
        self._may_condense = False
        if not isinstance(operator, AffineOperator):
            if forced:
                raise InputError("only a linear operator can be condensed", "solver.path")
            return
        if self._condensed:
            if not anywhere(self.comm, not self._condensed.condensation.fits(operator.matrix, constraints)):
                return
            self._condensed = None
        if operator.matrix is self._uncondensable or self._ill_conditioned:
            return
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
            self._uncondensable = operator.matrix
            with suppress(ArithmeticError):  # the other paths can pivot
                self._condensed = CondensedPath(
                    self.unknowns, self.options, self._user, condensation, operator, constraints
                )
                self._uncondensable = None

    def _condensing_pays(self, constraints: Constraints) -> bool:
        options = self.options
        if options.path != "automatic" or options.start == "coarse":
            return False
        if self._user.linear or self.unknowns.preconditioned:
            return False
        wall = int(total(self.comm, constraints.nonsmooth.sum()))
        if (
            self._user.snes or self._user.step_limit is not None
        ) and not wall:  # SNES would have nothing to do, and its monitors nothing to tell
            return False
        return choice.condensing_pays(self.unknowns, self.count, wall, self.repeated)

    def _sparse_solver(self, whole: WholePath, user: UserOptions | None) -> SparseSolver:
        hierarchies: list[Hierarchy] = []
        path = "multigrid" if user and user.linear.get("pc_type") == "mg" else self.options.path
        if user and self.unknowns.preconditioned and path == "automatic":
            path = "direct"  # the user's matrix may suit no smoother
        if path == "multigrid" or (path == "automatic" and choice.multigrid_pays(self.unknowns, self.count)):
            if self.unknowns.degree == 1 and whole.levels:
                hierarchies.append(lambda _: [level.prolongation for level in whole.levels])
            hierarchies.append(lambda matrix: algebraic_prolongations(whole.unknowns, matrix))
        affordable = choice.can_factorise(self.unknowns, self.count)
        numbers = self.unknowns.splits
        splits = None if numbers is None else FieldSplits(numbers, self.unknowns.split_names)
        return SparseSolver(self.comm, hierarchies, user, affordable, splits)


def _require_room(comm: MPI.Comm, constraints: Constraints) -> None:
    """Refuse a bound on a vector's length that the bounds on its components contradict. Collective."""
    discs = constraints.discs
    if discs is None:
        return
    shortest = discs.shortest(constraints.lower, constraints.upper)
    prescribed = constraints.fixed[discs.vectors].all(axis=1)
    if anywhere(comm, ((shortest - discs.rounding(shortest) > discs.largest) & ~prescribed).any()):
        raise InputError(
            "the bound on the size of a vector is negative, or contradicts those on its components"
        )
