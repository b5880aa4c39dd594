"""The line search: along the Newton step, bent to the pieces, on the energy of the true law."""

from dataclasses import dataclass, replace

import numpy as np

from hvi_dolfinx.parallel import smallest, total
from hvi_dolfinx.solver.algebra import EPS, Matrix, differ, dot, size_of, times
from hvi_dolfinx.solver.operators import AffineOperator, Operator
from hvi_dolfinx.solver.pieces import Pieces
from hvi_dolfinx.solver.task import Iterate

_MAX_RELAXED = 8  # steps for which the watchdog lets the energy stay above its lowest
_MAX_HALVINGS = 10
_ARMIJO = 1e-4  # the share of the predicted decrease that a step must gain


@dataclass(frozen=True)
class Trial:
    """A step and where it leads.

    Attributes:
        step: To subtract from the state, before clipping.
        x: The state that it leads to.
        force: F(x).
        rise: Of the energy.
        slope: What the residual alone predicts for the rise.
        noise: What rounding may contribute to it.
        bent: Whether a bound or a steep law cut the step short at some node.
    """

    step: np.ndarray
    x: np.ndarray
    force: np.ndarray
    rise: float
    slope: float
    noise: float
    bent: bool

    @property
    def descends(self) -> bool:
        """Armijo's condition."""
        return self.rise <= _ARMIJO * min(self.slope, 0) + self.noise


class LineSearch:
    """Searches along steps from one state. The methods are collective, and give None if a search fails.

    The energy's rise is the work ∫ F·dx along the step plus Σ w Δj, so F needs no potential.

    Args:
        operator: F.
        pieces: The state, on the pieces that it may not leave.
        convex: Whether the steps were computed without the laws' falling slopes.
    """

    def __init__(self, operator: Operator, pieces: Pieces, convex: bool = False) -> None:
        self.operator = operator
        self.pieces = pieces
        self.convex = convex
        self.comm = operator.fields.comm

    def to(self, x: np.ndarray, step: np.ndarray, bent: bool = False) -> Trial:
        """The trial that ends at x. `step` and `bent` are only recorded in it."""
        pieces = self.pieces
        move = x - pieces.x
        force = self.operator.residual(x)
        rise = self._mean_force(move, force) @ move + pieces.constraints.work(pieces.x, x)
        local = [rise, pieces.residual @ move, self._noise(x, force), bent]
        rise, slope, noise, bends = total(self.comm, local)
        return Trial(step, x, force, rise if np.isfinite(rise) else np.inf, slope, noise, bends > 0)

    def _mean_force(self, move: np.ndarray, force: np.ndarray) -> np.ndarray:
        """That of F along a move that ends at this force, by Simpson's rule."""
        pieces = self.pieces
        mean = (pieces.force + force) / 2
        if isinstance(self.operator, AffineOperator):
            return mean
        middle = self.operator.residual(pieces.x + move / 2)
        if self.operator.saturates:
            first, second = total(self.comm, [(middle - pieces.force) @ move, (force - middle) @ move])
            # If F does all its growing early, Simpson's rule may take a rise for a fall, and the steps go
            # round in a circle. The right-rectangle rule errs on the safe side.
            if first > 3 * second:
                return (middle + force) / 2
        return (mean + 2 * middle) / 3

    def _noise(self, x: np.ndarray, force: np.ndarray) -> float:
        """This rank's share of the work that the forces' rounding can do on the way to x."""
        pieces = self.pieces
        distance = np.abs(x - pieces.x)
        sizes = np.maximum(self.operator.fields.sizes(pieces.x), self.operator.hidden_sizes(pieces.stiffness))
        size = self.operator.fields.at_rows(sizes)
        rounded = size * pieces.stiffness
        result = 0.0
        if self.operator.ill_conditioned:  # its rounding is in balance within each cell, and does little work
            result = (size + distance) @ (np.abs(force - pieces.force) + EPS * rounded)
            rounded = np.abs(pieces.force)
        origin = self.operator.origin
        if self.operator.saturates and origin is not None:  # its fluxes are those of the whole state
            fields = self.operator.fields
            rounded = rounded + fields.at_rows(fields.sizes(origin)) * pieces.stiffness
        result += (rounded + np.abs(pieces.law_force)) @ distance
        return 16 * EPS * result + pieces.work_rounding(x)

    def trial(self, step: np.ndarray) -> Trial:
        """Subtract the step, bent to the laws and projected onto the pieces."""
        pieces = self.pieces
        step, bent = pieces.advance(step, self.convex)
        return self.to(np.clip(pieces.x - step, pieces.low, pieces.high), step, bent)

    def with_finite_jacobian(self, trial: Trial | None) -> Trial | None:
        """The trial, or a shorter one if the Jacobian is undefined there.

        Its quadrature points may not be those of F, so a cell can be turned over at them alone.
        """
        if isinstance(self.operator, AffineOperator):
            return trial
        for _ in range(_MAX_HALVINGS):
            if trial is None or size_of(self.comm, self.operator.stiffness(trial.x)) < np.inf:
                return trial
            trial = self.trial(trial.step / 2)
        return None

    def slide(self, step: np.ndarray) -> Trial:
        """Accept a slide along free motions, which has had a search of its own."""
        pieces = self.pieces
        clipped = np.clip(pieces.x - step, pieces.low, pieces.high)
        x = pieces.projected(clipped)
        trial = self.to(x, np.where(x == clipped, step, pieces.x - x))
        return replace(trial, rise=min(trial.rise, 0.0))

    def on_energy(self, step: np.ndarray, jacobian: Matrix, relaxed: bool) -> Trial | None:
        """A step that lowers the energy, by backtracking with quadratic interpolation.

        Args:
            step: Newton's, a direction of descent.
            jacobian: That of F at the state.
            relaxed: Accept a whole step that raises the energy only by being clipped. That leaves a kink
                which the next step removes, whereas shorter steps would bring the nodes to their bounds a few
                at a time.
        """
        trial = self.trial(step)
        if trial.descends:
            return trial if trial.bent else self._lengthened(step, trial)
        if relaxed and trial.bent and trial.rise < np.inf and self._as_predicted(trial, jacobian):
            return trial
        contact = smallest(self.comm, self.pieces.step_to_contact(-step)) * (1 + 1e-9)
        length = 1.0
        for _ in range(100):
            vertex = -trial.slope / (2 * (trial.rise - trial.slope)) if trial.slope < 0 else 0.25
            shorter = length * float(np.clip(vertex, 0.1, 0.5))
            rejected = None if trial.bent else length
            length = contact if shorter < contact < length else shorter
            trial = self.trial(length * step)
            if not differ(self.comm, trial.x, self.pieces.x):
                break
            if trial.descends:
                return trial if rejected is None else self._zoomed(step, trial, length, rejected)
        return None

    def _zoomed(self, step: np.ndarray, trial: Trial, short: float, long: float) -> Trial:
        """Bisect until the energy no longer falls steeply: Wolfe's second condition.

        Before a kink into a stiff piece, shortening alone would creep up to it and never get past.
        """
        initial_descent = dot(self.comm, self.pieces.residual, step)
        for _ in range(60):
            descent = dot(self.comm, trial.force + self.pieces.force_at(trial.x), step)
            if not descent > initial_descent / 2:
                break
            middle = self.trial((short + long) / 2 * step)
            if middle.descends and middle.rise <= trial.rise + middle.noise:
                trial = middle
                short = (short + long) / 2
            else:
                long = (short + long) / 2
        return trial

    def on_model(self, step: np.ndarray) -> Trial | None:
        """For a step that no energy can judge: the longest that keeps to Newton's linear model of F."""
        pieces = self.pieces
        jacobian = self.operator.jacobian(pieces.x)
        weights = ~pieces.resting() / pieces.stiffness
        allowed = dot(self.comm, pieces.residual, weights * pieces.residual) / 2
        for length in 0.5 ** np.arange(20):
            trial = self.trial(length * step)
            if isinstance(self.operator, AffineOperator):
                return replace(trial, rise=0.0)
            miss = trial.force - pieces.force - times(jacobian, trial.x - pieces.x)
            if dot(self.comm, miss, weights * miss) <= length**2 * allowed:
                return replace(trial, rise=0.0)
        return None

    def on_norm(self, step: np.ndarray) -> Trial | None:
        """Armijo's rule on the norm of a residual that is continuous."""
        pieces = self.pieces
        weights = ~pieces.resting() / pieces.stiffness
        square = dot(self.comm, pieces.residual, weights * pieces.residual)
        for length in 0.5 ** np.arange(40):
            trial = self.trial(length * step)
            residual = trial.force + pieces.force_at(trial.x)
            if dot(self.comm, residual, weights * residual) <= (1 - _ARMIJO * length) * square:
                return replace(trial, rise=0.0)
        return None

    def _as_predicted(self, trial: Trial, jacobian: Matrix) -> bool:
        """Whether the curvature along the step is not far above the Jacobian's."""
        if isinstance(self.operator, AffineOperator):
            return True
        move = trial.x - self.pieces.x
        actual = dot(self.comm, trial.force - self.pieces.force, move)
        return actual < 4 * dot(self.comm, times(jacobian, move), move)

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


class Watchdog:
    """Lets the energy rise for a few steps, and keeps the lowest state to go back to. Collective.

    Args:
        operator: F.
        start: The first state.

    Attributes:
        lowest: The state of the least energy so far.
        relaxed: The steps since that state.
        gained: Whether the last step lowered the energy below it by more than rounding.
    """

    def __init__(self, operator: Operator, start: Iterate) -> None:
        self.operator = operator
        self.lowest = start
        self.relaxed = 0
        self.gained = False
        self._height = 0.0  # of the last state's energy, above the lowest

    @property
    def exhausted(self) -> bool:
        """Whether it is time to go back."""
        return self.relaxed > _MAX_RELAXED

    def record(self, trial: Trial, reached: Iterate) -> None:
        """Take note of a step, and of the state that it has `reached`."""
        self._height += trial.rise - trial.noise
        if self.relaxed and isinstance(self.operator, AffineOperator):
            # Straight from the lowest state, so that no quadrature error of the detour counts.
            low = self.lowest.pieces
            work = (low.force + trial.force) @ (trial.x - low.x) / 2 + low.constraints.work(low.x, trial.x)
            self._height = float(total(self.operator.fields.comm, work)) - trial.noise
        self.gained = self._height < -100 * trial.noise
        # A detour that only comes back to where it began would go round for ever.
        if self._height > (-2 * trial.noise if self.relaxed else 0):
            self.relaxed += 1
        else:
            self.lowest = reached
            self.relaxed = 0
            self._height = 0.0
