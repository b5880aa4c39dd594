"""Examining a stationary point: how far it is from the solution, and whether it is a local minimiser."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np

from hvi_dolfinx.parallel import anywhere
from hvi_dolfinx.solver.accuracy import ErrorBound, Sensitivity, residual_level, supersolution
from hvi_dolfinx.solver.algebra import Matrix, diagonal, dot, is_symmetric, size_of
from hvi_dolfinx.solver.certificate import Certificate
from hvi_dolfinx.solver.constraints import Constraints
from hvi_dolfinx.solver.curvature import Curvature
from hvi_dolfinx.solver.linear import LinearSolver
from hvi_dolfinx.solver.newton import LooseMotions
from hvi_dolfinx.solver.operators import AffineOperator, Operator, Unknowns
from hvi_dolfinx.solver.pieces import Pieces
from hvi_dolfinx.solver.reasons import Outcome
from hvi_dolfinx.solver.stability import descent, descent_along
from hvi_dolfinx.solver.system import ReducedSystem


class Examiner:
    """Collective.

    Args:
        linear: The path's linear solver.
        default: Makes one without the user's options, for when theirs cannot answer.
        weights: Those of the error bound, if they are not the stiffness.
    """

    def __init__(
        self,
        unknowns: Unknowns,
        linear: LinearSolver,
        default: Callable[[], LinearSolver],
        loose: LooseMotions,
        weights: np.ndarray | None,
    ) -> None:
        self.unknowns = unknowns
        self.comm = unknowns.comm
        self.linear = linear
        self.default = default
        self.loose = loose
        self.weights = weights
        self._matrix: Matrix | None = None  # of the last solve
        self._symmetric = False  # whether it has an energy
        self._worst: tuple[np.ndarray, np.ndarray, float] | None = (
            None  # prescribed unknowns, falls, condition
        )

    @cached_property
    def pattern(self) -> np.ndarray:
        return self.unknowns.pattern()

    def examine(
        self, operator: Operator, outcome: Outcome, pieces: Pieces, aim: float
    ) -> tuple[Outcome, np.ndarray | None]:
        """The outcome with its error and its stability; and a lower state to go on from, if it is a saddle.

        `aim` is the error, over the spread of x, for which a cheaper and looser bound will do.
        """
        repeated = isinstance(operator, AffineOperator) and operator.matrix is self._matrix
        if not repeated:
            self._matrix = operator.matrix if isinstance(operator, AffineOperator) else None
            self._symmetric = self._has_energy(operator, pieces)
            self._worst = None
        has_energy = self._symmetric
        if (
            repeated
            and outcome.converged
            and (known := self._by_worst_case(operator, pieces, aim, has_energy))
        ):
            return replace(outcome, error=known[0], condition=known[1], stable=has_energy or None), None
        suspect = not self.unknowns.convex or anywhere(self.comm, pieces.constraints.may_fall)
        tested = has_energy and suspect
        found = self._sensitivity(operator, pieces, definite=tested)
        way = None
        if tested and (not found.definite or operator.ill_conditioned):
            if outcome.converged:
                way = descent(operator, pieces, found.system, self.linear, self.pattern)
            if not found.definite:
                found = self._sensitivity(operator, pieces, definite=False)
        if tested and way is None and outcome.converged:
            # A linear operator has no kink that a state without a step could sit on.
            unmoved = not outcome.steps and not isinstance(operator, AffineOperator)
            way = descent_along(operator, pieces, self._flat_directions(operator, pieces, found, unmoved))
        stable = way is None if has_energy else None
        return replace(outcome, error=found.error, condition=found.condition, stable=stable), (
            way.x if way else None
        )

    def _flat_directions(
        self, operator: Operator, pieces: Pieces, found: Sensitivity, unmoved: bool
    ) -> list[np.ndarray]:
        """Those along which the curvature may be zero, so that only the energy itself can tell."""
        directions = []
        for body in self.loose(operator, pieces.x, pieces.constraints.fixed):
            free = body.unheld(~found.system.free)
            for motion in (free.spread(column, len(pieces.x)) for column in free.basis.T):
                directions.append(motion * np.copysign(1, dot(self.comm, motion, 1 + self.pattern / 2)))
        if found.response is not None and (unmoved or found.condition > 1e9):
            directions.append(found.response)
        return [each / size for each in directions if (size := size_of(self.comm, each))]

    def _sensitivity(self, operator: Operator, pieces: Pieces, definite: bool) -> Sensitivity:
        if not self.linear.trusted and (definite or operator.ill_conditioned or operator.origin is not None):
            self.linear = self.default()
        loose = self.loose(operator, pieces.x, pieces.constraints.fixed)
        bound = ErrorBound(operator, pieces, self.linear, loose, definite, self.weights)
        found = bound.of_state() if operator.origin is None else bound.of_correction()
        if found.condition == np.inf and not self.linear.trusted:
            self.linear = self.default()
            return self._sensitivity(operator, pieces, definite)
        return found

    def _has_energy(self, operator: Operator, pieces: Pieces) -> bool:
        """Whether F is the gradient of an energy that is to be minimised, and not a saddle-point problem."""
        x = pieces.x
        matrix = operator.derivative(x)
        if not is_symmetric(self.comm, matrix, pieces.stiffness):
            return False
        fields = operator.fields
        if (
            fields.count > 1
            and not isinstance(matrix, np.ndarray)
            and not fields.sizes(diagonal(matrix).clip(0)).all()
        ):
            return False
        least, greatest = fields.ranges(x)
        if isinstance(operator, AffineOperator) or (greatest - least > 1e-6 * np.abs(greatest)).all():
            return True
        # Many a Jacobian is symmetric at a constant state only.
        nearby = x + 1e-4 * fields.at_rows(np.where(greatest, np.abs(greatest), 1e-2)) * self.pattern
        return is_symmetric(self.comm, operator.derivative(nearby), pieces.stiffness)

    def _by_worst_case(
        self, operator: Operator, pieces: Pieces, aim: float, has_energy: bool
    ) -> tuple[np.ndarray, float] | None:
        """The error and the condition from one solve for a whole time loop, if that bound meets the aim.

        That solve holds only the prescribed values, and gives each law its steepest fall. Any active set and
        any slopes leave the system stiffer, and so definite if it was.
        """
        if (
            not isinstance(operator, AffineOperator)
            or operator.origin is not None
            or operator.ill_conditioned
        ):
            return None
        constraints = pieces.constraints
        falls = _steepest_falls(constraints)
        worst = self._worst
        if worst is None or (
            worst[2] < np.inf
            and anywhere(self.comm, (worst[0] & ~constraints.fixed).any() or (falls > worst[1]).any())
        ):
            # A law that steepens from step to step would need a new solve each time.
            falls = falls if worst is None else 2 * falls
            self._worst = worst = (
                constraints.fixed,
                falls,
                self._worst_condition(operator, pieces, falls, has_energy),
            )
        sizes = Certificate(operator, pieces.x).sizes(pieces.x, pieces.stiffness)
        error = worst[2] * residual_level(operator, pieces, pieces.stiffness, sizes)
        least, greatest = operator.fields.ranges(pieces.x)
        if worst[2] < np.inf and (error <= aim * (greatest - least)).all():
            return np.full(operator.fields.count, error), worst[2]
        return None

    def _worst_condition(
        self, operator: AffineOperator, pieces: Pieces, falls: np.ndarray, definite: bool
    ) -> float:
        fixed = pieces.constraints.fixed
        unbounded = anywhere(self.comm, not (falls <= pieces.stiffness).all())
        if unbounded or not self.linear.trusted or self.loose(operator, pieces.x, fixed):
            return np.inf
        system = ReducedSystem(self.comm, operator.matrix, Curvature(-falls), pieces.stiffness, ~fixed)
        weights = pieces.stiffness if self.weights is None else self.weights
        load = weights * np.random.default_rng(self.comm.rank).uniform(1, 2, len(weights))
        suspect = not self.unknowns.convex or anywhere(self.comm, falls.any())
        response = supersolution(system, self.linear, load, suspect)
        return np.inf if response is None else size_of(self.comm, response)


def _steepest_falls(constraints: Constraints) -> np.ndarray:
    """For each unknown, a bound on the negative curvature that the laws can add."""
    result = np.zeros(len(constraints.lower))
    for each in constraints.laws:
        if each.steepest_fall:
            result += np.bincount(each.nodes, each.steepest_fall * each.weights, len(result))
    if discs := constraints.discs:
        result[discs.vectors] += _steepest_falls(discs.radial)[:, None] * discs.stretch**2
        if discs.repel:
            result[discs.vectors] = np.inf
    return result
