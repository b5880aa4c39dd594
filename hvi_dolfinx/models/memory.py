"""Long memory by the right-rectangle rule, k Σ_{j=1..n} kernel(tₙ - tⱼ) uⱼ.

The last term is implicit and goes into the matrix; a history supplies the others. It remembers
displacements, not strains, since the strain is linear in them.
"""

from collections.abc import Callable

from mpi4py import MPI

import numpy as np

from hvi_dolfinx.errors import InputError
from hvi_dolfinx.expressions import Expression
from hvi_dolfinx.expressions.calculus import exponentials
from hvi_dolfinx.meshing.memory import available_memory
from hvi_dolfinx.stepping import Time

_BLOCK = 32  # steps in one array of a full history


class PronyHistory:
    """For a sum of exponentials: one vector per term, whatever the number of steps."""

    def __init__(self, series: dict[float, float], length: float, size: int) -> None:
        self.decays = np.exp(np.array(list(series)) * length)[:, None]
        self.weights = length * np.array(list(series.values()))
        self.sums = np.zeros((len(series), size))

    def record(self, u: np.ndarray) -> None:
        self.sums += u
        self.sums *= self.decays

    def past(self) -> np.ndarray:
        return self.weights @ self.sums

    def rows(self) -> list[np.ndarray]:
        return list(self.sums)

    def restore(self, step: int, read: Callable[[int], np.ndarray]) -> None:
        self.sums = np.array([read(i) for i in range(len(self.sums))])


class FullHistory:
    """For any other kernel: a vector per step, and time per step in proportion to their number."""

    def __init__(self, kernel: np.ndarray, length: float, size: int) -> None:
        self.weights, self.size, self.count = length * kernel, size, 0
        self.blocks: list[np.ndarray] = []

    def record(self, u: np.ndarray) -> None:
        if self.count % _BLOCK == 0:
            self.blocks.append(np.zeros((_BLOCK, self.size)))
        self.blocks[-1][self.count % _BLOCK] = u
        self.count += 1

    def past(self) -> np.ndarray:
        weights = np.r_[self.weights[self.count : 0 : -1], np.zeros(-self.count % _BLOCK)].reshape(-1, _BLOCK)
        return sum(
            (each @ block for each, block in zip(weights, self.blocks, strict=True)), np.zeros(self.size)
        )

    def rows(self) -> list[np.ndarray]:
        return [row for block in self.blocks for row in block][: self.count]

    def restore(self, step: int, read: Callable[[int], np.ndarray]) -> None:
        for i in range(step):
            self.record(read(i))


def history_for(comm: MPI.Comm, kernel: Expression, time: Time, size: int) -> PronyHistory | FullHistory:
    """Collective."""
    series, needed = exponentials(kernel), 8.0 * time._count * comm.allreduce(size)
    if not series and needed > available_memory(comm):
        raise InputError(
            f"this is no sum of exponentials, so every step is kept: {needed / 1e9:.3g} GB, "
            "more than there is. Take fewer steps, or fit a Prony series"
        )
    elapsed = np.array([0, time._end - time._start]) if series else time._length * np.arange(time._count + 1)
    values = np.broadcast_to(kernel({"t": elapsed}), elapsed.shape)
    if not np.isfinite(values).all():
        at = elapsed[np.argmin(np.isfinite(values))]
        raise InputError(
            f"the kernel is not finite at the elapsed time {at:g}"
            + ": the rule samples it there, so shift a singular kernel, as in (t + 0.001)**-0.5" * (not at)
        )
    return PronyHistory(series, time._length, size) if series else FullHistory(values, time._length, size)
