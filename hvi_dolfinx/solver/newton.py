"""The exact finish, a semismooth Newton method: choose each node's smooth piece, let SNES solve on those
pieces, and repeat. One choice of pieces and its SNES solve are a *pass*.
"""

from mpi4py import MPI

import numpy as np

from hvi_dolfinx.solver.certificate import Certificate
from hvi_dolfinx.solver.floating import FindLooseMotions
from hvi_dolfinx.solver.linear import LinearSolver
from hvi_dolfinx.solver.linearisation import SHIFTS
from hvi_dolfinx.solver.petsc_options import UserOptions
from hvi_dolfinx.solver.pieces import Hold, Pieces
from hvi_dolfinx.solver.reasons import ConvergedReason, Outcome
from hvi_dolfinx.solver.smooth import Progress, SmoothProblem, solved_on_pieces
from hvi_dolfinx.solver.snes import ReducedSpaceNewton, SNESReason
from hvi_dolfinx.solver.task import Iterate, Task, evaluate

_MONOTONE_STEPS = 3  # that must lower the energy, after the watchdog has taken steps back


class Newton:
    """Finds a stationary point by descent. SNES and the linear solver outlive a solve. Collective.

    Args:
        comm: The unknowns' communicator.
        size: The number of them that this rank owns.
        linear: Solves the Newton systems.
        user: The user's PETSc options.
        loose_motions: Finds the motions that only laws and bounds can hold.
    """

    def __init__(
        self,
        comm: MPI.Comm,
        size: int,
        linear: LinearSolver,
        user: UserOptions,
        loose_motions: FindLooseMotions,
    ) -> None:
        self.linear = linear
        self.loose_motions = loose_motions
        self.snes = ReducedSpaceNewton(comm, size, linear, user)

    def solve(self, task: Task, x: np.ndarray) -> tuple[Outcome, Pieces]:
        """Descend from x, which need not be within the bounds.

        Returns:
            The outcome, whose error is not yet examined, and its state on its pieces.
        """
        x = task.constraints.projected(x)
        certificate = Certificate(task.operator, x)
        iterate = evaluate(task, certificate, x, task.operator.residual(x))
        progress = Progress(task.limit)
        reason = _stopping_reason(task, iterate, progress)
        detail = ""
        while reason is None:
            pieces = iterate.pieces
            problem = SmoothProblem(task, certificate, iterate, progress, self.linear, self.loose_motions)
            snes_reason = self.snes.solve(problem, pieces.x, pieces.low, pieces.high)
            iterate = _on_new_pieces(task, certificate, problem.watchdog.lowest, progress)

            if problem.watchdog.relaxed:
                progress.monotone = _MONOTONE_STEPS
            elif snes_reason == SNESReason.DIVERGED_LINE_SEARCH:
                progress.damping = problem.linearisation.damping + 1

            no_direction = snes_reason == SNESReason.DIVERGED_LINEAR_SOLVE
            if snes_reason == SNESReason.CONVERGED_SNORM_RELATIVE:
                reason = ConvergedReason.CONVERGED
            elif no_direction and problem.linearisation.unheld_motion:
                reason = ConvergedReason.NOT_HELD
                detail = problem.linearisation.unheld_motion
            elif no_direction and not problem.watchdog.relaxed:
                reason, detail = self._without_direction(task, iterate)
            else:
                reason = _stopping_reason(task, iterate, progress)
        pieces = iterate.pieces
        residual = iterate.residuals.certificate
        return Outcome(pieces.x, pieces.force, residual, progress.steps, reason, detail), pieces

    def _without_direction(self, task: Task, iterate: Iterate) -> tuple[ConvergedReason, str]:
        """The reason and its detail, where no modification of the Newton system gives a way down."""
        if iterate.residuals.certificate <= task.tolerance:
            return ConvergedReason.CONVERGED, ""
        if self.linear.failure:
            return ConvergedReason.LINEAR_SOLVER, self.linear.failure
        return _cause_of_stall(iterate), ""


def _on_new_pieces(task: Task, certificate: Certificate, iterate: Iterate, progress: Progress) -> Iterate:
    """The same state, with each node on a break put on the piece that its multiplier pushes it into."""
    if iterate.residuals.certificate <= task.tolerance:
        return iterate
    old = iterate.pieces
    if task.nearest:
        before_barriers = evaluate(task, certificate, old.x, old.force, old, Hold.BARRIERS)
        if not solved_on_pieces(task, before_barriers):
            return before_barriers
        # A cascade of crossings is progress, and does not count towards a generous limit.
        progress.least_residual = np.inf
        if task.limit > 100 and progress.limit < 50 * task.limit:
            progress.limit += 1
    return evaluate(task, certificate, old.x, old.force)


def _stopping_reason(task: Task, iterate: Iterate, progress: Progress) -> ConvergedReason | None:
    """None while the iteration goes on."""
    residuals = iterate.residuals
    if residuals.certificate == np.inf:
        return ConvergedReason.NOT_FINITE
    tolerance = task.tolerance
    if progress.limit and not progress.steps and not progress.damping:
        # A warm start may pass the test while a smooth error remains. So it gets one step all the same,
        # unless its residual is the rounding of x, or one whose square would underflow.
        tolerance = min(tolerance, max(4 * residuals.own_rounding, 1e-100))
    if residuals.certificate <= tolerance:
        return ConvergedReason.CONVERGED
    if progress.stalled(iterate) or progress.damping >= len(SHIFTS):
        return _cause_of_stall(iterate)
    if progress.steps >= progress.limit:
        return ConvergedReason.STEP_LIMIT
    return None


def _cause_of_stall(iterate: Iterate) -> ConvergedReason:
    at_rounding = iterate.residuals.certificate < 1e3 * iterate.residuals.rounding
    return ConvergedReason.ROUNDING if at_rounding else ConvergedReason.STALLED
