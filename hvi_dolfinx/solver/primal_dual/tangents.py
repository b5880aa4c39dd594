"""Linear models dλ = D dz of the laws on groups, and the matrices Bᵀ w D B that they add to a Jacobian."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc

from hvi_dolfinx.solver.algebra import first_number, from_rows
from hvi_dolfinx.solver.rows import GroupedRows, inner


@dataclass(frozen=True)
class Tangent:
    """A symmetric matrix D for each group, with one eigenvalue along a direction and another across it.

    Attributes:
        direction: A unit vector for each group. It may be zero where the two eigenvalues agree.
        along, across: The eigenvalues.
    """

    direction: np.ndarray
    along: np.ndarray
    across: np.ndarray

    def times(self, vectors: np.ndarray) -> np.ndarray:
        """D times a vector of each group."""
        parallel = inner(self.direction, vectors) * self.direction
        return self.across * (vectors - parallel) + self.along * parallel


class TangentAssembler:
    """Forms Bᵀ w D B for one D after another, always with the same pattern. Collective."""

    def __init__(self, rows: GroupedRows) -> None:
        self.rows = rows
        count = len(rows.weights)
        size = rows.size
        columns = first_number(rows.comm, size * count) + np.arange(count)[:, None] + count * np.arange(size)
        self._columns = np.tile(columns.ravel(), size).astype(PETSc.IntType)
        self._starts = (size * np.arange(size * count + 1)).astype(PETSc.IntType)
        shape = (size * count, rows.matrix.getSize()[0])
        pattern = sp.csr_array((np.ones(len(self._columns)), self._columns, self._starts), shape=shape)
        self._blocks = from_rows(rows.comm, pattern)
        self._product: PETSc.Mat | None = None

    def __call__(self, tangent: Tangent) -> PETSc.Mat:
        """The matrix for this D. The next call overwrites it."""
        weights = self.rows.weights
        direction = tangent.direction
        blocks = (weights * (tangent.along - tangent.across) * direction)[:, :, None] * direction.T
        for i in range(self.rows.size):
            blocks[i, :, i] += weights * tangent.across
        self._blocks.setValuesCSR(self._starts, self._columns, blocks.ravel())
        self._blocks.assemble()
        self._product = self._blocks.ptap(self.rows.matrix, result=self._product)
        return self._product
