"""Iterative refinement of an inclusion, and the error's measure: the spread of the solution."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from hvi_dolfinx.solver.algebra import EPS
from hvi_dolfinx.solver.certificate import Certificate
from hvi_dolfinx.solver.choice import TRUSTED_PRECISE
from hvi_dolfinx.solver.constraints import Constraints
from hvi_dolfinx.solver.operators import AffineOperator, Operator
from hvi_dolfinx.solver.reasons import ConvergedReason, Outcome
from hvi_dolfinx.solver.shifted import corrected, shifted
from hvi_dolfinx.solver.slip import pieces_at

_ROUNDS = 60
_PATIENCE = 4  # rounds that bring no smaller error
_USABLE = (ConvergedReason.CONVERGED, ConvergedReason.ROUNDING, ConvergedReason.STALLED)

type CorrectionSolver = Callable[[AffineOperator, Constraints, float], Outcome]  # to a tolerance


class Spread:
    """What an error is set against: each field's greatest value less its least.

    Collective.
    """

    def __init__(self, operator: Operator, constraints: Constraints) -> None:
        self.operator = operator
        self.constraints = constraints

    def relative(self, x: np.ndarray, error: np.ndarray, aim: float, final: bool = False) -> float:
        """The largest error of a field over its spread. The exceptions are looked into only above `aim`.

        A tiny spread that the error hides counts as none only if the error is `final`: refinement may show
        that the spread is real.
        """
        operator = self.operator
        fields = operator.fields
        least, greatest = fields.ranges(x)
        spread = greatest - least
        if (error > aim * spread).any():
            sizes = np.maximum(-least, greatest)
            hidden = np.minimum(10 * error, 1e-12 * sizes) if final else 0
            constant = spread <= np.maximum(16 * EPS * sizes, hidden)
            spread = np.where(constant, sizes, spread)
            # A time step inherits the rounding of its start, however little it changes or varies.
            spread = np.maximum(spread, 1e-8 * operator.inherited)
            # Forces that cancel leave a field that is nothing but their rounding.
            stiffness = operator.stiffness(x)
            coupled = fields.coupling(operator.jacobian(x), stiffness, sizes)
            spread = np.where(spread <= 1e-6 * coupled, coupled, spread)
            inside = (self.constraints.lower < x) & (x < self.constraints.upper)
            loads = fields.sizes(operator.gross_load(x) * (inside | (spread.max() == 0)) / stiffness)
            spread = np.where(sizes <= 1e-6 * loads, np.maximum(spread, loads), spread)
        return float(np.where(error > 0, error / np.maximum(spread, 1e-300), 0).max())


def refined(
    solve: CorrectionSolver, spread: Spread, outcome: Outcome, tolerance: float, aim: float
) -> tuple[Outcome, float]:
    """Correct the state until its error meets the aim or falls no further. Returns both. Collective.

    A correction δ solves 0 ∈ F(x) + F'(x) δ + ∂j(x + δ) + N(x + δ), with F(x) taken precisely. Its size is
    the error of x, and is taken for that of x + δ too. The forces are those of the exact sum, before it is
    rounded.
    """
    operator = spread.operator
    constraints = spread.constraints
    best = outcome
    least = np.inf
    sharpest = None  # the last converged state whose error fell
    patience = _PATIENCE
    smallest = np.full(operator.fields.count, np.inf)  # of the errors, before they are set against the spread
    accuracy = 10.0 if outcome.converged else 1e-6
    previous = np.full(operator.fields.count, 1e-300)  # the size of the last correction
    for _ in range(_ROUNDS):
        x = outcome.x
        # The error is examined whatever the accuracy, so a rough correction is tried first.
        accuracy = max(accuracy * 1e-4, min(1e-3 / max(outcome.condition, 1), 1e-3), 2e-14)
        correction = solve(operator.around(x), shifted(constraints, x), accuracy)
        steps = outcome.steps + correction.steps
        if correction.reason not in _USABLE or correction.error is None:
            if least == np.inf:
                best = replace(best, reason=correction.reason, detail=correction.detail)
            break
        operator.note_step(x, correction.x)
        x = corrected(constraints, x, correction.x)
        with np.errstate(all="ignore"):
            pieces = pieces_at(constraints, x, correction.force, operator.stiffness(x))
            certificate = Certificate(operator, x).measure(pieces).certificate
        fields = operator.fields
        change = fields.sizes(correction.x)
        # Where F degenerates, corrections shrink by a fixed rate, and the error is the sum of those to come.
        rate = 0 if isinstance(operator, AffineOperator) else np.minimum(change / previous, 0.9)
        previous = np.maximum(change, 1e-300)
        error = np.maximum(change / (1 - rate) + correction.error, EPS / 2 * fields.sizes(x))
        reason = ConvergedReason.CONVERGED
        if certificate > tolerance:
            reason = ConvergedReason.ROUNDING if correction.converged else correction.reason
        outcome = replace(correction, x=x, certificate=certificate, steps=steps, reason=reason, error=error)
        trusted = correction.condition <= TRUSTED_PRECISE
        relative = spread.relative(x, error, aim) if trusted else np.inf
        if not (error < 0.95 * smallest).any():
            patience -= 1
        elif trusted and outcome.converged:
            sharpest = outcome
        smallest = np.minimum(smallest, error)
        if (not outcome.converged, relative) <= (not best.converged or least == np.inf, least):
            best = outcome
            least = relative
        if not patience or (best.converged and least <= aim):
            break
    if least > aim and sharpest is not None and sharpest.error is not None:
        relative = spread.relative(sharpest.x, sharpest.error, aim, final=True)
        if relative < least:
            best = sharpest
            least = relative
    return replace(best, steps=steps), least
