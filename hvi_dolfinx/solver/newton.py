"""The exact finish: SNES on each node's smooth piece, pass after pass, until the true law is met."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import numpy as np

from hvi_dolfinx.parallel import anywhere, largest, total
from hvi_dolfinx.solver.algebra import EPS, Matrix, dot
from hvi_dolfinx.solver.certificate import Yardstick, distance, relative, size_of
from hvi_dolfinx.solver.constraints import Constraints
from hvi_dolfinx.solver.floating import Motions, blocked, slide
from hvi_dolfinx.solver.linear import LinearSolver
from hvi_dolfinx.solver.operators import AffineOperator, Operator
from hvi_dolfinx.solver.pieces import Hold, Pieces
from hvi_dolfinx.solver.search import LineSearch, Trial
from hvi_dolfinx.solver.slip import pieces_at
from hvi_dolfinx.solver.snes import ReducedSpaceNewton

# After a failed step the Jacobian first loses its falling slopes, then gains these shares of the stiffness.
_SHIFTS = (0, 0, 1e-8, 1e-5, 1e-3, 1e-1, 1e1, 1e4)
_MAX_UPHILL = 8
_LOOSE = 1e-2  # the linear tolerance while the active set still moves
OUT_OF_STEPS = "the limit on Newton steps was reached"


@dataclass
class Outcome:
    x: np.ndarray
    force: np.ndarray
    certificate: float
    steps: int
    failure: str = ""  # empty if certified


class Newton:
    """What outlives one solve: SNES, the linear solver and the free motions."""

    def __init__(
        self,
        comm: MPI.Comm,
        size: int,
        linear: LinearSolver,
        options: Mapping[str, Any],
        motions: Callable[[Matrix, np.ndarray, np.ndarray], Motions],
    ) -> None:
        self.comm, self.linear, self.motions = comm, linear, motions
        self.snes = ReducedSpaceNewton(comm, size, options)

    def solve(
        self,
        operator: Operator,
        constraints: Constraints,
        x: np.ndarray,
        tolerance: float,
        limit: int,
        eager: bool = False,
    ) -> Outcome:
        """Descend from x. A failure returns the lowest state found. Collective.

        A node crosses a barrier only once the problem on this side of it is solved, which is what keeps to
        the nearest minimiser; unless `eager`.
        """
        with np.errstate(all="ignore"):
            return _Descent(self, operator, constraints, x, tolerance, limit, eager).run()


class _Descent:
    """One solve. The energy may rise for a few steps after a clipped one; if it does not then fall below
    where it was, those steps are taken back. No node crosses a break on the way up.
    """

    def __init__(
        self,
        newton: Newton,
        operator: Operator,
        constraints: Constraints,
        x: np.ndarray,
        tolerance: float,
        limit: int,
        eager: bool,
    ) -> None:
        self.newton, self.comm, self.operator, self.constraints = newton, newton.comm, operator, constraints
        self.tolerance, self.limit, self.hold = tolerance, limit, Hold.NOTHING if eager else Hold.BARRIERS
        self.affine = isinstance(operator, AffineOperator)
        x = np.clip(x, constraints.lower, constraints.upper)
        self.yardstick = Yardstick(self.comm, operator, constraints, x)
        self.steps, self.best, self.failure = 0, np.inf, ""
        self.crossings = 0  # of barriers; a cascade of them is progress, and does not count towards the limit
        self.damping = 0  # the place in _SHIFTS
        self.height, self.uphill = 0.0, 0  # the energy above the lowest state, and the steps since it
        self.cautious = 0  # steps for which the energy may not rise
        self.idle = self.detours = 0  # steps, and rises, since there was progress
        self.trial: Trial | None = None
        self.free: np.ndarray | None = None
        self._observe(x, operator.residual(x), None, Hold.NOTHING)
        self.lowest = self.pieces

    def run(self) -> Outcome:
        passes = 0
        while not self._done() and (passes := passes + 1) < 4 * (self.limit + self.crossings) + 50:
            if self._prepare():
                self.newton.snes.run(self, self.pieces.x, *self.bounds)
        if self.uphill:
            self._take_back()
        certified = self.certificate <= self.tolerance
        return Outcome(
            self.pieces.x,
            self.pieces.force,
            self.certificate,
            self.steps,
            "" if certified else self.failure or OUT_OF_STEPS,
        )

    def _done(self) -> bool:
        if self.certificate == np.inf and not self.failure:
            self.failure = "the residual is not finite: a law or a coefficient is undefined at this state"
        # A warm start may pass the test while a smooth error remains, so it gets one step all the same.
        settled = self.steps or self.damping or self.gap <= 4 * EPS * self.size
        certified = self.certificate <= self.tolerance and not self.uphill and settled
        return bool(certified or self.failure or self.steps - self.crossings >= self.limit)

    def _observe(self, x: np.ndarray, force: np.ndarray, previous: Pieces | None, hold: Hold) -> None:
        stiffness = self.operator.stiffness(x)
        self.pieces = pieces_at(self.constraints, x, force, stiffness, previous, hold)
        self.size, self.scale = size_of(self.comm, x), self.yardstick.scale(x, force, stiffness)
        self.gap = largest(self.comm, distance(self.pieces))
        self.certificate = relative(self.gap, self.scale)
        self.remaining = relative(largest(self.comm, distance(self.pieces, held=True)), self.scale)

    def _prepare(self) -> bool:
        """Set up the next Newton system. Returns False if the state slid along a free motion instead."""
        pieces = self.pieces
        self.jacobian = self.operator.jacobian(pieces.x)
        self.falls = self.damping == 0 and anywhere(self.comm, pieces.falls())
        self.curvature = pieces.curvature(convex=self.damping > 0)
        # A node that touches its bound without pressing on it stays free, or a front that meets no
        # resistance would advance by one cell a step.
        self.held = pieces.resting(4 * EPS * self.size * pieces.stiffness)
        self.rhs, shift = pieces.residual, _SHIFTS[self.damping]
        motions = self.newton.motions(self.jacobian, pieces.stiffness, self.constraints.fixed)
        while (free := motions.unheld(self.held, pieces.stiffness, self.curvature)).shape[1]:
            drift = -free @ total(self.comm, free.T @ pieces.residual)
            size = size_of(self.comm, drift)
            if size <= 0.1 * self.tolerance * self.scale:  # balanced: any place along the motion will do
                self.rhs, shift = self.rhs + pieces.stiffness * drift, max(shift, 1e-10)
                break
            stopped = blocked(pieces, drift, size)
            if not anywhere(self.comm, stopped.any()):
                self._slide(drift, motions)
                return False
            self.held |= stopped
        self.curvature.diagonal += shift * pieces.stiffness
        self.bounds = np.where(self.held, pieces.x, pieces.low), np.where(self.held, pieces.x, pieces.high)
        return True

    def _slide(self, drift: np.ndarray, motions: Motions) -> None:
        pieces = self.pieces
        force = (lambda _: pieces.force) if self.affine else self.operator.residual
        x = slide(self.comm, pieces, drift, force, 1e30 if self.affine else 1e10)
        if x is None:
            self.failure = (
                f"nothing holds the solution against a {motions.name(drift)}: the load drives that motion, "
                "and no prescribed value, bound or law stops it"
            )
        else:
            self._arrive(x, self.operator.residual(x), 0.0, 0.0)

    def _arrive(self, x: np.ndarray, force: np.ndarray, rise: float, noise: float) -> None:
        self.height += rise - noise
        # Straight from the lowest state, so that no quadrature error of the detour counts.
        if self.uphill and self.affine:
            low = self.lowest
            work = (low.force + force) @ (x - low.x) / 2 + self.constraints.work(low.x, x)
            self.height = float(total(self.comm, work)) - noise
        self.detours += self.uphill == 0 and self.height > 0
        self.uphill = self.uphill + 1 if self.height > 0 else 0
        self._observe(x, force, self.pieces, Hold.EVERYTHING if self.uphill else self.hold)
        if self.uphill:
            if self.uphill > _MAX_UPHILL or not self.tolerance < self.remaining < np.inf:
                self._take_back()
            return
        barred = self.remaining <= max(self.tolerance, 1e-3 * self.certificate)
        if barred and self.certificate > self.tolerance:
            self._observe(x, force, self.pieces, Hold.NOTHING)
            self.best = np.inf
            self.crossings += self.limit > 100 and self.crossings < 50 * self.limit
        if self.certificate < 0.9 * self.best:
            self.idle = self.detours = 0
        else:
            self.idle = 0 if self.height < -100 * noise else self.idle + 1
        if self.detours > 3:  # they may be going round in a circle
            self.detours, self.cautious = 0, 5
        self.height, self.lowest, self.best = 0.0, self.pieces, min(self.best, self.certificate)
        if self.idle > 10:
            self._stall()

    def _take_back(self) -> None:
        self._observe(self.lowest.x, self.lowest.force, self.lowest, self.hold)
        self.height, self.uphill, self.cautious = 0.0, 0, 3

    def _stall(self) -> None:
        if self.gap < 1e3 * EPS * self.size:
            self.failure = "rounding errors allow no smaller certificate; raise the tolerance"
        else:
            self.failure = (
                "Newton's method stalled. A jump inside a piece does that: make it one of the breaks. "
                "So does a problem with no solution"
            )

    # SNES calls the rest.

    def residual(self) -> np.ndarray:
        pieces = self.pieces
        if self.trial is None:
            # SNES reads the active set off the signs, so a touching node gets the one that frees it.
            inward = np.where(
                pieces.x <= pieces.low, -1.0, np.where(pieces.x >= pieces.high, 1.0, np.sign(self.rhs))
            )
            return inward * np.clip(np.abs(self.rhs), 1e-150, 1e150)
        trial, self.trial, bounds = self.trial, None, self.bounds
        self._arrive(trial.x, trial.force, trial.rise, trial.noise)
        same = self.pieces.x is trial.x and not self._done() and self._prepare()
        self.ended = not same or anywhere(self.comm, not all(map(np.array_equal, bounds, self.bounds)))
        return np.zeros(len(trial.x)) if self.ended else self.residual()

    def direction(self, free: np.ndarray) -> np.ndarray:
        steady = self.free is not None and not anywhere(self.comm, (free != self.free).any())
        self.free = free.copy()
        needed = 0.1 * self.tolerance / max(self.remaining, self.tolerance)
        worthwhile = _LOOSE if not steady else 1e-11 if self.affine else min(_LOOSE, self.remaining)
        accuracy = max(needed, worthwhile)
        rhs = np.where(free, self.rhs, 0)
        step = self.newton.linear.solve(
            self.jacobian, self.curvature, self.pieces.stiffness, free, rhs, accuracy, self.falls
        )
        return np.zeros(len(free)) if step is None else step

    def shorten(self, step: np.ndarray) -> np.ndarray:
        slope = dot(self.comm, self.rhs, step)
        search = LineSearch(self.comm, self.operator, self.pieces, self.damping > 0, self.size)
        if 0 < slope < np.inf:
            self.trial = search.search(step, self.jacobian, bold=not self.cautious)
        elif slope < 0 and self.affine and not self.falls:  # an indefinite operator has no energy to lower
            self.trial = search.trial(step)
            self.trial.rise = 0.0
        if self.trial is None:
            self.ended = True
            if self.uphill and self.damping:
                self._take_back()
            elif self.damping + 1 < len(_SHIFTS):
                self.damping += 1
            else:
                self._stall()
                self.failure = self.newton.linear.failure or self.failure
            return np.zeros(len(step))
        self.steps += 1
        self.damping, self.cautious = max(self.damping - 1, 0), max(self.cautious - 1, 0)
        return self.trial.step

    def finished(self) -> bool:
        return self.ended
