"""Static condensation: SNES sees only the unknowns that carry a law or a bound."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from mpi4py import MPI

import numpy as np
import scipy.linalg
from petsc4py import PETSc

from hvi_dolfinx.parallel import agreed
from hvi_dolfinx.solver.algebra import fetch, first_number, rows_of
from hvi_dolfinx.solver.constraints import Constraints, Discs
from hvi_dolfinx.solver.elimination import Elimination
from hvi_dolfinx.solver.nodal_law import NodalLaw

_PRESCRIBED, _INTERIOR, _WALL, _SEAM = range(4)


class Condensation:
    """Each rank eliminates its own interior. Rank 0 then eliminates the seams between the ranks, and keeps
    the dense Schur complement of the wall: the unknowns with laws or bounds. The methods are collective.
    """

    def __init__(self, comm: MPI.Comm, matrix: PETSc.Mat, constraints: Constraints) -> None:
        self.comm, self.matrix = comm, matrix
        self._rows = rows_of(matrix)
        self._start = matrix.getOwnershipRange()[0]
        self._transposed = self._rows.T.tocsr() if comm.size == 1 else rows_of(matrix.transpose(PETSc.Mat()))
        kind = np.where(constraints.nonsmooth, _WALL, np.where(constraints.fixed, _PRESCRIBED, _INTERIOR))
        # Of two interior neighbours on different ranks, the one on the higher rank joins the seam.
        for rows in (self._rows, self._transposed) if comm.size > 1 else ():
            across = np.flatnonzero(rows.indices < self._start)
            across = across[fetch(comm, kind, rows.indices[across]) == _INTERIOR]
            touching = np.searchsorted(rows.indptr, across, "right") - 1
            kind[touching[kind[touching] == _INTERIOR]] = _SEAM
        self.interior, self.wall, self.seam = (
            np.flatnonzero(kind == each) for each in (_INTERIOR, _WALL, _SEAM)
        )
        self._prescribed = np.flatnonzero(kind == _PRESCRIBED)
        self.smooth = (kind == _INTERIOR) | (kind == _SEAM)
        self.wall_size, self.seam_size = (comm.allreduce(len(each)) for each in (self.wall, self.seam))
        self._gathered: tuple[Constraints, Any] | None = None

    def fits(self, matrix: Any, constraints: Constraints) -> bool:
        """Whether this rank's part still serves."""
        if self._gathered and constraints is self._gathered[0]:
            return matrix is self.matrix
        wall = np.zeros(len(self.smooth), bool)
        wall[self.wall] = True
        smooth = ~constraints.nonsmooth & ~constraints.fixed
        return matrix is self.matrix and bool(
            (wall | (~constraints.nonsmooth & (smooth == self.smooth))).all()
        )

    def factorise(self, stiffness: np.ndarray) -> None:
        """Raises ArithmeticError, on all ranks, if the interior needs pivoting."""
        comm, size = self.comm, self.wall_size + self.seam_size
        self._own = np.r_[self.wall, self.seam]
        place = np.full(len(stiffness), -1)
        place[self.wall] = first_number(comm, len(self.wall)) + np.arange(len(self.wall))
        place[self.seam] = self.wall_size + first_number(comm, len(self.seam)) + np.arange(len(self.seam))
        self._own_places = place[self._own]
        border = np.empty(size, np.int64)  # global numbers, by place
        for places, numbers in comm.allgather((self._own_places, self._start + self._own)):
            border[places] = numbers
        rows, transposed = self._rows[self.interior], self._transposed[self.interior]
        own = self._rows[self._own][:, border]
        del self._rows, self._transposed
        right, below = rows[:, border], transposed[:, border]
        self._near = near = np.union1d(right.indices, below.indices)
        # Any corner that keeps the last pivots away from zero will do: it is subtracted again.
        corner = 2 * fetch(comm, stiffness, border[near])
        inner = rows[:, self._start + self.interior]
        del rows, transposed
        with agreed(comm):
            self._local = Elimination(inner, right[:, near], below[:, near].T.tocsr(), corner)
            del inner
            self._local.factorise()
        self.interior = self.interior[self._local.order]
        self.definite = self._local.definite  # on this rank, if the matrix is symmetric
        self._sources = np.zeros(len(stiffness), np.intp)
        self._sources[self.interior[::-1]] = np.arange(len(self.interior))

        schur = np.zeros((size, size))
        schur[np.ix_(near, near)] = self._local.schur
        schur[self._own_places] += own.toarray()
        schur, m = self._summed(schur), self.wall_size
        self.schur, self._to_wall = schur[:m, :m], schur[:m, m:]
        if comm.rank == 0 and self.seam_size:
            self.definite &= not scipy.linalg.lapack.dpotrf(schur[m:, m:] + schur[m:, m:].T)[1]
            self._seam = scipy.linalg.lu_factor(schur[m:, m:], check_finite=False)
            self._from_wall = scipy.linalg.lu_solve(self._seam, schur[m:, :m], check_finite=False)
            self.schur = self.schur - self._to_wall @ self._from_wall

    def _summed(self, array: np.ndarray) -> np.ndarray:
        """The sum over the ranks, valid on rank 0."""
        if self.comm.rank == 0:
            self.comm.Reduce(MPI.IN_PLACE, array)
        else:
            self.comm.Reduce(array, None)
        return array

    def correct(
        self, x: np.ndarray, force: np.ndarray, solve: Callable[[np.ndarray, np.ndarray], Any]
    ) -> Any:
        """Update x in place, given F(x). On rank 0, `solve(wall's x, condensed F)` returns the wall's new x
        and a report, which is passed on to every rank.
        """
        m, size = self.wall_size, self.wall_size + self.seam_size
        both = np.zeros((2, size))
        both[0, self._own_places], both[1, self._own_places] = x[self._own], force[self._own]
        both[1, self._near] += self._local.condense(force, self.interior)
        (old, condensed), answer = self._summed(both), None
        with agreed(self.comm):
            if self.comm.rank == 0:
                new = old.copy()
                if self.seam_size:
                    settling = scipy.linalg.lu_solve(self._seam, condensed[m:], check_finite=False)
                    condensed[:m] -= self._to_wall @ settling
                new[:m], report = solve(old[:m], condensed[:m])
                if self.seam_size:
                    new[m:] -= settling + self._from_wall @ (new[:m] - old[:m])
                answer = new, old - new, report
        new, change, report = self.comm.bcast(answer) if self.comm.size > 1 else answer  # type: ignore[misc]
        # Gathering all and mending the few others is far quicker than scattering the interior.
        kept = x[self._prescribed]
        x -= np.take(self._local.expand(change[self._near]), self._sources, mode="clip")
        x[self._prescribed] = kept
        x[self._own] = new[self._own_places]
        return report

    def on_wall(self, values: np.ndarray) -> np.ndarray:
        """The wall's entries of an array, on rank 0."""
        return np.concatenate(self.comm.gather(values[self.wall]) or [values[:0]])

    def gathered(self, constraints: Constraints) -> tuple[Constraints, Constraints]:
        """This rank's part of the wall's constraints and, on rank 0, the whole."""
        if self._gathered is None or self._gathered[0] is not constraints:
            local = constraints.taken(self.wall)
            self._gathered = constraints, (local, self._joined(local) if self.comm.size > 1 else local)
        return self._gathered[1]

    def _joined(self, local: Constraints) -> Constraints:
        def join(array: Any) -> Any:
            return np.concatenate(self.comm.gather(array) or [array]) if np.ndim(array) else array

        def join_laws(laws: list[NodalLaw], count: int) -> list[NodalLaw]:
            offset = first_number(self.comm, count)
            return [
                replace(
                    each,
                    nodes=join(each.nodes + offset),
                    weights=join(each.weights),
                    variables={name: join(each.variables[name]) for name in sorted(each.variables)},
                )
                for each in laws
            ]

        discs = local.discs
        if discs:
            vectors = join(discs.vectors + first_number(self.comm, len(self.wall)))
            laws = join_laws(discs.laws, len(discs.vectors))
            discs = Discs(vectors, join(discs.centre), join(discs.stretch), laws, join(discs.largest))
        return Constraints(join(local.lower), join(local.upper), join_laws(local.laws, len(self.wall)), discs)
