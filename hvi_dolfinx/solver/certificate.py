"""How far a state is from solving the inclusion, as a number free of units.

A node's excess force, divided by its stiffness, is a distance in units of the unknown. The certificate is
the largest such distance over the largest that any force in the problem amounts to: a load, a reaction or
a multiplier. Measuring against the size of x instead would let a smooth error of order 1/h² through.
"""

from functools import cached_property

from mpi4py import MPI

import numpy as np

from hvi_dolfinx.parallel import largest
from hvi_dolfinx.solver.constraints import Constraints
from hvi_dolfinx.solver.operators import AffineOperator, Operator
from hvi_dolfinx.solver.pieces import Pieces


class Yardstick:
    """The scale of one solve. Collective."""

    def __init__(
        self, comm: MPI.Comm, operator: Operator, constraints: Constraints, start: np.ndarray
    ) -> None:
        self.comm, self.operator, self.constraints = comm, operator, constraints
        self.start, self.start_size, self.load = start.copy(), size_of(comm, start), 0.0
        if isinstance(operator, AffineOperator):
            self.load = size_of(comm, operator.load / operator.stiffness(start))

    def scale(self, x: np.ndarray, force: np.ndarray, stiffness: np.ndarray) -> float:
        forces = max(self.load, size_of(self.comm, force / stiffness))
        # Rounding leaves a residual in proportion to x, so x sets a floor; but a state that has run far
        # beyond all its data earns no such allowance.
        floor = 1e-3 * max(size_of(self.comm, x), 1e-6 * self.start_size)
        data = max(forces, self.start_size)
        if floor > 1e6 * data:
            data = max(data, size_of(self.comm, self._first_forces / stiffness))
        return max(forces, min(floor, 1e6 * data))

    @cached_property
    def _first_forces(self) -> np.ndarray:
        """These show the data where the solution leaves no reaction, as under a uniform load."""
        pull = self.constraints.force(self.start, self.start >= self.constraints.upper)
        return np.abs(self.operator.residual(self.start)) + np.abs(pull)


def size_of(comm: MPI.Comm, values: np.ndarray) -> float:
    return largest(comm, [values.max(initial=0), -values.min(initial=0)])


def distance(pieces: Pieces, held: bool = False) -> np.ndarray:
    """Each node's distance from the graph, in units of the unknown."""
    return (np.abs(pieces.held_excess if held else pieces.excess) - pieces.rounding()) / pieces.stiffness


def relative(gap: float, scale: float) -> float:
    return 0.0 if gap == 0 else gap / (scale or gap) if max(gap, scale) < np.inf else np.inf
