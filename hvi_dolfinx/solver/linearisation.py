"""Newton's direction at a state, with the Jacobian modified where it would not lead downhill."""

from dataclasses import replace

import numpy as np

from hvi_dolfinx.parallel import anywhere
from hvi_dolfinx.solver.algebra import EPS, dot, is_symmetric, size_of
from hvi_dolfinx.solver.floating import Motions, net_force, slide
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
    """The Newton system at one state. Collective.

    If the load drives a body along a motion that nothing resists, the system has no solution. The step is
    then a slide along that motion, until something does resist.

    Args:
        loose: The motions that only laws and bounds can hold.
        damping: The place in `SHIFTS` to begin at.

    Attributes:
        damping: The place that gave the last direction.
        sliding: Whether that direction is a slide.
        unheld: Names the motion, if nothing will ever resist it.
    """

    def __init__(self, task: Task, pieces: Pieces, loose: list[Motions], damping: int) -> None:
        self.task = task
        self.pieces = pieces
        self.loose = loose
        self.damping = damping
        self.comm = task.operator.fields.comm
        self.jacobian = task.operator.jacobian(pieces.x)
        self.falls = anywhere(self.comm, pieces.falls())
        self.sliding = False
        self.unheld = ""

    def direction(self, linear: LinearSolver, inactive: np.ndarray, accuracy: float) -> np.ndarray | None:
        """The step to subtract from the state; None if there is none."""
        pieces = self.pieces
        while self.damping < len(SHIFTS):
            held = ~inactive | pieces.resting(touching_margin(self.task, pieces))
            system = self._system(held)
            if self.sliding:
                return self._slide(system)
            definite = self.task.minimise or (self.falls and not self.damping)
            step = system.solve(linear, pieces.residual, accuracy, definite)
            if step is not None and (self._descends(step) or self._has_no_minimum()):
                return step
            self.damping += 1 if self.falls or self.damping else 2
        return None

    def _descends(self, step: np.ndarray) -> bool:
        return 0 < dot(self.comm, self.pieces.residual, step) < np.inf

    def _has_no_minimum(self) -> bool:
        """Whether Newton's step is right although it leads uphill, as it is for a saddle-point problem."""
        task = self.task
        if self.damping or self.falls or task.minimise:
            return False
        return (
            task.affine
            or task.operator.fields.count > 1
            or not is_symmetric(self.comm, self.jacobian, self.pieces.stiffness)
        )

    def _system(self, held: np.ndarray) -> ReducedSystem:
        """Also holds the nodes that a driven body runs into, and notes whether one slides."""
        pieces = self.pieces
        operator = self.task.operator
        curvature = pieces.curvature(convex=self.damping > 0)
        balanced: list[Motions] = []
        driven: list[Motions] = []
        if self.loose:
            holding = curvature.projector(0 if operator.ill_conditioned else 1e-12 * pieces.stiffness)
            net = net_force(operator, pieces, pieces.x)
        for body in self.loose:
            while (free := body.unheld(held, holding)).count:
                if free.balanced(operator, pieces) and self._negligible(free, net):
                    balanced.append(free)
                    break
                drift = -free.drift(net, pieces.stiffness)
                stopped = pieces.blocked(drift, 1e-9 * size_of(self.comm, drift))
                if not anywhere(self.comm, stopped.any()):
                    driven.append(free)
                    break
                held = held | stopped
        self.sliding = bool(driven)
        system = ReducedSystem(
            self.comm,
            self.jacobian,
            curvature,
            pieces.stiffness,
            ~held,
            driven or balanced,
            precise_product(operator, pieces.x),
        )
        shift = SHIFTS[self.damping]
        return replace(system, curvature=curvature.plus(shift * pieces.stiffness)) if shift else system

    def _negligible(self, free: Motions, net: np.ndarray) -> bool:
        """Whether the imbalance, spread over the body, leaves a residual within the tolerance."""
        if self.task.operator.origin is not None:  # the state that is being corrected has passed that test
            return True
        pieces = self.pieces
        size = max(size_of(self.comm, pieces.x) * 1e-3, size_of(self.comm, net / pieces.stiffness))
        return size_of(self.comm, free.drift(net, pieces.stiffness)) <= 0.1 * self.task.tolerance * size

    def _slide(self, system: ReducedSystem) -> np.ndarray | None:
        pieces = self.pieces
        operator = self.task.operator
        step = np.zeros(len(pieces.x))
        for free in system.motions:

            def drift_at(x: np.ndarray, free: Motions = free) -> np.ndarray:
                return -free.drift(net_force(operator, pieces, x), pieces.stiffness)

            drift = drift_at(pieces.x)

            def driven(x: np.ndarray, along: np.ndarray = pieces.stiffness * drift) -> bool:
                return dot(self.comm, drift_at(x), along) > 0

            length = slide(self.comm, pieces, drift, driven, 1e40 if self.task.affine else 1e20)
            if length is None:
                self.unheld = free.describe(drift)
                return None
            step -= length * drift
        return step
