"""The smooth part of the inclusion, and what the solver may know about the unknowns."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

from mpi4py import MPI

import numpy as np

from hvi_dolfinx.parallel import largest
from hvi_dolfinx.solver.algebra import Matrix, diagonal, times


@dataclass(frozen=True)
class Unknowns:
    """Hints that choose and speed up the path. They never change the answer."""

    comm: MPI.Comm
    size: int  # owned by this rank
    dim: int
    block: int = 1  # unknowns of one node, numbered together
    degree: int = 1
    # The motions that an operator may not resist, by name: constants, or those of a rigid body.
    motions: Callable[[], dict[str, np.ndarray]] = dict
    # For degree 1 on a tensor grid: its lines, the owned nodes, and the map from Cartesian components.
    lines: list[np.ndarray] | None = None
    points: np.ndarray | None = None
    frames: Matrix | None = None


class Operator(Protocol):
    """F and its derivative, on owned entries. The methods are collective."""

    def residual(self, x: np.ndarray) -> np.ndarray: ...

    def jacobian(self, x: np.ndarray) -> Matrix: ...

    def stiffness(self, x: np.ndarray) -> np.ndarray:
        """A positive force per unit of each unknown: the exchange rate between the two in a certificate."""
        ...


class AffineOperator:
    """F(x) = matrix · x - load. A matrix is never changed in place: a new one is a new object."""

    def __init__(
        self, comm: MPI.Comm, matrix: Matrix, load: np.ndarray, stiffness: np.ndarray | None = None
    ) -> None:
        self.comm, self.matrix, self.load = comm, matrix, load
        self._stiffness = stiffness

    def residual(self, x: np.ndarray) -> np.ndarray:
        result = times(self.matrix, x)
        result -= self.load
        return result

    def jacobian(self, x: np.ndarray) -> Matrix:
        return self.matrix

    def stiffness(self, x: np.ndarray) -> np.ndarray:
        return stiffness_of(self.comm, self.matrix) if self._stiffness is None else self._stiffness


def stiffness_of(comm: MPI.Comm, matrix: Matrix, floor: float = 0.0) -> np.ndarray:
    """The size of the diagonal, but at least `floor` times the largest; where it vanishes, the largest."""
    assert not isinstance(matrix, np.ndarray)
    if matrix.getAttr("stiffness") is None:
        size = np.abs(diagonal(matrix))
        top = largest(comm, size) or 1.0
        matrix.setAttr("stiffness", np.where(size > 1e-30 * top, np.maximum(size, floor * top), top))
    return matrix.getAttr("stiffness")
