"""One Newton solve's problem and rules, and the states that it passes through."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from hvi_dolfinx.solver.certificate import Certificate, Residuals
from hvi_dolfinx.solver.constraints import Constraints
from hvi_dolfinx.solver.failures import raise_deferred
from hvi_dolfinx.solver.operators import AffineOperator, Operator
from hvi_dolfinx.solver.pieces import Hold, Pieces
from hvi_dolfinx.solver.slip import pieces_at


@dataclass(frozen=True)
class Task:
    """The inclusion 0 ∈ F(x) + Σ w ∂j(x) + N(x), and how Newton's method is to go about it.

    Attributes:
        operator: F.
        constraints: The laws and bounds.
        tolerance: The scaled residual to reach.
        limit: The Newton steps allowed.
        stage, width: For the monitor: the name of this part of the method, and the width of its ramps.
        nearest: Cross a barrier only once the problem on this side of it is solved. That keeps to the nearest
            minimiser.
        minimise: Take only steps of positive curvature, even if the operator is linear and indefinite.
        on_norm: Search on the residual's norm, not on the energy.
        settled: Tells from two successive states that an approximate solve has done enough.
    """

    operator: Operator
    constraints: Constraints
    tolerance: float
    limit: int
    stage: str = "exact"
    width: float = 0.0
    nearest: bool = True
    minimise: bool = False
    on_norm: bool = False
    settled: Callable[[np.ndarray, np.ndarray], bool] | None = None

    @property
    def affine(self) -> bool:
        """Whether F is."""
        return isinstance(self.operator, AffineOperator)


@dataclass(frozen=True)
class Iterate:
    """A state on its pieces, and how far it is from a solution."""

    pieces: Pieces
    residuals: Residuals


def evaluate(
    task: Task,
    certificate: Certificate,
    x: np.ndarray,
    force: np.ndarray,
    previous: Pieces | None = None,
    hold: Hold = Hold.NOTHING,
) -> Iterate:
    """The iterate at x, measured by `certificate`. The other arguments are those of `Pieces`. Collective."""
    pieces = pieces_at(task.constraints, x, force, task.operator.stiffness(x), previous, hold)
    residuals = certificate.measure(pieces)
    raise_deferred(task.operator.fields.comm)
    return Iterate(pieces, residuals)
