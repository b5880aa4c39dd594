"""The smooth problem that SNES solves in one pass: every node on a fixed piece, whose ends are its bounds."""

from dataclasses import dataclass

import numpy as np

from hvi_dolfinx.solver.algebra import differ, dot
from hvi_dolfinx.solver.certificate import Certificate
from hvi_dolfinx.solver.floating import FindLooseMotions
from hvi_dolfinx.solver.linear import LinearSolver
from hvi_dolfinx.solver.linearisation import Linearisation, touching_margin
from hvi_dolfinx.solver.monitor import report_step
from hvi_dolfinx.solver.pieces import Hold
from hvi_dolfinx.solver.search import LineSearch, Trial, Watchdog
from hvi_dolfinx.solver.snes import SNESReason
from hvi_dolfinx.solver.task import Iterate, Task, evaluate

_ROUGH = 1e-2  # the linear tolerance while the active set still moves
_BEFORE_BARRIER = 1e-3  # the residual on the pieces, over the true one, at which a barrier may be crossed


@dataclass
class Progress:
    """What one pass leaves to the next.

    Attributes:
        limit, steps: The Newton steps allowed, and taken.
        damping: How much the Jacobian is modified, as a place in `SHIFTS`.
        monotone: The coming steps in which the energy may not rise.
        idle_steps: Those since the energy or the residual last fell.
        least_residual: So far.
        inactive: The inactive set of the last step.
    """

    limit: int
    steps: int = 0
    damping: int = 0
    monotone: int = 0
    idle_steps: int = 0
    least_residual: float = np.inf
    inactive: np.ndarray | None = None

    def stalled(self, iterate: Iterate) -> bool:
        """Whether too many steps have gained nothing. Near the level of rounding, few are too many."""
        at_rounding = iterate.residuals.certificate < 30 * iterate.residuals.rounding
        return self.idle_steps > (2 if at_rounding else 10)


def solved_on_pieces(task: Task, iterate: Iterate) -> bool:
    """Whether what is left of the residual needs other pieces."""
    residuals = iterate.residuals
    return residuals.on_pieces <= max(task.tolerance, _BEFORE_BARRIER * residuals.certificate)


class SmoothProblem:
    """F(x) + Σ w j'(x) on fixed pieces, as a `BoundedProblem` for SNES. Collective.

    Args:
        task: The inclusion.
        certificate: Measures its states.
        start: The state that the pass begins at, on the pieces that it keeps.
        progress: The account of the whole solve, which each step updates.
        linear: Solves the Newton systems.
        loose_motions: Finds the motions that only laws and bounds can hold.

    Attributes:
        watchdog: Keeps the lowest state of the pass, which is its result.
        linearisation: The last Newton system.
    """

    linearisation: Linearisation

    def __init__(
        self,
        task: Task,
        certificate: Certificate,
        start: Iterate,
        progress: Progress,
        linear: LinearSolver,
        loose_motions: FindLooseMotions,
    ) -> None:
        self.task = task
        self.certificate = certificate
        self.start = start
        self.progress = progress
        self.linear = linear
        self.loose_motions = loose_motions
        self.comm = task.operator.fields.comm
        self.watchdog = Watchdog(task.operator, start)
        self._iterate = start  # at the last x that SNES asked about
        self._trial: Trial | None = None  # of the last line search

    def _at(self, x: np.ndarray) -> Iterate:
        if not differ(self.comm, x, self._iterate.pieces.x):
            return self._iterate
        x = x.copy()  # it is SNES's own
        if self._trial is None or differ(self.comm, x, self._trial.x):
            force = self.task.operator.residual(x)
        else:
            force = self._trial.force
        self._iterate = evaluate(self.task, self.certificate, x, force, self.start.pieces, Hold.EVERYTHING)
        return self._iterate

    def residual(self, x: np.ndarray) -> np.ndarray:
        """F(x) + Σ w j'(x) on the pieces."""
        pieces = self._at(x).pieces
        residual = pieces.smooth_residual
        # SNES holds a node on its bound unless the residual points inward, so a zero is given that sign.
        touching = np.flatnonzero(np.abs(residual) <= touching_margin(self.task, pieces))
        if len(touching):
            residual = residual.copy()
            at_low = pieces.x[touching] <= pieces.low[touching]
            at_high = pieces.x[touching] >= pieces.high[touching]
            residual[touching] = np.select([at_low, at_high], [-1e-300, 1e-300], residual[touching])
        return residual

    def linearise(self, x: np.ndarray) -> None:
        """Prepare the Newton system at x."""
        task = self.task
        pieces = self._at(x).pieces
        loose = self.loose_motions(task.operator, pieces.x, task.constraints.fixed)
        self.linearisation = Linearisation(task, pieces, loose, self.progress.damping)

    def direction(self, inactive: np.ndarray) -> np.ndarray | None:
        """An inexact Newton step for the `inactive` unknowns, or None if there is none."""
        previous = self.progress.inactive
        steady = previous is not None and not differ(self.comm, inactive, previous)
        self.progress.inactive = inactive.copy()
        return self.linearisation.direction(self.linear, inactive, self._forcing_term(steady))

    def _forcing_term(self, steady: bool) -> float:
        """The linear tolerance: tight once the active set is `steady`, but no tighter than the task needs."""
        task = self.task
        residual = self._iterate.residuals.on_pieces
        sufficient = 0.1 * task.tolerance / max(residual, task.tolerance)
        if task.settled or not steady:
            useful = _ROUGH
        elif task.affine:
            useful = 1e-11
        else:
            useful = min(_ROUGH, residual)  # which keeps the convergence quadratic
        return max(sufficient, useful)

    def search(self, step: np.ndarray) -> np.ndarray:
        """The line search that suits Newton's step. If it fails, the step is zero."""
        linearisation = self.linearisation
        pieces = linearisation.pieces
        search = LineSearch(self.task.operator, pieces, convex=linearisation.damping > 0)
        if linearisation.sliding:
            self._trial = search.slide(step)
        elif self.task.on_norm:
            self._trial = search.on_norm(step)
        elif dot(self.comm, pieces.residual, step) > 0:
            self._trial = search.on_energy(step, linearisation.jacobian, relaxed=not self.progress.monotone)
        else:
            self._trial = search.on_model(step)
        self.task.operator.note_step(pieces.x, -step)
        self._trial = search.with_finite_jacobian(self._trial)
        return np.zeros(len(step)) if self._trial is None else self._trial.step

    def converged(self) -> int:
        """Count the step just taken, and give SNES its reason."""
        task = self.task
        progress = self.progress
        residuals = self._iterate.residuals
        if self._trial is None:
            return SNESReason.DIVERGED_LINE_SEARCH
        self._count_step(self._trial)
        if self.watchdog.relaxed:
            # A solution above the lowest state belongs to another valley.
            if self.watchdog.exhausted or not task.tolerance < residuals.on_pieces < np.inf:
                return SNESReason.DIVERGED_LOCAL_MIN
        elif solved_on_pieces(task, self._iterate):
            return SNESReason.CONVERGED_FNORM_RELATIVE
        elif self._needs_other_pieces():
            return SNESReason.CONVERGED_ITS
        elif task.settled and task.settled(self.linearisation.pieces.x, self._trial.x):
            return SNESReason.CONVERGED_SNORM_RELATIVE
        elif progress.stalled(self._iterate):
            return SNESReason.DIVERGED_LOCAL_MIN
        return SNESReason.DIVERGED_MAX_IT if progress.steps >= progress.limit else SNESReason.ITERATING

    def _needs_other_pieces(self) -> bool:
        """Whether a node presses on a break that it may cross at once."""
        residuals = self._iterate.residuals
        if residuals.crossing > self.task.tolerance:
            return True
        return not self.task.nearest and residuals.certificate > residuals.on_pieces

    def _count_step(self, trial: Trial) -> None:
        progress = self.progress
        progress.steps += 1
        progress.damping = max(self.linearisation.damping - 1, 0)
        progress.monotone = max(progress.monotone - 1, 0)
        report_step(self.task, self._iterate)
        self.watchdog.record(trial, self._iterate)
        if self.watchdog.relaxed:
            return
        residual = self._iterate.residuals.certificate
        gained = self.watchdog.gained or self.task.on_norm or residual < 0.9 * progress.least_residual
        progress.idle_steps = 0 if gained else progress.idle_steps + 1
        progress.least_residual = min(progress.least_residual, residual)
