"""Motions that the operator does not resist, so that only laws and bounds can hold a piece of the mesh."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

from mpi4py import MPI

import numpy as np

from hvi_dolfinx.parallel import anywhere, smallest, total
from hvi_dolfinx.solver.algebra import Matrix, differ, dot, is_symmetric, size_of, times
from hvi_dolfinx.solver.curvature import Curvature
from hvi_dolfinx.solver.linear import SparseSolver
from hvi_dolfinx.solver.operators import AffineOperator, Body, Operator, Unknowns
from hvi_dolfinx.solver.pieces import Pieces

_BALANCE = 1e-8  # loads that cancel to this share of their sum are meant to


@dataclass(frozen=True)
class Motions:
    """Motions of one connected piece. The methods are collective.

    Attributes:
        body: The piece, with the named motions that these are combinations of.
        basis: A column for each motion, and a row for each of the body's unknowns. J · basis = 0.
        dual: Likewise with Jᵀ · dual = 0. These weigh the loads that drive the motions.
    """

    comm: MPI.Comm
    body: Body
    basis: np.ndarray
    dual: np.ndarray

    @property
    def count(self) -> int:
        return self.basis.shape[1]

    def spread(self, values: np.ndarray, size: int) -> np.ndarray:
        """Values on the body, as a vector of all the unknowns."""
        result = np.zeros(size)
        result[self.body.unknowns] = values
        return result

    def unheld(self, held: np.ndarray, curvature: Curvature | None = None) -> Motions:
        """The combinations that move no `held` unknown and meet no curvature, which has been normalised.

        This is geometry alone: weighing by the stiffness would overlook a support on a soft part.
        """
        rows = self.body.unknowns
        resistance = self.basis * held[rows, None]
        if curvature is not None:
            for k, motion in enumerate(self.basis.T):
                resistance[:, k] += curvature.times(self.spread(motion, len(held)))[rows]
        resisted, gram = total(self.comm, [self.basis.T @ resistance, self.basis.T @ self.basis])
        lengths = np.sqrt(gram.diagonal()).clip(1e-300)
        sizes, axes = np.linalg.eigh(gram / np.outer(lengths, lengths))
        independent = sizes > 1e-13 * sizes.max(initial=0)
        axes = axes[:, independent] / np.sqrt(sizes[independent]) / lengths[:, None]
        values, vectors = np.linalg.eigh(axes.T @ resisted @ axes)
        free = axes @ vectors[:, np.abs(values) < 1e-14]
        moving = ~held[rows, None]
        return replace(self, basis=self.basis @ free * moving, dual=self.dual @ free * moving)

    def imbalance(self, force: np.ndarray) -> np.ndarray:
        """The net force along each motion."""
        return total(self.comm, self.dual.T @ force[self.body.unknowns])

    def balanced(self, operator: Operator, pieces: Pieces) -> bool:
        """Whether the loads and the laws cancel along the motions, as far as data can be expected to."""
        gross = operator.gross_load(pieces.x) + np.abs(pieces.resistance)
        gross += 0 if isinstance(operator, AffineOperator) else np.abs(pieces.force)
        # The motion's own rounding lets a little of every other load in.
        weights = np.abs(self.dual) + 1e-6 * size_of(self.comm, self.dual)
        sums = total(self.comm, gross[self.body.unknowns] @ weights)
        return bool((np.abs(self.imbalance(net_force(operator, pieces, pieces.x))) <= _BALANCE * sums).all())

    def drift(self, force: np.ndarray, stiffness: np.ndarray) -> np.ndarray:
        """The motion m for which force - stiffness · m is in balance."""
        gram = total(self.comm, self.dual.T @ (self.basis * stiffness[self.body.unknowns, None]))
        return self.spread(self.basis @ np.linalg.solve(gram, self.imbalance(force)), len(force))

    def without(self, step: np.ndarray, stiffness: np.ndarray) -> np.ndarray:
        """The step less its part along the motions, so that a body in balance stays where it is."""
        return step - replace(self, dual=self.basis).drift(stiffness * step, stiffness)

    def pins(self, stiffness: np.ndarray) -> np.ndarray:
        """As many stiff unknowns as there are motions, which hold them all: pivots of an elimination."""
        rest = self.basis * np.sqrt(stiffness[self.body.unknowns, None])
        pins = []
        for k in range(self.count):
            sizes = np.abs(rest[:, k])
            owner = self.comm.allreduce((sizes.max(initial=0), self.comm.rank), MPI.MAXLOC)[1]
            pivot = None
            if owner == self.comm.rank:
                pivot = rest[sizes.argmax()] / rest[sizes.argmax(), k]
                pins.append(self.body.unknowns[sizes.argmax()])
            rest = rest - np.outer(rest[:, k], self.comm.bcast(pivot, owner))
        return np.array(pins, int)

    def describe(self, motion: np.ndarray) -> str:
        """In words, as in "the solution against a translation along x"."""
        named = np.column_stack([*self.body.motions.values(), motion[self.body.unknowns]])
        gram = total(self.comm, named[:, :-1].T @ named)
        shares = np.abs(np.linalg.lstsq(gram[:, :-1], gram[:, -1])[0]) * np.sqrt(gram.diagonal())
        names = [
            name for name, share in zip(self.body.motions, shares, strict=True) if share > shares.max() / 20
        ]
        return f"{self.body.place or 'the solution'} against a {' with '.join(names)}"


class LooseBodies:
    """Finds the motions that neither the operator nor the prescribed values rule out. Collective."""

    def __init__(self, unknowns: Unknowns) -> None:
        self.unknowns = unknowns
        self.comm = unknowns.comm
        self._fixed: np.ndarray | None = None
        self._candidates: list[Body] = []
        self._matrix: Matrix | None = None
        self._motions: list[Motions] = []

    def __call__(self, operator: Operator, x: np.ndarray, fixed: np.ndarray) -> list[Motions]:
        if self._fixed is None or differ(self.comm, fixed, self._fixed):
            self._fixed = fixed
            self._matrix = None
            self._candidates = [body for body in self.unknowns.bodies() if self._of(body).unheld(fixed).count]
        if self._candidates and (matrix := operator.jacobian(x)) is not self._matrix:
            self._matrix = matrix
            found = (self._unresisted(body, operator, x, ~fixed) for body in self._candidates)
            self._motions = [each for each in found if each.count and each.unheld(fixed).count]
            if self._motions and not is_symmetric(self.comm, matrix, operator.stiffness(x)):
                self._motions = self._with_duals(matrix, operator.stiffness(x), fixed)
        return self._motions if self._candidates else []

    def _of(self, body: Body) -> Motions:
        basis = np.array(list(body.motions.values())).reshape(len(body.motions), len(body.unknowns)).T
        return Motions(self.comm, body, basis, basis)

    def _unresisted(self, body: Body, operator: Operator, x: np.ndarray, moving: np.ndarray) -> Motions:
        stiffness = operator.stiffness(x)
        matrix = operator.jacobian(x)
        fields = operator.fields

        def is_free(motion: np.ndarray) -> bool:
            sizes = fields.sizes(motion)
            sizes = fields.at_rows(np.maximum(sizes, fields.coupling(matrix, stiffness, sizes)))
            if anywhere(self.comm, (np.abs(times(matrix, motion)) > 1e-13 * stiffness * sizes)[moving].any()):
                return False
            # In the matrix, rounding hides a reaction this weak. In the precise energy it counts squared.
            energy = dot(self.comm, motion, operator.precise_product(x, motion))
            return abs(energy) <= 1e-27 * dot(self.comm, motion, stiffness * motion)

        whole = self._of(body)
        kept = {
            name: motion for name, motion in body.motions.items() if is_free(whole.spread(motion, len(x)))
        }
        return self._of(replace(body, motions=kept))

    def _with_duals(self, matrix: Matrix, stiffness: np.ndarray, fixed: np.ndarray) -> list[Motions]:
        """With a velocity, the weights of the loads' balance differ from the motion itself."""
        assert not isinstance(matrix, np.ndarray)
        motions = [each.unheld(fixed) for each in self._motions]
        free = ~fixed
        for each in motions:
            free[each.pins(stiffness)] = False
        transposed = matrix.transpose(type(matrix)())
        linear = SparseSolver(self.comm)
        none = Curvature(np.zeros(len(free)))
        result = []
        for each in motions:
            dual = each.basis.copy()
            for column in dual.T:
                rhs = times(transposed, each.spread(column, len(free))) * free
                change = linear.solve(transposed, none, stiffness, free, rhs, 1e-14, definite=False)
                column -= 0 if change is None else change[each.body.unknowns]
            result.append(replace(each, dual=dual))
        return result


def net_force(operator: Operator, pieces: Pieces, x: np.ndarray) -> np.ndarray:
    """The residual at x on these pieces, to sum along a free motion. A matrix would add only rounding."""
    resistance = pieces.resistance if x is pieces.x else pieces.force_at(x)
    if isinstance(operator, AffineOperator):
        return resistance - operator.load
    return resistance + (pieces.force if x is pieces.x else operator.residual(x))


def slide(
    comm: MPI.Comm, pieces: Pieces, drift: np.ndarray, driven: Callable[[np.ndarray], bool], reach: float
) -> float | None:
    """How many times `drift` the state moves, until a node meets the end of its piece or nothing is `driven`.

    Returns None if neither happens within `reach` times the drift.
    """
    moving = np.abs(drift) > 1e-9 * size_of(comm, drift)
    # Slightly beyond, so that the nodes of a flat face arrive together.
    contact = smallest(comm, pieces.step_to_contact(drift * moving)) * (1 + 1e-9)

    def at(length: float) -> np.ndarray:
        return pieces.projected(pieces.x + length * drift)

    short = 0.0
    long = min(1.0, contact)
    while driven(at(long)):
        if long == contact:
            return long
        if long > reach and contact == np.inf:
            return None
        short = long
        long = min(4 * long, contact)
    while long - short > 1e-14 * long and differ(comm, at((short + long) / 2), at(long)):
        middle = (short + long) / 2
        if driven(at(middle)):
            short = middle
        else:
            long = middle
    return long
