"""The scaled residual: how far a state is from the graph of the true law, as a number free of units.

A row's excess force, divided by its stiffness, is a distance in units of its unknown. It is set against the
distances that the forces of the problem amount to, field by field. This is the first test of a certified
answer; `accuracy` turns it into a bound on the error.
"""

from dataclasses import dataclass

import numpy as np

from hvi_dolfinx.parallel import maxima
from hvi_dolfinx.solver.algebra import EPS
from hvi_dolfinx.solver.operators import AffineOperator, Operator
from hvi_dolfinx.solver.pieces import Pieces


@dataclass(frozen=True)
class Residuals:
    """The largest scaled excess of any row.

    Attributes:
        certificate: Against the true law and the bounds.
        on_pieces: If the ends of the present pieces were bounds.
        crossing: Of the nodes that press to cross a break that is no barrier.
        rounding: What rounding alone may leave.
        own_rounding: The same for the state's own size, which after a decay is far below the inherited one.
    """

    certificate: float
    on_pieces: float
    crossing: float
    rounding: float
    own_rounding: float


class Certificate:
    """Measures the states of one solve, which begins at `start`. Collective."""

    def __init__(self, operator: Operator, start: np.ndarray) -> None:
        self.operator = operator
        self.fields = operator.fields
        self._least_sizes = 1e-6 * np.maximum(self.fields.sizes(start), operator.inherited)
        self._loads = np.zeros(self.fields.count)
        if isinstance(operator, AffineOperator):
            self._loads = self.fields.sizes(operator.load / operator.stiffness(start))

    def sizes(self, x: np.ndarray, stiffness: np.ndarray) -> np.ndarray:
        """Of each field, with what the others add to its rows. Rounding is in proportion to these."""
        return np.maximum(self._own_sizes(x, stiffness), self._least_sizes)

    def _own_sizes(self, x: np.ndarray, stiffness: np.ndarray) -> np.ndarray:
        sizes = self.fields.sizes(x)
        if self.fields.count == 1:
            return sizes
        return np.maximum(sizes, self.fields.coupling(self.operator.jacobian(x), stiffness, sizes))

    def scale(self, x: np.ndarray, force: np.ndarray, stiffness: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        """The distance that each row is measured against."""
        moves = force / stiffness
        forces = np.maximum(self._loads, self.fields.sizes(moves))
        # A correction is mostly rounding, so it has no forces to speak of.
        floor = 1e-3 * sizes if self.operator.origin is None else sizes
        scale = self.fields.at_rows(np.clip(forces, floor, sizes))
        if (forces <= sizes).all():
            return scale
        # A force beyond the size of the field, as on a hard obstacle, excuses only its own row.
        loads = self.operator.load / stiffness if isinstance(self.operator, AffineOperator) else 0
        return np.maximum(scale, np.maximum(np.abs(moves), np.abs(loads)))

    def measure(self, pieces: Pieces) -> Residuals:
        own_sizes = self._own_sizes(pieces.x, pieces.stiffness)
        sizes = np.maximum(own_sizes, self._least_sizes)
        forces = pieces.force
        if pieces.constraints.laws:
            forces = np.maximum(np.abs(forces), np.abs(pieces.law_force))
        scale = np.maximum(self.scale(pieces.x, forces, pieces.stiffness, sizes), 1e-300)
        unit = np.maximum(scale * pieces.stiffness, 1e-300)
        true = (np.abs(pieces.excess) - pieces.rounding) / unit
        held = (np.abs(pieces.held_excess) - pieces.rounding) / unit
        crossing = true[(true > held) & ~pieces.on_barrier]
        local = [each.max(initial=0) for each in (true, held, crossing)]
        local.append(EPS * np.max(self.fields.at_rows(sizes) / scale, initial=1))
        local.append(EPS * np.max(self.fields.at_rows(own_sizes) / scale, initial=0))
        return Residuals(*maxima(self.fields.comm, local).tolist())
