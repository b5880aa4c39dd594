"""The path that solves on the wall alone."""

from mpi4py import MPI

import numpy as np

from hvi_dolfinx.parallel import anywhere, largest
from hvi_dolfinx.solver.algebra import is_symmetric
from hvi_dolfinx.solver.certificate import Yardstick, distance, relative, size_of
from hvi_dolfinx.solver.condensation import Condensation
from hvi_dolfinx.solver.constraints import Constraints
from hvi_dolfinx.solver.dense import DenseSolver
from hvi_dolfinx.solver.floating import Motions
from hvi_dolfinx.solver.newton import Outcome
from hvi_dolfinx.solver.operators import AffineOperator, Unknowns
from hvi_dolfinx.solver.options import Solver
from hvi_dolfinx.solver.slip import pieces_at
from hvi_dolfinx.solver.whole_path import WholePath, free_motions


class CondensedPath:
    """SNES on the wall's dense Schur complement, on rank 0. The certificate is taken on the whole system."""

    def __init__(
        self,
        unknowns: Unknowns,
        options: Solver,
        condensation: Condensation,
        operator: AffineOperator,
        constraints: Constraints,
    ) -> None:
        self.comm, self.condensation = unknowns.comm, condensation
        stiffness = operator.stiffness(constraints.lower)
        prescribed = ~condensation.smooth
        prescribed[condensation.wall] = False
        motions = free_motions(unknowns, operator.matrix, stiffness, prescribed)
        basis = motions.unheld(prescribed, stiffness)
        if basis.shape[1] and not condensation.wall_size:
            raise ArithmeticError("the matrix is singular")
        condensation.factorise(stiffness)
        symmetric = is_symmetric(self.comm, operator.matrix, stiffness)
        names = [motions.name(motion) for motion in basis.T]
        self._stiffness, self._compliance = condensation.on_wall(stiffness), condensation.smooth / stiffness
        on_wall = Motions(MPI.COMM_SELF, names, condensation.on_wall(basis))
        wall = Unknowns(MPI.COMM_SELF, len(self._stiffness), unknowns.dim)
        self._wall = WholePath(wall, options, lambda _: DenseSolver(symmetric), on_wall)
        self._product: tuple[np.ndarray, np.ndarray] | None = None  # the last x, and the matrix times it
        self.inaccurate = False

    def solve(
        self, operator: AffineOperator, constraints: Constraints, x: np.ndarray, tolerance: float
    ) -> Outcome:
        comm, condensation, wall = self.comm, self.condensation, self.condensation.wall
        local, whole = condensation.gathered(constraints)
        x, stiffness = np.clip(x, constraints.lower, constraints.upper), operator.stiffness(x)
        yardstick = Yardstick(comm, operator, constraints, x)
        if self._product and not anywhere(comm, not np.array_equal(x, self._product[0])):
            force = self._product[1] - operator.load
        else:
            force = operator.residual(x)

        def solve_wall(y: np.ndarray, condensed: np.ndarray) -> tuple[np.ndarray, tuple[int, str]]:
            if not len(y):
                return y, (1, "")
            reduced = AffineOperator(
                MPI.COMM_SELF, condensation.schur, condensation.schur @ y - condensed, self._stiffness
            )
            attempt = self._wall.solve(reduced, whole, y, target)
            return attempt.x, (attempt.steps, attempt.failure)

        steps, target = 0, tolerance / 2
        for _ in range(4):  # further rounds are iterative refinement
            taken, failure = condensation.correct(x, force, solve_wall)
            steps, force = steps + taken, operator.residual(x)
            with np.errstate(all="ignore"):
                gaps = distance(pieces_at(local, x[wall], force[wall], stiffness[wall]))
                gap = max(largest(comm, gaps), size_of(comm, force * self._compliance))
                certificate = relative(gap, yardstick.scale(x, force, stiffness))
            if certificate <= tolerance:
                self._product = x, force + operator.load
                return Outcome(x, force, certificate, steps, "")
            if failure:
                return Outcome(x, force, certificate, steps, failure)
            target /= 10
        self.inaccurate = True
        return Outcome(x, force, certificate, steps, "the elimination is too inaccurate")
