"""The line search: along the Newton step, bent to the pieces, on the energy of the true law."""

from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from hvi_dolfinx.parallel import anywhere, smallest, total
from hvi_dolfinx.solver.algebra import EPS, Matrix, dot, times
from hvi_dolfinx.solver.operators import AffineOperator, Operator
from hvi_dolfinx.solver.pieces import Pieces


@dataclass
class Trial:
    step: np.ndarray  # to subtract from the state, before clipping
    x: np.ndarray
    force: np.ndarray
    rise: float  # of the energy
    slope: float  # what the residual alone predicts for it
    noise: float  # what rounding may contribute to it
    bent: bool

    @property
    def descends(self) -> bool:
        return self.rise <= 1e-4 * min(self.slope, 0) + self.noise


class LineSearch:
    """Collective. The energy is the work of F along the step, so F needs no potential and no symmetry."""

    def __init__(self, comm: MPI.Comm, operator: Operator, pieces: Pieces, convex: bool, size: float) -> None:
        self.comm, self.operator, self.pieces, self.convex, self.size = comm, operator, pieces, convex, size

    def trial(self, step: np.ndarray) -> Trial:
        pieces = self.pieces
        step, bent = pieces.advance(step, self.convex)
        x = np.clip(pieces.x - step, pieces.low, pieces.high)
        move, force = x - pieces.x, self.operator.residual(x)
        mean = (pieces.force + force) / 2
        if not isinstance(self.operator, AffineOperator):  # Simpson's rule
            mean = (mean + 2 * self.operator.residual(pieces.x + move / 2)) / 3
        noise = 16 * EPS * (self.size * pieces.stiffness + np.abs(pieces.law_force)) @ np.abs(move)
        if pieces.constraints.discs:  # a difference of two lengths is rounded like the lengths
            noise += 16 * EPS * np.abs(pieces.residual - pieces.force) @ np.abs(x * (move != 0))
        local = [mean @ move + pieces.constraints.work(pieces.x, x), pieces.residual @ move, noise, bent]
        rise, slope, noise, bends = total(self.comm, local)
        return Trial(step, x, force, rise if np.isfinite(rise) else np.inf, slope, noise, bends > 0)

    def search(self, step: np.ndarray, jacobian: Matrix, bold: bool) -> Trial | None:
        """A step that lowers the energy; or, if `bold`, a whole one that raises it only by being clipped.

        Clipping leaves a kink that the next step removes, and shortening the step instead would bring
        the nodes to their bounds a few at a time.
        """
        trial = self.trial(step)
        if trial.descends:
            return trial if trial.bent else self._lengthened(step, trial)
        if bold and trial.bent and trial.rise < np.inf and self._as_predicted(trial, jacobian):
            return trial
        room = self.pieces.x - np.where(step > 0, self.pieces.low, self.pieces.high)
        ahead = (step != 0) & (room != 0)
        contact = smallest(self.comm, room[ahead] / step[ahead]) * (1 + 1e-9)
        length = 1.0
        for _ in range(100):
            parabola = -trial.slope / (2 * (trial.rise - trial.slope)) if trial.slope < 0 else 0.25
            shorter = length * float(np.clip(parabola, 0.1, 0.5))
            length = contact if shorter < contact < length else shorter
            trial = self.trial(length * step)
            if not anywhere(self.comm, (trial.x != self.pieces.x).any()):
                break
            if trial.descends:
                return trial
        return None

    def _as_predicted(self, trial: Trial, jacobian: Matrix) -> bool:
        if isinstance(self.operator, AffineOperator):
            return True
        move = trial.x - self.pieces.x
        return dot(self.comm, trial.force - self.pieces.force, move) < 4 * dot(
            self.comm, times(jacobian, move), move
        )

    def _lengthened(self, step: np.ndarray, trial: Trial) -> Trial:
        """Newton's step gains half its slope on a parabola. A larger gain means too stiff a Jacobian."""
        for _ in range(60):
            if not trial.rise < 0.58 * trial.slope - trial.noise or trial.bent:
                break
            step = 2 * step
            longer = self.trial(step)
            if not longer.rise < trial.rise:
                break
            trial = longer
        return trial
