"""Newton's direction at a state, with the Jacobian modified where it would not lead downhill."""

import numpy as np

from hvi_dolfinx.parallel import anywhere
from hvi_dolfinx.solver.algebra import EPS, dot, is_symmetric, size_of
from hvi_dolfinx.solver.curvature import Curvature
from hvi_dolfinx.solver.floating import Motions, net_force, slide_length
from hvi_dolfinx.solver.linear import LinearSolver
from hvi_dolfinx.solver.pieces import Pieces
from hvi_dolfinx.solver.system import ReducedSystem, precise_product
from hvi_dolfinx.solver.task import Task

# At damping 1 the Jacobian loses its falling slopes. Beyond that it gains these shares of the stiffness.
SHIFTS = (0, 0, 1e-10, 1e-8, 1e-6, 1e-4, 1e-2, 1, 1e2, 1e4)


def touching_margin(task: Task, pieces: Pieces) -> np.ndarray | float:
    """The multiplier that counts as none, since rounding can make it.

    A node that touches its bound without pressing on it stays free. Otherwise a front that meets no
    resistance would advance by one cell a step.
    """
    return 0.0 if task.operator.ill_conditioned else 4 * EPS * np.abs(pieces.x) * pieces.stiffness


class Linearisation:
    """The Newton system at one state, modified as by Levenberg and Marquardt if need be. Collective.

    If the load drives a body along a motion that nothing resists, the system has no solution. The step is
    then a slide along that motion, until something does resist.

    Args:
        task: The inclusion.
        pieces: The state.
        loose: The motions that only laws and bounds can hold.
        damping: The place in `SHIFTS` to begin at.

    Attributes:
        damping: The place that gave the last direction.
        sliding: Whether that direction is a slide.
        unheld_motion: Names the motion, if nothing will ever resist it.
    """

    def __init__(self, task: Task, pieces: Pieces, loose: list[Motions], damping: int) -> None:
        self.task = task
        self.pieces = pieces
        self.loose = loose
        self.damping = damping
        self.comm = task.operator.fields.comm
        self.jacobian = task.operator.jacobian(pieces.x)
        self.sliding = False
        self.unheld_motion = ""
        self._falls = anywhere(self.comm, pieces.falls())

    def direction(self, linear: LinearSolver, inactive: np.ndarray, accuracy: float) -> np.ndarray | None:
        """The step to subtract from the state; None if there is none.

        Args:
            linear: Solves the system.
            inactive: The unknowns that SNES lets move.
            accuracy: The relative residual of the linear solve.
        """
        pieces = self.pieces
        while self.damping < len(SHIFTS):
            held = ~inactive | pieces.resting(touching_margin(self.task, pieces))
            curvature = pieces.curvature(convex=self.damping > 0)
            held, driven, balanced = self._free_motions(held, curvature)
            self.sliding = bool(driven)
            if self.sliding:
                return self._slide(driven)
            if shift := SHIFTS[self.damping]:
                curvature = curvature.plus(shift * pieces.stiffness)
            product = precise_product(self.task.operator, pieces.x)
            system = ReducedSystem(
                self.comm, self.jacobian, curvature, pieces.stiffness, ~held, balanced, product
            )
            definite = self.task.minimise or (self._falls and not self.damping)
            step = system.solve(linear, pieces.residual, accuracy, definite)
            if step is not None and (self._descends(step) or self._has_no_minimum()):
                return step
            # Without falling slopes, damping 1 would change nothing.
            self.damping += 1 if self._falls or self.damping else 2
        return None

    def _descends(self, step: np.ndarray) -> bool:
        return 0 < dot(self.comm, self.pieces.residual, step) < np.inf

    def _has_no_minimum(self) -> bool:
        """Whether Newton's step is right although it leads uphill, as it is for a saddle-point problem."""
        task = self.task
        if self.damping or self._falls or task.minimise:
            return False
        if task.affine or task.operator.fields.count > 1:
            return True
        return not is_symmetric(self.comm, self.jacobian, self.pieces.stiffness)

    def _free_motions(
        self, held: np.ndarray, curvature: Curvature
    ) -> tuple[np.ndarray, list[Motions], list[Motions]]:
        """Sort the motions that neither the `held` unknowns nor the curvature resist.

        Returns:
            The held unknowns, with those that a driven body runs into; the motions that the load drives; and
            those along which it balances.
        """
        driven: list[Motions] = []
        balanced: list[Motions] = []
        if not self.loose:
            return held, driven, balanced
        pieces = self.pieces
        operator = self.task.operator
        resisted = curvature.projector(0 if operator.ill_conditioned else 1e-12 * pieces.stiffness)
        force = net_force(operator, pieces, pieces.x)
        for motions in self.loose:
            while (free := motions.unheld(held, resisted)).count:
                if free.balanced(operator, pieces) and self._negligible(free, force):
                    balanced.append(free)
                    break
                drift = -free.drift(force, pieces.stiffness)
                blocked = pieces.blocked(drift, 1e-9 * size_of(self.comm, drift))
                if not anywhere(self.comm, blocked.any()):
                    driven.append(free)
                    break
                held = held | blocked
        return held, driven, balanced

    def _negligible(self, free: Motions, force: np.ndarray) -> bool:
        """Whether the imbalance, spread over the body, leaves a residual within the tolerance."""
        if self.task.operator.is_correction:  # the state that is being corrected has passed that test
            return True
        pieces = self.pieces
        scale = max(size_of(self.comm, pieces.x) * 1e-3, size_of(self.comm, force / pieces.stiffness))
        return size_of(self.comm, free.drift(force, pieces.stiffness)) <= 0.1 * self.task.tolerance * scale

    def _slide(self, driven: list[Motions]) -> np.ndarray | None:
        step = np.zeros(len(self.pieces.x))
        for motions in driven:
            move = self._slide_of(motions)
            if move is None:
                return None
            step -= move
        return step

    def _slide_of(self, motions: Motions) -> np.ndarray | None:
        """How one body moves; None if for ever."""
        pieces = self.pieces

        def drift_at(x: np.ndarray) -> np.ndarray:
            return -motions.drift(net_force(self.task.operator, pieces, x), pieces.stiffness)

        drift = drift_at(pieces.x)
        # Over a long way, the rounding in the other directions would meet a law there and feign a balance.
        drift[np.abs(drift) < 1e-12 * size_of(self.comm, drift)] = 0

        def driven(x: np.ndarray) -> bool:
            return dot(self.comm, drift_at(x), pieces.stiffness * drift) > 0

        length = slide_length(self.comm, pieces, drift, driven, 1e40 if self.task.affine else 1e20)
        if length is None:
            self.unheld_motion = motions.describe(drift)
            return None
        return length * drift
