"""The smooth operator of one Newton step, in the correction δ to a state x."""

from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc

from hvi_dolfinx.solver.algebra import Matrix, preconditioner_of, set_preconditioner
from hvi_dolfinx.solver.operators import AffineOperator, Operator
from hvi_dolfinx.solver.primal_dual.tangents import Tangent
from hvi_dolfinx.solver.rows import GroupedRows


@dataclass(frozen=True)
class AddedStiffness:
    """K = Σ Bᵀ w D B + diag(springs), which a step adds to F'. The methods are collective.

    Attributes:
        rows, tangents, matrices: B and w, D, and Bᵀ w D B, of each term.
        springs: None if there are none.
    """

    rows: list[GroupedRows]
    tangents: list[Tangent]
    matrices: list[PETSc.Mat]
    springs: np.ndarray | None = None

    def times(self, step: np.ndarray) -> np.ndarray:
        """K δ, summed from the forces of the groups and so free of the matrices' rounding."""
        result = np.zeros(len(step)) if self.springs is None else self.springs * step
        for rows, tangent in zip(self.rows, self.tangents, strict=True):
            result += rows.force(tangent.times(rows.vectors(step)))
        return result

    def added_to(self, matrix: Matrix) -> PETSc.Mat:
        """matrix + K, as a new matrix unless K is zero. Its preconditioning matrix gains K too."""
        assert not isinstance(matrix, np.ndarray)
        if not self.matrices and self.springs is None:
            return matrix
        result = matrix.copy()
        for each in self.matrices:
            result.axpy(1, each, PETSc.Mat.Structure.UNKNOWN_NONZERO_PATTERN)
        if self.springs is not None:
            diagonal = result.createVecLeft()
            diagonal.array[:] = self.springs
            result.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
            result.setDiagonal(diagonal, PETSc.InsertMode.ADD_VALUES)
        preconditioner = preconditioner_of(matrix)
        if preconditioner is not None:
            set_preconditioner(result, self.added_to(preconditioner))
        return result


class LinearModel(AffineOperator):
    """δ ↦ force + (F'(x) + K) δ.

    Args:
        source: F.
        origin: x.
        added: K.
        matrix: F'(x) + K.
        force: F(x), plus the forces of the multipliers.
        gross: The size of the terms that `force` was summed from.
    """

    origin: np.ndarray

    def __init__(
        self,
        source: Operator,
        origin: np.ndarray,
        added: AddedStiffness,
        matrix: PETSc.Mat,
        force: np.ndarray,
        gross: np.ndarray,
    ) -> None:
        super().__init__(source.fields, matrix, -force)
        self.origin = origin
        self.ill_conditioned = source.ill_conditioned
        self._source = source
        self._added = added
        self._gross = gross
        self.noise = source.noise

    def precise_product(self, x: np.ndarray, direction: np.ndarray) -> np.ndarray:
        """(F' + K) times a direction."""
        return self._source.precise_product(self.origin, direction) + self._added.times(direction)

    def gross_load(self, x: np.ndarray) -> np.ndarray:
        """As given."""
        return self._gross


class NonlinearModel(Operator):
    """δ ↦ F(x + δ) + K δ + force, for a step that is too long for the tangent of F.

    Args:
        source: F.
        state: x.
        added: K.
        force: That of the multipliers.
    """

    def __init__(self, source: Operator, state: np.ndarray, added: AddedStiffness, force: np.ndarray) -> None:
        self.fields = source.fields
        self.inherited = 1e6 * source.fields.sizes(state)  # x + δ is rounded, so δ is measured against x
        self.noise = source.noise
        self._source = source
        self._state = state
        self._added = added
        self._force = force
        self._sum: tuple[Matrix, PETSc.Mat] | None = None

    def residual(self, x: np.ndarray) -> np.ndarray:
        """The model's value."""
        return self._source.residual(self._state + x) + self._added.times(x) + self._force

    def jacobian(self, x: np.ndarray) -> PETSc.Mat:
        """F' + K."""
        matrix = self._source.jacobian(self._state + x)
        if self._sum is None or self._sum[0] is not matrix:
            self._sum = matrix, self._added.added_to(matrix)
        return self._sum[1]

    def stiffness(self, x: np.ndarray) -> np.ndarray:
        """That of F, or of F' + K where that is more."""
        return np.maximum(self._source.stiffness(self._state + x), self.fields.stiffness(self.jacobian(x)))

    def note_step(self, x: np.ndarray, step: np.ndarray) -> None:
        """Tell F."""
        self._source.note_step(self._state + x, step)

    def precise_product(self, x: np.ndarray, direction: np.ndarray) -> np.ndarray:
        """(F' + K) times a direction."""
        return self._source.precise_product(self._state + x, direction) + self._added.times(direction)
