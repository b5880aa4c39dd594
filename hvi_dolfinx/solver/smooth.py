"""The smooth problem that SNES solves in one pass: every node on a fixed piece, whose ends are its bounds."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from hvi_dolfinx.solver.algebra import differ, dot
from hvi_dolfinx.solver.certificate import Certificate
from hvi_dolfinx.solver.floating import Motions
from hvi_dolfinx.solver.linear import LinearSolver
from hvi_dolfinx.solver.linearisation import Linearisation, touching_margin
from hvi_dolfinx.solver.monitor import report_step
from hvi_dolfinx.solver.pieces import Hold
from hvi_dolfinx.solver.search import LineSearch, Trial, Watchdog
from hvi_dolfinx.solver.snes import SNESReason
from hvi_dolfinx.solver.task import Iterate, Task, evaluate

_LOOSE = 1e-2  # the linear tolerance while the active set still moves
_BEFORE_BARRIER = 1e-3  # the residual on the pieces, over the true one, at which a barrier may be crossed


@dataclass
class Progress:
    """What one pass leaves to the next.

    Attributes:
        steps, limit: The Newton steps taken, and allowed.
        damping: How much the Jacobian is modified, as a place in `SHIFTS`.
        monotone: The coming steps in which the energy may not rise.
        idle: The steps since the energy or the residual last fell.
        least: The least residual so far.
        inactive: The inactive set of the last step.
    """

    limit: int
    steps: int = 0
    damping: int = 0
    monotone: int = 0
    idle: int = 0
    least: float = np.inf
    inactive: np.ndarray | None = None

    def stalled(self, iterate: Iterate) -> bool:
        at_rounding = iterate.residuals.certificate < 30 * iterate.residuals.rounding
        return self.idle > (2 if at_rounding else 10)


def solved_on_pieces(task: Task, iterate: Iterate) -> bool:
    """Whether what is left of the residual needs other pieces."""
    residuals = iterate.residuals
    return residuals.on_pieces <= max(task.tolerance, _BEFORE_BARRIER * residuals.certificate)


class SmoothProblem:
    """F(x) + Σ w j'(x) on the pieces of `start`, with the plug-ins that SNES calls. Collective.

    Args:
        loose: Gives the motions that only laws and bounds can hold at a state.
    """

    linearisation: Linearisation

    def __init__(
        self,
        task: Task,
        certificate: Certificate,
        start: Iterate,
        progress: Progress,
        linear: LinearSolver,
        loose: Callable[[np.ndarray], list[Motions]],
    ) -> None:
        self.task = task
        self.certificate = certificate
        self.start = start
        self.progress = progress
        self.linear = linear
        self.loose = loose
        self.comm = task.operator.fields.comm
        self.watchdog = Watchdog(task.operator, start)
        self._iterate = start  # at the last x that SNES asked about
        self._trial: Trial | None = None  # of the last line search

    def _at(self, x: np.ndarray) -> Iterate:
        if differ(self.comm, x, self._iterate.pieces.x):
            trial = self._trial
            x = x.copy()
            # The line search has mostly been there already.
            force = (
                self.task.operator.residual(x)
                if trial is None or differ(self.comm, x, trial.x)
                else trial.force
            )
            self._iterate = evaluate(
                self.task, self.certificate, x, force, self.start.pieces, Hold.EVERYTHING
            )
        return self._iterate

    def residual(self, x: np.ndarray) -> np.ndarray:
        pieces = self._at(x).pieces
        residual = pieces.smooth_residual
        # SNES holds a node on its bound unless the residual points inward, so a zero is given that sign.
        touching = np.flatnonzero(np.abs(residual) <= touching_margin(self.task, pieces))
        if len(touching):
            residual = residual.copy()
            on_low = pieces.x[touching] <= pieces.low[touching]
            on_high = pieces.x[touching] >= pieces.high[touching]
            residual[touching] = np.select([on_low, on_high], [-1e-300, 1e-300], residual[touching])
        return residual

    def linearise(self, x: np.ndarray) -> None:
        pieces = self._at(x).pieces
        self.linearisation = Linearisation(self.task, pieces, self.loose(pieces.x), self.progress.damping)

    def direction(self, inactive: np.ndarray) -> np.ndarray | None:
        """An inexact step: no more accurate than the tolerance needs, or a moving active set deserves."""
        task = self.task
        last = self.progress.inactive
        steady = last is not None and not differ(self.comm, inactive, last)
        self.progress.inactive = inactive.copy()
        residual = self._iterate.residuals.on_pieces
        needed = 0.1 * task.tolerance / max(residual, task.tolerance)
        deserved = _LOOSE if task.settled or not steady else 1e-11 if task.affine else min(_LOOSE, residual)
        return self.linearisation.direction(self.linear, inactive, max(needed, deserved))

    def search(self, step: np.ndarray) -> np.ndarray:
        newton = self.linearisation
        pieces = newton.pieces
        search = LineSearch(self.task.operator, pieces, convex=newton.damping > 0)
        if newton.sliding:
            self._trial = search.slide(step)
        elif self.task.on_norm:
            self._trial = search.on_norm(step)
        elif dot(self.comm, pieces.residual, step) > 0:
            self._trial = search.on_energy(step, newton.jacobian, relaxed=not self.progress.monotone)
        else:
            self._trial = search.on_model(step)
        self.task.operator.note_step(pieces.x, -step)
        return np.zeros(len(step)) if self._trial is None else self._trial.step

    def converged(self) -> int:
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
        elif residuals.crossing > task.tolerance or (
            not task.nearest and residuals.certificate > residuals.on_pieces
        ):
            return SNESReason.CONVERGED_ITS  # some nodes are due on other pieces
        elif task.settled and task.settled(self.linearisation.pieces.x, self._trial.x):
            return SNESReason.CONVERGED_SNORM_RELATIVE
        elif progress.stalled(self._iterate):
            return SNESReason.DIVERGED_LOCAL_MIN
        return SNESReason.DIVERGED_MAX_IT if progress.steps >= progress.limit else SNESReason.ITERATING

    def _count_step(self, trial: Trial) -> None:
        progress = self.progress
        progress.steps += 1
        progress.damping = max(self.linearisation.damping - 1, 0)
        progress.monotone = max(progress.monotone - 1, 0)
        report_step(self.task, self._iterate)
        self.watchdog.record(trial, self._iterate)
        if not self.watchdog.relaxed:
            residual = self._iterate.residuals.certificate
            gained = self.watchdog.gained or self.task.on_norm or residual < 0.9 * progress.least
            progress.idle = 0 if gained else progress.idle + 1
            progress.least = min(progress.least, residual)
