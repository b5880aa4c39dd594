"""The path that solves on the wall alone."""

from dataclasses import replace

from mpi4py import MPI

import numpy as np

from hvi_dolfinx.parallel import anywhere, largest, total
from hvi_dolfinx.solver.accuracy import ROUNDING, irregular
from hvi_dolfinx.solver.algebra import differ, is_symmetric, size_of
from hvi_dolfinx.solver.certificate import Certificate
from hvi_dolfinx.solver.choice import TRUSTED_CONDENSED
from hvi_dolfinx.solver.condensation import Condensation
from hvi_dolfinx.solver.constraints import Constraints
from hvi_dolfinx.solver.dense import DenseSolver
from hvi_dolfinx.solver.fields import Fields
from hvi_dolfinx.solver.floating import LooseBodies, Motions
from hvi_dolfinx.solver.monitor import log_step
from hvi_dolfinx.solver.operators import AffineOperator, Body, Unknowns
from hvi_dolfinx.solver.options import Solver
from hvi_dolfinx.solver.petsc_options import UserOptions
from hvi_dolfinx.solver.reasons import ConvergedReason, Outcome
from hvi_dolfinx.solver.slip import pieces_at
from hvi_dolfinx.solver.starts import fills_a_region
from hvi_dolfinx.solver.whole_path import Wall, WholePath


class CondensedPath:
    """SNES on the wall's dense Schur complement, on rank 0. The certificate is taken on the whole system.

    The error bound splits in two: the interior's response to its own residual is found once, and the wall's
    response to the condensed one at each solve. Raises ArithmeticError if the matrix cannot be condensed.
    Collective.
    """

    def __init__(
        self,
        unknowns: Unknowns,
        options: Solver,
        user: UserOptions,
        condensation: Condensation,
        operator: AffineOperator,
        constraints: Constraints,
    ) -> None:
        self.comm = unknowns.comm
        self.condensation = condensation
        zero = np.zeros(unknowns.size)
        stiffness = operator.stiffness(zero)
        prescribed = ~condensation.smooth
        prescribed[condensation.wall] = False
        symmetric = is_symmetric(self.comm, operator.matrix, stiffness)
        loose = LooseBodies(unknowns)(operator, zero, prescribed)
        if any(each.unheld(~condensation.smooth).count or not symmetric for each in loose):
            raise ArithmeticError("the interior is singular")
        condensation.factorise(stiffness)
        if not unknowns.convex and anywhere(self.comm, not condensation.definite):
            raise ArithmeticError("the interior is indefinite")
        weights = self._probe(stiffness)
        self._stiffness = condensation.on_wall(stiffness)
        self._compliance = condensation.smooth / stiffness
        self._bodies = [each.body.unknowns for each in loose]
        self._loose = [self._on_wall(each.unheld(prescribed)) for each in loose]
        self._pattern = condensation.on_wall(unknowns.pattern())
        wall = Unknowns(
            MPI.COMM_SELF,
            len(self._stiffness),
            unknowns.dim,
            convex=unknowns.convex,
            pattern=self._wall_pattern,
        )
        weights = np.maximum(np.abs(weights), self._stiffness) if self.comm.rank == 0 else self._stiffness
        region = fills_a_region(self.comm, constraints.nonsmooth, unknowns.dim)
        self._wall = WholePath(
            wall, options, user, lambda *_: DenseSolver(symmetric), Wall(self._wall_motions, weights, region)
        )
        self._symmetric = symmetric
        self._product: tuple[np.ndarray, np.ndarray] | None = None  # the last x, and the matrix times it

    def _wall_pattern(self, *_: object) -> np.ndarray:
        return self._pattern

    def _wall_motions(self, *_: object) -> list[Motions]:
        return self._loose

    def _probe(self, stiffness: np.ndarray) -> np.ndarray:
        """Find the interior's condition number, and return the load that it passes on to the wall."""
        response = np.zeros(len(stiffness))
        load = -irregular(self.comm.rank, stiffness)
        weights = self.condensation.correct(response, load, lambda y, condensed: (y, condensed))
        self._interior_condition = size_of(self.comm, response)
        if not self._interior_condition <= TRUSTED_CONDENSED:
            raise ArithmeticError("the interior is ill-conditioned")
        return weights

    def _on_wall(self, motions: Motions) -> Motions:
        size = len(self._compliance)

        def gathered(values: np.ndarray) -> np.ndarray:
            return self.condensation.on_wall(motions.spread(values, size))

        rows = np.flatnonzero(gathered(np.ones(len(motions.basis))))
        named = {name: gathered(values)[rows] for name, values in motions.body.motions.items()}
        basis = np.column_stack([gathered(column)[rows] for column in motions.basis.T])
        return Motions(MPI.COMM_SELF, Body(rows, named, motions.body.place), basis, basis)

    def _gross_on_wall(self, operator: AffineOperator, x: np.ndarray) -> np.ndarray:
        """The size of the loads on each loose body, shared out over its part of the wall."""
        result = np.zeros(len(self._stiffness))
        for rows, on_wall in zip(self._bodies, self._loose, strict=True):
            gross = total(self.comm, operator.gross_load(x)[rows].sum())
            result[on_wall.body.unknowns] = gross / max(len(on_wall.body.unknowns), 1)
        return result

    def solve(
        self,
        operator: AffineOperator,
        constraints: Constraints,
        x: np.ndarray,
        tolerance: float,
        aim: float | None,
    ) -> Outcome:
        """As `WholePath.solve`. An infinite condition number says that this path will not do."""
        comm = self.comm
        condensation = self.condensation
        local, whole = condensation.gathered(constraints)
        x = constraints.projected(x)
        certificate = Certificate(operator, x)
        if self._product and not differ(comm, x, self._product[0]):
            force = self._product[1] - operator.load
        else:
            force = operator.residual(x)
        gross = self._gross_on_wall(operator, x)
        origin = None if operator.origin is None else condensation.on_wall(operator.origin)

        def solve_wall(y: np.ndarray, condensed: np.ndarray) -> tuple[np.ndarray, Outcome]:
            none = np.empty(0)
            if not len(y):
                return y, Outcome(none, none, 0, 1, ConvergedReason.CONVERGED, stable=self._symmetric or None)
            load = condensation.schur @ y - condensed
            reduced = _Wall(Fields(MPI.COMM_SELF), condensation.schur, load, stiffness=self._stiffness)
            reduced.gross = gross
            reduced.origin = origin
            reduced.inherited = np.max(operator.inherited)
            # Any bound that is cheap will do, if it leaves room for the interior's part.
            found = self._wall.solve(reduced, whole, y, target, aim and aim / 10)
            return found.x, replace(found, x=none, force=none)

        steps = 0
        target = tolerance / 2
        for _ in range(4):  # further rounds are iterative refinement
            outcome = condensation.correct(x, force, solve_wall)
            steps += outcome.steps
            force = operator.residual(x)
            with np.errstate(all="ignore"):
                residual, level = self._residuals(certificate, local, x, force)
            if not condensation.wall_size and comm.rank == 0:  # the sweeps were the step
                log_step("exact" if origin is None else "refinement", 0, 0, residual)
            if residual <= tolerance or not outcome.converged:
                break
            target /= 10
        condition = self._interior_condition + outcome.condition
        outcome = replace(outcome, x=x, force=force, certificate=residual, steps=steps, condition=condition)
        if residual <= tolerance and outcome.reason is not ConvergedReason.NOT_HELD:
            self._product = x, force + operator.load
            unbounded = outcome.error is not None and np.isinf(outcome.error).any()
            error = np.full(operator.fields.count, np.inf if unbounded else condition * level)
            return replace(outcome, reason=ConvergedReason.CONVERGED, error=None if aim is None else error)
        if outcome.converged:
            return replace(outcome, reason=ConvergedReason.ROUNDING, condition=np.inf)
        return replace(outcome, error=None)

    def _residuals(
        self, certificate: Certificate, local: Constraints, x: np.ndarray, force: np.ndarray
    ) -> tuple[float, float]:
        """The scaled residual, and the level ρ of the error bound. Only the wall's rows need their pieces."""
        wall = self.condensation.wall
        operator = certificate.operator
        stiffness = operator.stiffness(x)
        sizes = certificate.sizes(x, stiffness)
        scale = certificate.scale(x, force, stiffness, sizes)
        pieces = pieces_at(local, x[wall], force[wall], stiffness[wall])
        distances = force * self._compliance
        distances[wall] = np.maximum(np.abs(pieces.excess) - pieces.rounding, 0) / pieces.stiffness
        gap = size_of(self.comm, distances)
        scale = np.maximum(scale, 1e-300)
        residual = size_of(self.comm, distances / scale) if np.ndim(scale) else gap / scale
        data = 0.0 if operator.origin is None else largest(self.comm, operator.gross_load(x) / stiffness)
        return residual, gap + ROUNDING * (sizes.max() + data)


class _Wall(AffineOperator):
    """The condensed operator. Its load has been summed, so the size of its terms is given apart."""

    gross: np.ndarray

    def gross_load(self, x: np.ndarray) -> np.ndarray:
        return np.abs(self.load) + self.gross
