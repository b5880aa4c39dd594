"""The exact finish: choose each node's smooth piece, let SNES solve on those pieces, and repeat."""

from collections.abc import Callable

from mpi4py import MPI

import numpy as np

from hvi_dolfinx.solver.certificate import Certificate
from hvi_dolfinx.solver.floating import Motions
from hvi_dolfinx.solver.linear import LinearSolver
from hvi_dolfinx.solver.linearisation import SHIFTS
from hvi_dolfinx.solver.operators import Operator
from hvi_dolfinx.solver.petsc_options import UserOptions
from hvi_dolfinx.solver.pieces import Hold, Pieces
from hvi_dolfinx.solver.reasons import ConvergedReason, Outcome
from hvi_dolfinx.solver.smooth import Progress, SmoothProblem, solved_on_pieces
from hvi_dolfinx.solver.snes import ReducedSpaceNewton, SNESReason
from hvi_dolfinx.solver.task import Iterate, Task, evaluate

type LooseMotions = Callable[[Operator, np.ndarray, np.ndarray], list[Motions]]  # at x, with fixed unknowns


class Newton:
    """Finds a stationary point by descent. SNES and the linear solver outlive a solve. Collective."""

    def __init__(
        self, comm: MPI.Comm, size: int, linear: LinearSolver, options: UserOptions, loose: LooseMotions
    ) -> None:
        self.linear = linear
        self.loose = loose
        self.snes = ReducedSpaceNewton(comm, size, linear, options)

    def solve(self, task: Task, x: np.ndarray) -> tuple[Outcome, Pieces]:
        """Descend from x. Returns the outcome, and its state on its pieces."""
        x = task.constraints.projected(x)
        certificate = Certificate(task.operator, x)
        iterate = evaluate(task, certificate, x, task.operator.residual(x))
        progress = Progress(task.limit)
        reason = _reason(task, iterate, progress)
        detail = ""

        def loose(x: np.ndarray) -> list[Motions]:
            return self.loose(task.operator, x, task.constraints.fixed)

        while reason is None:
            pieces = iterate.pieces
            problem = SmoothProblem(task, certificate, iterate, progress, self.linear, loose)
            ended = self.snes.solve(problem, pieces.x, pieces.low, pieces.high)
            iterate = _on_new_pieces(task, certificate, problem.watchdog.lowest, progress)
            if problem.watchdog.relaxed:  # the detour is taken back
                progress.monotone = 3
            elif ended == SNESReason.DIVERGED_LINE_SEARCH:
                progress.damping = problem.linearisation.damping + 1
            reason = _reason(task, iterate, progress)
            if ended == SNESReason.CONVERGED_SNORM_RELATIVE:
                reason = ConvergedReason.CONVERGED
            elif ended == SNESReason.DIVERGED_LINEAR_SOLVE:
                if detail := problem.linearisation.unheld:
                    reason = ConvergedReason.NOT_HELD
                elif not problem.watchdog.relaxed and iterate.residuals.certificate <= task.tolerance:
                    reason = ConvergedReason.CONVERGED
                elif not problem.watchdog.relaxed:
                    detail = self.linear.failure
                    reason = ConvergedReason.LINEAR_SOLVER if detail else _stall(iterate)
        pieces = iterate.pieces
        outcome = Outcome(
            pieces.x, pieces.force, iterate.residuals.certificate, progress.steps, reason, detail
        )
        return outcome, pieces


def _on_new_pieces(task: Task, certificate: Certificate, iterate: Iterate, progress: Progress) -> Iterate:
    """The same state, with each node on a break put on the piece that its multiplier pushes it into."""
    if iterate.residuals.certificate <= task.tolerance:
        return iterate
    old = iterate.pieces
    if task.nearest:
        iterate = evaluate(task, certificate, old.x, old.force, old, Hold.BARRIERS)
        if not solved_on_pieces(task, iterate):
            return iterate
        # A cascade of crossings is progress, and does not count towards a generous limit.
        progress.least = np.inf
        progress.limit += task.limit > 100 and progress.limit < 50 * task.limit
    return evaluate(task, certificate, old.x, old.force)


def _reason(task: Task, iterate: Iterate, progress: Progress) -> ConvergedReason | None:
    """None while the iteration goes on."""
    residuals = iterate.residuals
    if residuals.certificate == np.inf:
        return ConvergedReason.NOT_FINITE
    # A warm start may pass the test while a smooth error remains, so it gets one step all the same.
    tried = progress.steps or progress.damping or not progress.limit
    if residuals.certificate <= (task.tolerance if tried else min(task.tolerance, _negligible(iterate))):
        return ConvergedReason.CONVERGED
    if progress.stalled(iterate) or progress.damping >= len(SHIFTS):
        return _stall(iterate)
    return ConvergedReason.STEP_LIMIT if progress.steps >= progress.limit else None


def _negligible(iterate: Iterate) -> float:
    """A residual that no step could lessen: the rounding of x, or one whose square would underflow."""
    return max(4 * iterate.residuals.own_rounding, 1e-100)


def _stall(iterate: Iterate) -> ConvergedReason:
    at_rounding = iterate.residuals.certificate < 1e3 * iterate.residuals.rounding
    return ConvergedReason.ROUNDING if at_rounding else ConvergedReason.STALLED
