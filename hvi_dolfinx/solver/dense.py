"""The Newton system of a condensed problem."""

import numpy as np
import scipy.linalg
from petsc4py import PETSc

from hvi_dolfinx.solver.algebra import Matrix
from hvi_dolfinx.solver.curvature import Curvature


class DenseSolver:
    """For a Schur complement. The factors are kept while the active set and the slopes stay the same."""

    failure = ""
    trusted = True
    path = "condensed"

    def __init__(self, symmetric: bool) -> None:
        self.symmetric = symmetric
        self.iterations = 0
        self._key: tuple[np.ndarray, ...] = ()
        self._definite = False  # known of the factors

    def escalate(self) -> bool:
        return False

    def view(self, viewer: PETSc.Viewer) -> None:
        viewer.printfASCII(
            "The inactive rows of the wall's dense Schur complement are factorised by LAPACK\n"
        )

    def solve(
        self,
        matrix: Matrix,
        curvature: Curvature,
        stiffness: np.ndarray,
        free: np.ndarray,
        rhs: np.ndarray,
        accuracy: float,
        definite: bool,
    ) -> np.ndarray | None:
        index, step = np.flatnonzero(free), np.zeros(len(free))
        if not len(index):
            return step
        key = (index, curvature.diagonal[index], curvature.coupling)
        self.iterations += 1
        if not self._key or not all(map(np.array_equal, key, self._key)) or (definite and not self._definite):
            self._key = ()
            system = matrix[index][:, index]
            system[np.diag_indices(len(index))] += key[1]
            rows, columns, values = curvature.off_diagonal()
            inside = free[rows] & free[columns]
            places = np.cumsum(free) - 1
            system[places[rows[inside]], places[columns[inside]]] += values[inside]
            factors, failed = None, True
            if self.symmetric or definite:
                factors, failed = scipy.linalg.lapack.dpotrf(
                    system.T if self.symmetric else system + system.T
                )
            self._definite = not failed
            if failed and definite:
                return None
            if self.symmetric and not failed:
                self._solve = lambda b: scipy.linalg.lapack.dpotrs(factors, b)[0]
            else:
                factors, pivots, failed = scipy.linalg.lapack.dgetrf(system)
                self._solve = lambda b: scipy.linalg.lapack.dgetrs(factors, pivots, b)[0]
                if failed:
                    return None
            self._key = key
        step[index] = self._solve(rhs[index])
        return step
