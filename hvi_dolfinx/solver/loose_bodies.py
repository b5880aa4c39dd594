"""Finding the pieces of the mesh that can move without straining."""

from dataclasses import replace

import numpy as np
from petsc4py import PETSc

from hvi_dolfinx.parallel import anywhere
from hvi_dolfinx.solver.algebra import Matrix, diagonal, differ, dot, is_symmetric, times
from hvi_dolfinx.solver.curvature import Curvature
from hvi_dolfinx.solver.floating import Motions
from hvi_dolfinx.solver.linear import SparseSolver
from hvi_dolfinx.solver.operators import Body, Operator, Unknowns


class LooseBodies:
    """Finds the motions of these unknowns that neither the operator nor the prescribed values rule out.

    It keeps its answer while the matrix and the prescribed unknowns stay the same. Collective.
    """

    def __init__(self, unknowns: Unknowns) -> None:
        self.unknowns = unknowns
        self.comm = unknowns.comm
        self._fixed: np.ndarray | None = None
        self._bodies: list[Body] = []
        self._candidates: list[Body] = []  # those that the prescribed values leave a motion
        self._matrix: Matrix | None = None
        self._motions: list[Motions] = []

    def __call__(self, operator: Operator, x: np.ndarray, fixed: np.ndarray) -> list[Motions]:
        """The motions of each loose body, for the Jacobian at x with the `fixed` unknowns prescribed."""
        bodies = self.unknowns.bodies()
        turned = bool(bodies) and bodies is not self._bodies
        if self._fixed is None or turned or differ(self.comm, fixed, self._fixed):
            self._fixed = fixed
            self._matrix = None
            self._bodies = bodies
            self._candidates = [body for body in bodies if Motions.of(self.comm, body).unheld(fixed).count]
        if not self._candidates:
            return []
        matrix = operator.jacobian(x)
        if matrix is not self._matrix:
            unresisted = [self._unresisted(body, operator, x, fixed) for body in self._candidates]
            self._motions = [
                motions for motions in unresisted if motions.count and motions.unheld(fixed).count
            ]
            if self._motions and not is_symmetric(self.comm, matrix, operator.stiffness(x)):
                self._motions = self._with_duals(matrix, operator.stiffness(x), fixed)
            self._matrix = matrix
        return self._motions

    def _unresisted(self, body: Body, operator: Operator, x: np.ndarray, fixed: np.ndarray) -> Motions:
        """Those of the body's named motions that are in the Jacobian's null space."""
        matrix = operator.jacobian(x)
        stiffness = np.maximum(operator.stiffness(x), diagonal(matrix))  # its rounding is that of the larger
        fields = operator.fields

        def is_free(motion: np.ndarray) -> bool:
            sizes = fields.sizes(motion)
            sizes = fields.at_rows(np.maximum(sizes, fields.coupling(matrix, stiffness, sizes)))
            resisting = np.abs(times(matrix, motion)) > 1e-13 * stiffness * sizes
            if anywhere(self.comm, resisting[~fixed].any()):
                return False
            # In the matrix, rounding hides a reaction this weak. In the precise energy it counts squared.
            energy = dot(self.comm, motion, operator.precise_product(x, motion))
            return abs(energy) <= 1e-27 * dot(self.comm, motion, stiffness * motion)

        every = Motions.of(self.comm, body)
        free = {
            name: motion for name, motion in body.motions.items() if is_free(every.extended(motion, len(x)))
        }
        return Motions.of(self.comm, replace(body, motions=free))

    def _with_duals(self, matrix: PETSc.Mat, stiffness: np.ndarray, fixed: np.ndarray) -> list[Motions]:
        """With a velocity, the weights of the loads' balance differ from the motion: they solve Jᵀ v = 0."""
        bodies = [motions.unheld(fixed) for motions in self._motions]
        free = ~fixed
        for motions in bodies:
            free[motions.pins(stiffness)] = False
        transposed = matrix.transpose(PETSc.Mat())
        linear = SparseSolver(self.comm)
        no_laws = Curvature(np.zeros(len(free)))
        result = []
        for motions in bodies:
            dual = motions.basis.copy()
            for column in dual.T:
                rhs = times(transposed, motions.extended(column, len(free))) * free
                change = linear.solve(transposed, no_laws, stiffness, free, rhs, 1e-14, definite=False)
                if change is not None:
                    column -= change[motions.body.unknowns]
            result.append(replace(motions, dual=dual))
        return result
