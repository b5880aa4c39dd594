"""Small inclusions given by dense NumPy arrays, spread over the ranks node by node."""

import numpy as np
import scipy.sparse as sp

import hvi_dolfinx as hvi
from hvi_dolfinx.solver import (
    AffineOperator,
    Body,
    Constraints,
    Discs,
    Fields,
    InclusionSolver,
    NodalLaw,
    Unknowns,
)
from hvi_dolfinx.solver.algebra import from_rows
from support import COMM


def chain(count, reaction=0.0):
    """The matrix of springs in a row, with free ends."""
    differences = np.diff(np.eye(count), axis=0)
    return differences.T @ differences + reaction * np.eye(count)


class Nodes:
    """`count` nodes with `block` unknowns each. Arguments and results are those of all the ranks."""

    def __init__(self, count, block):
        self.count = count
        self.block = block
        self.own = np.array_split(np.arange(count), COMM.size)[COMM.rank]
        self.rows = (block * self.own[:, None] + np.arange(block)).ravel()

    def owned(self, values):
        return np.broadcast_to(values, (self.count, self.block))[self.own].astype(float)

    def whole(self, values):
        return np.concatenate(COMM.allgather(values))

    def matrix(self, dense):
        return from_rows(COMM, sp.csr_array(dense[self.rows]), block=self.block)

    def operator(self, dense, load):
        return AffineOperator(Fields(COMM), self.matrix(dense), self.owned(load).ravel())

    def constraints(self, law=None, largest=None, centre=0, stretch=1, lower=-np.inf, upper=np.inf):
        """With a law and a bound on the length of each node's vector."""
        count = len(self.own)
        laws = [NodalLaw(law, np.arange(count), np.ones(count))] if law else []
        if largest is not None:
            largest = np.broadcast_to(largest, self.count)[self.own].astype(float)
        vectors = np.arange(len(self.rows)).reshape(count, self.block)
        discs = Discs(vectors, self.owned(centre), self.owned(stretch), laws, largest)
        return Constraints(self.owned(lower).ravel(), self.owned(upper).ravel(), [], discs)

    def solver(self, convex=True, unknowns=None, **options):
        shifts = {f"shift {k}": np.tile(unit, len(self.own)) for k, unit in enumerate(np.eye(self.block))}
        described = Unknowns(
            COMM,
            len(self.rows),
            1,
            self.block,
            convex=convex,
            bodies=lambda: [Body(np.arange(len(self.rows)), shifts)],
            pattern=lambda: np.sin(1.0 + 7 * self.rows**2),
            **(unknowns or {}),
        )
        return InclusionSolver(described, hvi.Solver(**options))

    def solve(self, operator, constraints, guess=0, **options):
        """The solution, and its x with a row for each node."""
        solution = self.solver(**options).solve(operator, constraints, self.owned(guess).ravel())
        return solution, self.whole(solution.x).reshape(self.count, self.block)
