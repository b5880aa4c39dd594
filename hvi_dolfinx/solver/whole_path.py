"""The path that solves on all the unknowns it is given."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np

from hvi_dolfinx.parallel import anywhere, total
from hvi_dolfinx.solver.algebra import Matrix
from hvi_dolfinx.solver.constraints import Constraints
from hvi_dolfinx.solver.floating import Motions
from hvi_dolfinx.solver.hierarchy import Level, grid_levels
from hvi_dolfinx.solver.linear import LinearSolver
from hvi_dolfinx.solver.newton import OUT_OF_STEPS, Newton, Outcome
from hvi_dolfinx.solver.operators import AffineOperator, Operator, Unknowns
from hvi_dolfinx.solver.options import Solver
from hvi_dolfinx.solver.starts import by_regularisation, from_coarser_grids

# With fewer law unknowns than this, a free boundary cannot be many cells away.
_FEW = 200
_PATIENCE = 8  # Newton steps from a warm start, before a better start is sought


class WholePath:
    """SNES on all the unknowns, from a start that is close enough."""

    def __init__(
        self,
        unknowns: Unknowns,
        options: Solver,
        linear: Callable[["WholePath"], LinearSolver],
        motions: Motions | None = None,
    ) -> None:
        self.unknowns, self.options, self.comm = unknowns, options, unknowns.comm
        self._known = motions
        self._motions: tuple[Matrix, np.ndarray, Motions] | None = None
        self.newton = Newton(self.comm, unknowns.size, linear(self), options.petsc, self._free_motions)
        count = self.comm.allreduce(unknowns.size)
        self._limit = int(options.petsc.get("snes_max_it", 300 + 10 * math.isqrt(count)))
        self._solves, self._slow = 0, False

    @cached_property
    def levels(self) -> list[Level]:
        return grid_levels(self.unknowns) if self.unknowns.lines is not None else []

    def _free_motions(self, matrix: Matrix, stiffness: np.ndarray, fixed: np.ndarray) -> Motions:
        if self._known is not None:
            return self._known
        if (
            self._motions is None
            or self._motions[0] is not matrix
            or anywhere(self.comm, not np.array_equal(fixed, self._motions[1]))
        ):
            self._motions = matrix, fixed, free_motions(self.unknowns, matrix, stiffness, fixed)
        return self._motions[2]

    def solve(self, operator: Operator, constraints: Constraints, x: np.ndarray, tolerance: float) -> Outcome:
        patience, steps = self._patience(operator, constraints), 0
        self._solves += 1
        if patience:
            outcome = self.newton.solve(operator, constraints, x, tolerance, patience)
            x, steps = outcome.x, outcome.steps
            self._slow = steps > (4 if self._has_grids(operator) else _PATIENCE - 1)
            if outcome.failure != OUT_OF_STEPS or patience == self._limit:
                return outcome
        x = np.clip(x, constraints.lower, constraints.upper)
        with np.errstate(all="ignore"):
            if self._has_grids(operator):
                start = from_coarser_grids(self.comm, operator, constraints, x, self.levels)
            else:
                start, taken = by_regularisation(self.newton, operator, constraints, x, self.unknowns.dim)
                steps += taken
            outcome = self.newton.solve(operator, constraints, start, tolerance, self._limit, eager=True)
            if outcome.failure or not self._lower(operator, constraints, x, outcome.x):
                steps += outcome.steps
                outcome = self.newton.solve(operator, constraints, x, tolerance, self._limit)
        return replace(outcome, steps=steps + outcome.steps)

    def _has_grids(self, operator: Operator) -> bool:
        return self.unknowns.block == 1 and isinstance(operator, AffineOperator) and bool(self.levels)

    def _patience(self, operator: Operator, constraints: Constraints) -> int:
        """How many Newton steps to take from the given state before seeking a closer start."""
        count, size = total(self.comm, [constraints.nonsmooth.sum(), self.unknowns.size])
        if count <= _FEW or self._limit <= 5 * _PATIENCE or constraints.discs:
            return self._limit
        on_wall = self._known is not None or count < min(8 * size ** (1 - 1 / self.unknowns.dim), size / 2)
        # Beyond a downward jump lies another minimiser, which a start from afar might land in.
        if anywhere(self.comm, any((each.jumps < 0).any() for each in constraints.laws)):
            return self._limit if on_wall else 5 * _PATIENCE
        if not isinstance(operator, AffineOperator) or (on_wall and not self._has_grids(operator)):
            return 3 * _PATIENCE
        # The first start is cold. A warm one that proved slow gets another chance now and then.
        return 0 if not self._solves or (self._slow and self._solves % 8) else _PATIENCE

    def _lower(self, operator: Operator, constraints: Constraints, old: np.ndarray, new: np.ndarray) -> bool:
        """Whether the energy has not risen, by Simpson's rule."""
        mean = (operator.residual(old) + 4 * operator.residual((old + new) / 2) + operator.residual(new)) / 6
        smooth, rest = total(self.comm, [mean @ (new - old), constraints.work(old, new)])
        return bool(smooth + rest <= 1e-6 * (abs(smooth) + abs(rest)))


def free_motions(unknowns: Unknowns, matrix: Matrix, stiffness: np.ndarray, fixed: np.ndarray) -> Motions:
    """The motions that neither the operator nor the prescribed values rule out."""
    motions = Motions.unresisted(unknowns.comm, unknowns.motions(), matrix, stiffness)
    return (
        motions
        if motions.unheld(fixed, stiffness).shape[1]
        else Motions(unknowns.comm, [], motions.basis[:, :0])
    )
