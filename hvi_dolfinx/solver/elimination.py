"""Eliminating one rank's interior unknowns: its share of the Schur complement, and the two sweeps."""

import ctypes

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc
from scipy.sparse.linalg import splu

_SWEEP = PETSc.Mat.SORType.FORWARD_SWEEP | PETSc.Mat.SORType.ZERO_INITIAL_GUESS


class Elimination:
    """Factorises [[A, B], [C, D]] with the border last, so that the factors' corner holds -C A⁻¹ B.

    A forward sweep then condenses a right-hand side and a backward sweep recovers the interior: together
    the cost of one ordinary solve. SuperLU factorises, as PETSc does not hand out its factors; PETSc's
    Gauss-Seidel sweep is an exact solve for a triangular matrix, and twice as fast as SuperLU's own.
    """

    def __init__(
        self, inner: sp.csr_array, right: sp.csr_array, below: sp.csr_array, corner: np.ndarray
    ) -> None:
        self.size, self.order = inner.shape[0], _nested_dissection(inner)
        self.schur = -np.diag(corner)
        self.definite = True  # whether all pivots of A are positive
        blocks = [
            [inner[self.order][:, self.order], right[self.order]],
            [below[:, self.order], sp.diags_array(corner)],
        ]
        self._bordered = sp.block_array(blocks, format="csr")

    def factorise(self) -> None:
        """Memory peaks here, so let go of the blocks first. Raises ArithmeticError on a zero pivot."""
        size = self.size
        if not size:
            self.schur[:] = 0
            return
        _return_memory()
        try:
            # The transpose's factors, stored by columns, are the matrix's own stored by rows.
            factors = splu(
                self._bordered.T,
                "NATURAL",
                0.0,
                panel_size=4,
                options={"SymmetricMode": True, "Equil": False},
            )
        except RuntimeError as error:
            raise ArithmeticError(error) from None
        if not all(np.array_equal(p, np.arange(len(p))) for p in (factors.perm_r, factors.perm_c)):
            raise ArithmeticError("the elimination had to pivot")
        del self._bordered
        _return_memory()
        lower, upper = factors.U.T, factors.L.T
        del factors
        self.definite = bool((lower.diagonal()[:size] > 0).all())
        self._corners = lower[size:, size:].toarray(), upper[size:, size:].toarray()
        self.schur += self._corners[0] @ self._corners[1]
        # Numbered backwards, the upper factor is a lower one too, and is read in the order of memory.
        upper.sort_indices()
        backwards = (
            upper.data[::-1].copy(),
            upper.shape[0] - 1 - upper.indices[::-1],
            upper.nnz - upper.indptr[::-1],
        )
        self._lower, self._upper = _sequential(lower), _sequential(sp.csr_array(backwards, shape=upper.shape))
        self._a, self._b = self._lower.createVecs()

    def condense(self, values: np.ndarray, index: np.ndarray) -> np.ndarray:
        """-C A⁻¹ b, for the right-hand side b = values[index], already in `order`."""
        if not self.size:
            return np.zeros(len(self.schur))
        np.take(values, index, out=self._a.array[: self.size], mode="clip")
        self._a.array[self.size :] = 0
        self._lower.SOR(self._a, self._b, sortype=_SWEEP)
        return self._corners[0] @ self._b.array[self.size :]

    def expand(self, border: np.ndarray) -> np.ndarray:
        """A⁻¹ (b - B border), in the reverse of `order`, for the right-hand side last condensed."""
        if not self.size:
            return np.zeros(1)
        self._b.array[self.size :] = self._corners[1] @ border
        self._a.array[:] = self._b.array[::-1]
        self._upper.SOR(self._a, self._b, sortype=_SWEEP)
        return self._b.array[len(border) :]


def _return_memory() -> None:
    """glibc keeps what NumPy has freed, and SuperLU's large blocks cannot reuse it."""
    getattr(ctypes.CDLL(None), "malloc_trim", lambda _: None)(0)


def _sequential(rows: sp.csr_array) -> PETSc.Mat:
    rows.sort_indices()
    csr = (
        rows.indptr.astype(PETSc.IntType, copy=False),
        rows.indices.astype(PETSc.IntType, copy=False),
        rows.data,
    )
    return PETSc.Mat().createAIJWithArrays(rows.shape, csr, comm=MPI.COMM_SELF)


def _nested_dissection(matrix: sp.csr_array) -> np.ndarray:
    if matrix.shape[0] < 3:
        return np.arange(matrix.shape[0])
    graph = _sequential((abs(matrix) + abs(matrix.T)).tocsr())
    return graph.getOrdering("metisnd" if PETSc.Sys.hasExternalPackage("metis") else "nd")[0].getIndices()
