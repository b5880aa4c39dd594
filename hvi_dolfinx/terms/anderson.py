"""Anderson's acceleration of a fixed-point iteration."""

from mpi4py import MPI

import numpy as np

from hvi_dolfinx.parallel import total

_DEPTH = 8  # the earlier rounds that are combined


class Anderson:
    """Seeks p = G(p) by the combination of the last rounds that misses least. Collective.

    Args:
        comm: The ranks that share the iterate.
    """

    def __init__(self, comm: MPI.Comm) -> None:
        self.comm = comm
        self.mixing = 1.0
        self.best = np.inf
        self.misses: list[np.ndarray] = []
        self.updates: list[np.ndarray] = []

    def next(self, given: np.ndarray, found: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The next p, after G has taken `given` to `found`. The `weights` are those of the norm."""
        miss = (found - given) * weights
        size = float(total(self.comm, miss @ miss))
        if size > 4 * self.best:  # the extrapolation overshot: forget it, and go more gently
            self.misses.clear()
            self.updates.clear()
            self.mixing = max(0.7 * self.mixing, 0.2)
        self.best = min(self.best, size) if self.misses else size
        self.misses = [*self.misses[-_DEPTH:], miss]
        self.updates = [*self.updates[-_DEPTH:], given + self.mixing * (found - given)]
        if len(self.misses) == 1:
            return self.updates[-1]
        # The normal equations of min |miss - shares · changes|, scaled to a unit diagonal.
        changes = np.diff(self.misses, axis=0)
        gram = total(self.comm, changes @ np.vstack([changes, miss]).T)
        scale = np.sqrt(gram.diagonal()).clip(1e-150)
        scaled = np.linalg.lstsq(gram[:, :-1] / np.outer(scale, scale), gram[:, -1] / scale, rcond=1e-10)[0]
        return self.updates[-1] - (scaled / scale) @ np.diff(self.updates, axis=0)
