"""The scaled residual: how far a state is from the graph of the true law, as a number free of units.

    residual = maxᵢ |rᵢ| / (dᵢ sᵢ)

A row's excess force rᵢ, divided by its stiffness dᵢ, is a distance in units of its unknown. It is set against
the distance sᵢ that the forces of the problem amount to, field by field. This is the first test of a
certified answer; `accuracy` turns it into a bound on the error.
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
    """Measures the states of one solve. Collective.

    Args:
        operator: F.
        start: The state that the solve begins at. No field counts as smaller than a share of its size there.
    """

    def __init__(self, operator: Operator, start: np.ndarray) -> None:
        self.operator = operator
        self.fields = operator.fields
        self._least_sizes = 1e-6 * np.maximum(self.fields.sizes(start), operator.inherited)
        self._load_distances = np.zeros(self.fields.count)
        if isinstance(operator, AffineOperator):
            self._load_distances = self.fields.sizes(operator.load / operator.stiffness(start))

    def sizes(self, x: np.ndarray, stiffness: np.ndarray) -> np.ndarray:
        """max |x| of each field, with what the others and the noise add. Rounding is in proportion to it."""
        return np.maximum(self._own_sizes(x, stiffness), self._least_sizes)

    def _own_sizes(self, x: np.ndarray, stiffness: np.ndarray) -> np.ndarray:
        sizes = np.maximum(self.fields.sizes(x), self.operator.hidden_sizes(stiffness))
        if self.fields.count == 1:
            return sizes
        return np.maximum(sizes, self.fields.coupling(self.operator.jacobian(x), stiffness, sizes))

    def scale(self, force: np.ndarray, stiffness: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        """The distance sᵢ that each row is measured against; one number if all rows share it.

        Args:
            force: The reactions and multipliers.
            stiffness: The dᵢ.
            sizes: Those of the fields, from `sizes`.
        """
        operator = self.operator
        distances = force / stiffness
        largest = np.maximum(self._load_distances, self.fields.sizes(distances))
        # A correction is mostly rounding, so it has no forces to speak of.
        least = sizes if operator.is_correction else 1e-3 * sizes
        scale = self.fields.at_rows(np.clip(largest, least, sizes))
        if not (largest <= sizes).all():
            # A force beyond the size of the field, as on a hard obstacle, excuses only its own row.
            loads = operator.load / stiffness if isinstance(operator, AffineOperator) else 0
            scale = np.maximum(scale, np.maximum(np.abs(distances), np.abs(loads)))
        return np.maximum(scale, 1e-300)

    def measure(self, pieces: Pieces) -> Residuals:
        """The scaled residuals of a state on its pieces."""
        own_sizes = self._own_sizes(pieces.x, pieces.stiffness)
        sizes = np.maximum(own_sizes, self._least_sizes)
        force = pieces.force
        if pieces.constraints.laws:
            force = np.maximum(np.abs(force), np.abs(pieces.law_force))
        scale = self.scale(force, pieces.stiffness, sizes)
        unit_force = np.maximum(scale * pieces.stiffness, 1e-300)
        true = (np.abs(pieces.excess) - pieces.rounding) / unit_force
        on_pieces = (np.abs(pieces.held_excess) - pieces.rounding) / unit_force
        crossing = true[(true > on_pieces) & ~pieces.on_barrier]
        local = [
            true.max(initial=0) if np.isfinite(pieces.stiffness).all() else np.inf,
            on_pieces.max(initial=0),
            crossing.max(initial=0),
            EPS * np.max(self.fields.at_rows(sizes) / scale, initial=1),
            EPS * np.max(self.fields.at_rows(own_sizes) / scale, initial=0),
        ]
        return Residuals(*maxima(self.fields.comm, local).tolist())
