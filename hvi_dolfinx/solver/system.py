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
        motions: Those that the system leaves free. It is solved in their complement.
        product: The precise product, if the matrix is too ill-conditioned to stand for it.
    """

    comm: MPI.Comm
    matrix: Matrix
    curvature: Curvature
    stiffness: np.ndarray
    free: np.ndarray
    motions: list[Motions] = field(default_factory=list)
    product: Product | None = None

    def times(self, y: np.ndarray) -> np.ndarray:
        """In all the rows."""
        smooth = times(self.matrix, y) if self.product is None else self.product(y)
        return smooth + self.curvature.times(y)

    def balanced(self, rhs: np.ndarray) -> np.ndarray:
        """The part of a right-hand side that has a solution."""
        rhs = np.where(self.free, rhs, 0)
        for each in self.motions:
            rhs -= self.stiffness * each.drift(rhs, self.stiffness)
        return rhs

    @cached_property
    def unpinned(self) -> np.ndarray:
        """The free unknowns, less one for each free motion."""
        result = self.free.copy()
        for each in self.motions:
            result[each.pins(self.stiffness)] = False
        return result

    def solve(
        self, linear: LinearSolver, rhs: np.ndarray, accuracy: float, definite: bool = False
    ) -> np.ndarray | None:
        """None if the system is singular, or not `definite` when that is asked."""
        free = self.unpinned
        rhs = self.balanced(rhs) * free
        if self.product is None:
            y = linear.solve(self.matrix, self.curvature, self.stiffness, free, rhs, accuracy, definite)
        else:
            # The shift outweighs the matrix's rounding, so that the preconditioner at least is definite.
            curvature = self.curvature.plus(16 * EPS * self.stiffness)
            inner = partial(linear.solve, self.matrix, curvature, self.stiffness, free)
            y = gmres(self.comm, lambda v: self.times(v) * free, lambda r: inner(r, 1e-12, definite), rhs)
        for each in self.motions:
            y = None if y is None else each.without(y, self.stiffness)
        return y


def precise_product(operator: Operator, x: np.ndarray) -> Product | None:
    """What a `ReducedSystem` of this operator at x takes as its `product`."""
    return partial(operator.precise_product, x) if operator.ill_conditioned else None
