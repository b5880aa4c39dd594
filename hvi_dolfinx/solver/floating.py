"""Motions that the operator does not resist, so that only laws and bounds can hold the solution."""

from collections.abc import Callable

from mpi4py import MPI

import numpy as np

from hvi_dolfinx.parallel import anywhere, largest, smallest, total
from hvi_dolfinx.solver.algebra import Matrix, dot, times
from hvi_dolfinx.solver.pieces import Curvature, Pieces


class Motions:
    """Named motions, as the columns of `basis`. The methods are collective."""

    def __init__(self, comm: MPI.Comm, names: list[str], basis: np.ndarray) -> None:
        self.comm, self.names, self.basis = comm, names, basis

    @classmethod
    def unresisted(
        cls, comm: MPI.Comm, candidates: dict[str, np.ndarray], matrix: Matrix, stiffness: np.ndarray
    ) -> "Motions":
        kept = {
            name: motion
            for name, motion in candidates.items()
            if largest(comm, np.abs(times(matrix, motion)) / stiffness)
            < 1e-13 * largest(comm, np.abs(motion))
        }
        return cls(comm, list(kept), np.array(list(kept.values())).reshape(len(kept), len(stiffness)).T)

    def unheld(
        self, held: np.ndarray, stiffness: np.ndarray, curvature: Curvature | None = None
    ) -> np.ndarray:
        """The combinations that move no `held` unknown and meet no curvature; stiffness-orthonormal."""
        if not self.names:
            return self.basis
        resistance = self.basis * (held * stiffness)[:, None]
        if curvature is not None:
            curvature = curvature.capped(stiffness)
            resistance += np.column_stack([curvature.times(motion) for motion in self.basis.T])
        gram = total(self.comm, [self.basis.T @ resistance, self.basis.T @ (self.basis * stiffness[:, None])])
        sizes, axes = np.linalg.eigh(gram[1])
        axes = (axes / np.sqrt(np.abs(sizes) + 1e-300))[:, sizes > 1e-13 * sizes[-1]]
        values, vectors = np.linalg.eigh(axes.T @ gram[0] @ axes)
        free = np.abs(values) < 1e-14 * max(1.0, values.max(initial=0))
        return self.basis @ (axes @ vectors[:, free]) * ~held[:, None]

    def name(self, motion: np.ndarray) -> str:
        gram = total(self.comm, self.basis.T @ np.column_stack([self.basis, motion]))
        shares = np.abs(np.linalg.lstsq(gram[:, :-1], gram[:, -1])[0]) * np.sqrt(gram.diagonal())
        return " with ".join(
            name for name, share in zip(self.names, shares, strict=True) if share > 0.05 * shares.max()
        )


def blocked(pieces: Pieces, drift: np.ndarray, size: float) -> np.ndarray:
    """The nodes that cannot follow `drift` at all."""
    return ((pieces.x <= pieces.low) & (drift < -1e-9 * size)) | (
        (pieces.x >= pieces.high) & (drift > 1e-9 * size)
    )


def slide(
    comm: MPI.Comm, pieces: Pieces, drift: np.ndarray, force: Callable[[np.ndarray], np.ndarray], reach: float
) -> np.ndarray | None:
    """Follow `drift` until a node meets the end of its piece or the laws balance the load.

    Returns None if neither happens within `reach` times the drift.
    """
    room = np.where(drift > 0, pieces.high, pieces.low) - pieces.x
    moving = (np.abs(drift) > 1e-9 * largest(comm, np.abs(drift))) & (room != 0)
    # Slightly beyond, so that the nodes of a flat face arrive together.
    contact = smallest(comm, room[moving] / drift[moving]) * (1 + 1e-9)

    def at(length: float) -> np.ndarray:
        return np.clip(pieces.x + length * drift, pieces.low, pieces.high)

    def falling(length: float) -> bool:
        x = at(length)
        return dot(comm, force(x) + pieces.force_at(x), drift) < 0

    short, long = 0.0, min(1.0, contact)
    while falling(long):
        if long == contact:
            return at(long)
        if long > reach and contact == np.inf:
            return None
        short, long = long, min(2 * long, contact)
    for _ in range(200):
        middle = (short + long) / 2
        if long - short < 1e-14 * long or not anywhere(comm, (at(middle) != at(long)).any()):
            break
        short, long = (middle, long) if falling(middle) else (short, middle)
    return at(long)
