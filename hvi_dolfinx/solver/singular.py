"""The method of multipliers, for an operator with a flux of infinite slope.

Such a flux is an unknown beside x. Each round solves a smooth inclusion for a correction to x, in which the
flux is tied to that of the last round, and the tie gets weaker from round to round. The pair that is returned
has passed two tests that know nothing of the tie: the flux balances the loads and the laws, and it lies on
its true graph.
"""

from dataclasses import replace

import numpy as np

from hvi_dolfinx.solver.algebra import EPS, size_of
from hvi_dolfinx.solver.certificate import Certificate
from hvi_dolfinx.solver.choice import TRUSTED_ASSEMBLED, TRUSTED_PRECISE
from hvi_dolfinx.solver.derived_operators import agreed_operator
from hvi_dolfinx.solver.failures import raise_deferred
from hvi_dolfinx.solver.operators import Relaxation
from hvi_dolfinx.solver.paths import Paths
from hvi_dolfinx.solver.reasons import ConvergedReason, Outcome
from hvi_dolfinx.solver.refinement import Spread
from hvi_dolfinx.solver.shifted import corrected, shifted
from hvi_dolfinx.solver.slip import pieces_at

_FIRST_SOFTNESS = 1e-2
_LEAST_SOFTNESS = 1e-13  # beyond this, the matrix would hold nothing of its soft part
_MOST_STIFFENING = 100.0  # from one round to the next
_FIRST_ACCURACY = 1e-4  # the scaled residual of a correction, against its own size
_LEAST_TOLERANCE = 1e-12  # a round that is asked for more would chase its own rounding
_LARGEST_SIZE = 1e130
_LEAST_INHERITED = 1e-120
_MAX_ROUNDS = 60
_MAX_IDLE_ROUNDS = 5  # that come no nearer to a certificate
_HOPELESS = (ConvergedReason.NOT_FINITE, ConvergedReason.NOT_HELD, ConvergedReason.LOOSE)


class MultiplierMethod:
    """One solve of an inclusion whose operator has a `Relaxation`. Collective.

    Args:
        paths: Solves each round.
        relaxation: That of the operator.
        spread: Holds the inclusion, and measures its errors.
        tolerance: The scaled residual to reach, in the balance and from the flux's graph.
        aim: The error, over the spread, that is small enough.
    """

    def __init__(
        self, paths: Paths, relaxation: Relaxation, spread: Spread, tolerance: float, aim: float
    ) -> None:
        self.paths = paths
        self.relaxation = relaxation
        self.spread = spread
        self.operator = spread.operator
        self.constraints = spread.constraints
        self.tolerance = tolerance
        self.aim = aim
        self._reachable = max(tolerance, _LEAST_TOLERANCE)
        self._softness = _FIRST_SOFTNESS
        self._accuracy = _FIRST_ACCURACY
        self._ill_conditioned = False
        self._may_be_last = False
        # The state 0 has no scale. At the start any will do: the next round has that of the result.
        self._size_of_zero = 1.0

    def solve(self, x: np.ndarray) -> tuple[Outcome, float]:
        """The outcome from this start, and its error over its spread, which may be above the aim."""
        x = self.constraints.projected(x)
        if np.any(self.operator.inherited):  # a run may be resumed from a state that has died out
            self.operator.inherited = np.maximum(self.operator.inherited, _LEAST_INHERITED)
        step_limit = self.paths.user.step_limit
        steps = 0
        idle_rounds = 0
        least = np.full(2, np.inf)  # the residual and the absolute error
        for _ in range(_MAX_ROUNDS):
            size = self._size(x)
            correction = self._correction(x, size)
            steps += correction.steps
            if correction.reason in _HOPELESS:
                return replace(correction, steps=steps), np.inf
            gap, gap_error = self.relaxation.accept(correction.x)
            outcome = replace(self._corrected(x, correction, gap, gap_error), steps=steps)
            assert outcome.error is not None
            x = outcome.x
            self._size_of_zero = EPS * size or self._size_of_zero  # if the correction has cancelled x
            if not self._in_range(x):
                return replace(outcome, reason=ConvergedReason.OUT_OF_RANGE, error=None), np.inf
            if step_limit is not None and steps > step_limit:
                return replace(outcome, reason=ConvergedReason.STEP_LIMIT), np.inf
            examined = correction.error is not None and correction.condition <= self._trusted_condition
            error = self.spread.relative(x, outcome.error, self.aim)
            if examined and outcome.converged and error <= self.aim:
                return outcome, error
            if self._softness == _FIRST_SOFTNESS and not size / 10 <= self._size(x) <= 10 * size:
                continue  # the tie was made for another scale

            reached = np.array([outcome.certificate, outcome.error.max()])
            idle_rounds = 0 if (reached < least / 2).any() else idle_rounds + 1
            least = np.minimum(least, reached)
            if idle_rounds >= _MAX_IDLE_ROUNDS:
                break
            self._ill_conditioned |= correction.condition > TRUSTED_ASSEMBLED or idle_rounds > 1
            if outcome.reason is ConvergedReason.ROUNDING:  # only the balance falls short
                self._accuracy = max(1e-3 * self._accuracy, self._reachable)
            if correction.reason is not ConvergedReason.STEP_LIMIT:
                self._stiffen(x, gap, gap_error)
        if not examined or outcome.error is None:
            return outcome, np.inf
        return outcome, self.spread.relative(x, outcome.error, self.aim, final=True)

    def _size(self, x: np.ndarray) -> float:
        """max |x|, but no less than a share of the states before it."""
        return max(size_of(self.paths.comm, x), 1e-6 * np.max(self.operator.inherited))

    def _in_range(self, x: np.ndarray) -> bool:
        """Whether the squares of x and of its rounding are still numbers."""
        size = self._size(x)
        return size == 0 or 1 / _LARGEST_SIZE <= size <= _LARGEST_SIZE

    def _stiffen(self, x: np.ndarray, gap: float, gap_error: float) -> None:
        """Choose the next softness. Where the state is flat, the gap is in proportion to it."""
        relative_error = self.spread.relative(x, np.array([gap_error]), self.aim)
        excess = max(gap / self.tolerance, 2 * relative_error / self.aim)
        if excess > 1:
            self._softness = max(self._softness / min(3 * excess, _MOST_STIFFENING), _LEAST_SOFTNESS)
        self._may_be_last = excess < _MOST_STIFFENING

    @property
    def _trusted_condition(self) -> float:
        return TRUSTED_PRECISE if self._ill_conditioned else TRUSTED_ASSEMBLED

    def _correction(self, x: np.ndarray, size: float) -> Outcome:
        """Solve one round. If it may be the last, find a local minimiser and a bound on its error."""
        relaxed = self.relaxation.around(x, self._softness, size or self._size_of_zero)
        relaxed.origin = x
        relaxed.saturates = True
        relaxed.ill_conditioned = self._ill_conditioned
        # A correction is measured against at least 10⁻⁶ of this. So it is asked for no smaller residual than
        # 10⁻⁴ tolerance · size, a tenth of the least that the certificate can ask for.
        relaxed.inherited = 1e2 * self._reachable * size / self._accuracy
        constraints = shifted(self.constraints, x)
        aim = self.aim if self._may_be_last else None
        correction = self.paths.solve(agreed_operator(relaxed), constraints, 0 * x, self._accuracy, aim)
        raise_deferred(self.paths.comm)
        return correction

    def _corrected(self, x: np.ndarray, correction: Outcome, gap: float, gap_error: float) -> Outcome:
        """The outcome at x + δ, whose flux is `gap` from its graph. The forces are those of the exact sum."""
        operator = self.operator
        x = corrected(self.constraints, x, correction.x)
        with np.errstate(all="ignore"):
            pieces = pieces_at(self.constraints, x, correction.force, operator.stiffness(x))
            imbalance = Certificate(operator, x).measure(pieces).certificate
        # The size of a correction is the error before it, and is taken for the error after it too.
        error = operator.fields.sizes(correction.x) + gap_error
        if correction.error is not None:
            error += correction.error
        error = np.maximum(error, EPS / 2 * operator.fields.sizes(x))
        outcome = replace(correction, x=x, certificate=max(imbalance, gap), error=error)
        if outcome.certificate <= self.tolerance:
            return replace(outcome, reason=ConvergedReason.CONVERGED)
        if not correction.converged:
            return outcome
        if gap > self.tolerance:
            return replace(outcome, reason=ConvergedReason.OFF_GRAPH)
        return replace(outcome, reason=ConvergedReason.ROUNDING)
