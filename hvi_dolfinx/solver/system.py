"""The reduced linear system: the Jacobian and the laws' curvature, on the unknowns that are free to move."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, partial

from mpi4py import MPI

import numpy as np

from hvi_dolfinx.solver.algebra import EPS, Matrix, times
from hvi_dolfinx.solver.curvature import Curvature
from hvi_dolfinx.solver.floating import Motions
from hvi_dolfinx.solver.krylov import gmres
from hvi_dolfinx.solver.linear import LinearSolver
from hvi_dolfinx.solver.operators import Operator

type Product = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class ReducedSystem:
    """(matrix + curvature) y = rhs on the `free` unknowns, and y = 0 on the others. Collective.

    Attributes:
        comm: The unknowns' communicator.
        matrix, curvature: The Jacobian of F, and that of the laws.
        stiffness: A positive force per unit of each unknown.
        free: The inactive set.
        motions: The system's null space. It is solved in their complement.
        product: The precise product, if the matrix is too ill-conditioned to stand for it.
    """

    comm: MPI.Comm
    matrix: Matrix
    curvature: Curvature
    stiffness: np.ndarray
    free: np.ndarray
    motions: list[Motions] = field(default_factory=list)
    product: Product | None = None

    @property
    def nullity(self) -> int:
        """The number of free motions."""
        return sum(motions.count for motions in self.motions)

    @cached_property
    def unpinned(self) -> np.ndarray:
        """The free unknowns, less one for each free motion. On these the system is regular."""
        result = self.free.copy()
        for motions in self.motions:
            result[motions.pins(self.stiffness)] = False
        return result

    def times(self, y: np.ndarray) -> np.ndarray:
        """(matrix + curvature) y, in the held rows too."""
        smooth = times(self.matrix, y) if self.product is None else self.product(y)
        return smooth + self.curvature.times(y)

    def balanced(self, rhs: np.ndarray) -> np.ndarray:
        """The part of a right-hand side that has a solution."""
        rhs = np.where(self.free, rhs, 0)
        for motions in self.motions:
            rhs -= self.stiffness * motions.drift(rhs, self.stiffness)
        return rhs

    def solve(
        self, linear: LinearSolver, rhs: np.ndarray, accuracy: float, definite: bool = False
    ) -> np.ndarray | None:
        """y for the `balanced` part of rhs, by `linear`. The rest is as in `LinearSolver.solve`."""
        free = self.unpinned
        rhs = self.balanced(rhs) * free
        if self.product is None:
            y = linear.solve(self.matrix, self.curvature, self.stiffness, free, rhs, accuracy, definite)
        else:
            y = self._solve_precisely(linear, rhs, definite)
        if y is None:
            return None
        for motions in self.motions:
            y = motions.removed_from(y, self.stiffness)
        return y

    def _solve_precisely(self, linear: LinearSolver, rhs: np.ndarray, definite: bool) -> np.ndarray | None:
        """By GMRES on the precise product, which the assembled matrix preconditions."""
        free = self.unpinned
        # The shift outweighs the matrix's rounding, so that the preconditioner at least is definite.
        shifted = self.curvature.plus(16 * EPS * self.stiffness)

        def precondition(residual: np.ndarray) -> np.ndarray | None:
            return linear.solve(self.matrix, shifted, self.stiffness, free, residual, 1e-12, definite)

        return gmres(self.comm, lambda y: self.times(y) * free, precondition, rhs)


def precise_product(operator: Operator, x: np.ndarray) -> Product | None:
    """What a `ReducedSystem` of this operator at x takes as its `product`."""
    return partial(operator.precise_product, x) if operator.ill_conditioned else None
