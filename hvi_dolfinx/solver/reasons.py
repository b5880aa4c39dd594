"""Why a solve ended, and what it found."""

from dataclasses import dataclass
from enum import Enum

import numpy as np


class ConvergedReason(Enum):
    """Why a solve ended. The value is what the user is told."""

    CONVERGED = "converged"
    STEP_LIMIT = "the limit on Newton steps was reached"
    NOT_FINITE = (
        "the residual is not finite, or its derivative is not: a law or a coefficient is undefined at this "
        "state, or a cell is turned over"
    )
    NOT_HELD = "nothing holds {}: the load drives that motion, and no prescribed value, bound or law stops it"
    LOOSE = "nothing holds {}: that piece has no prescribed value, bound or law. Is the geometry fused?"
    LINEAR_SOLVER = "the linear solver failed ({})"
    STALLED = (
        "Newton's method stalled. A jump inside a piece does that: make it one of the breaks. "
        "So does a problem with no solution"
    )
    ROUNDING = "rounding errors allow no smaller certificate; raise the tolerance"
    OFF_GRAPH = "the flux could not be brought close enough to its law; raise the tolerance, or the exponent"
    OUT_OF_RANGE = (
        "u leaves the range from 1e-130 to 1e130: it goes with the load to the power 1 / (p - 1). "
        "Choose other units, or raise the exponent"
    )
    ILL_CONDITIONED = (
        "the problem is singular, or too ill-conditioned for double precision: its condition number is {}. "
        "Lessen the contrast or the grading, or hold the part that is loose"
    )
    UNRESOLVED = "double precision cannot resolve the solution: {}"


@dataclass
class Outcome:
    """The end of a solve. After a failure, x is the lowest state that was found.

    Attributes:
        x: The owned unknowns.
        force: F(x).
        certificate: The scaled residual.
        steps: The Newton steps taken.
        reason: Why they ended.
        detail: Fills the gap in the reason's text.
        error: For each field, a bound on the distance from the solution; None until it is examined.
        condition: By how much the error may exceed a residual that is measured as a distance.
        stable: Whether x is a local minimiser of the energy; None if there is no energy.
    """

    x: np.ndarray
    force: np.ndarray
    certificate: float
    steps: int
    reason: ConvergedReason
    detail: str = ""
    error: np.ndarray | None = None
    condition: float = 0.0
    stable: bool | None = None

    @property
    def converged(self) -> bool:
        """Whether the scaled residual is within the tolerance. The error is judged apart."""
        return self.reason is ConvergedReason.CONVERGED

    @property
    def message(self) -> str:
        """The reason in words, with its detail."""
        return self.reason.value.format(self.detail)
