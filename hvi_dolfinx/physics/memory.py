"""Long memory by the right-rectangle rule, Σⱼ kⱼ kernel(tₙ - tⱼ) uⱼ over the steps j ≤ n of length kⱼ.

The last term is implicit and goes into the matrix; a history supplies the others. It remembers
displacements, not strains, since the strain is linear in them.
"""

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hvi_dolfinx.errors import InputError
from hvi_dolfinx.fem.space import Space
from hvi_dolfinx.meshing.memory import available_memory
from hvi_dolfinx.physics.kernels import Kernel
from hvi_dolfinx.solver import Solution
from hvi_dolfinx.stepping import Time
from hvi_dolfinx.terms.state import KeyedArrays, Reader, Step, Variable

_BLOCK = 32  # steps in one array of a full history


@dataclass(frozen=True)
class History:
    """The value of a memory in one state. The arrays have a row for each of the kernel's patches.

    Attributes:
        kept: What is remembered of the steps so far, in the form that the kind of memory chooses.
        weight: That of the last step's own displacement, k · kernel(0).
        past: The sum over the steps before the last.
    """

    kept: Any
    weight: np.ndarray
    past: np.ndarray


class _Memory(Variable[History]):
    """What the two kinds of memory share. The arguments are those of `memory_of`."""

    in_matrix = True

    def __init__(self, number: int, kernel: Kernel, space: Space, time: Time) -> None:
        self.name = f"memory-{number}"
        self.kernel = kernel
        self.space = space
        self.time = time

    @abstractmethod
    def _past(self, kept: Any, step: Step) -> np.ndarray:
        """The explicit part of the sum at the end of the step."""

    @abstractmethod
    def _recorded(self, kept: Any, step: Step, u: np.ndarray) -> Any:
        """What is kept once the step has ended with the displacement u, whose ghosts are included."""

    def _history(self, kept: Any) -> History:
        return History(kept, np.zeros_like(self.kernel.at_zero), np.zeros(self.kernel.shape))

    def trial(self, value: History, step: Step) -> History:
        """The history with the implicit weight and the explicit sum for this step."""
        if not step.length:
            return value
        return History(value.kept, step.length * self.kernel.at_zero, self._past(value.kept, step))

    def load(self, value: History) -> None:
        """Put the weight and the sum into the stress."""
        self.kernel.load(value.weight, value.past)

    def accepted(self, trial: History, step: Step, solution: Solution) -> History:
        """The history with this step's displacement added."""
        if not step.length:
            return trial
        u = self.space.function(solution.x, "u").x.array.copy()
        return replace(trial, kept=self._recorded(trial.kept, step, u))


class PronyMemory(_Memory):
    """For a kernel Σ aᵢ exp(rᵢ t): one sum for each exponential, whatever the number of steps.

    With k the run's nominal step, sum i after step n is Σⱼ (kⱼ / k) exp(rᵢ (tₙ + k - tⱼ)) uⱼ. So it is
    already decayed to the end of one more such step.

    Args:
        series: What `kernel.prony_series` gives. The other arguments are those of `memory_of`.
    """

    def __init__(
        self, number: int, kernel: Kernel, space: Space, time: Time, series: tuple[np.ndarray, np.ndarray]
    ) -> None:
        super().__init__(number, kernel, space, time)
        self.amplitudes, self.rates = series

    def initial(self) -> History:
        """Nothing is remembered: all sums are zero."""
        return self._history(np.zeros((len(self.rates), *self.kernel.shape)))

    def _past(self, kept: np.ndarray, step: Step) -> np.ndarray:
        nominal = self.time._length
        weights = nominal * self.amplitudes * self._decay(step.length - nominal)
        return (weights * kept).sum(axis=0)

    def _recorded(self, kept: np.ndarray, step: Step, u: np.ndarray) -> np.ndarray:
        nominal = self.time._length
        at_end_of_step = kept * self._decay(step.length - nominal)
        sums = at_end_of_step + step.length / nominal * self.kernel.on_patches(u)
        return sums * self._decay(nominal)

    def _decay(self, duration: float) -> np.ndarray:
        """The factor by which each exponential changes in that time."""
        return np.exp(self.rates * duration)

    def arrays(self, value: History) -> KeyedArrays:
        """One array for each exponential."""
        return {f"{self.name}-{i}": self.kernel.keyed(each) for i, each in enumerate(value.kept)}

    def restored(self, read: Reader, number: int) -> History:
        """The sums from a checkpoint."""
        sums = [read(f"{self.name}-{i}", self.kernel.keys) for i in range(len(self.rates))]
        return self._history(np.reshape(sums, (len(sums), *self.kernel.shape)))


@dataclass(frozen=True)
class _Steps:
    """The ends and lengths of the steps so far, and their displacements, in full blocks and a rest."""

    ends: tuple[float, ...] = ()
    lengths: tuple[float, ...] = ()
    blocks: tuple[np.ndarray, ...] = ()
    rest: tuple[np.ndarray, ...] = ()


class FullMemory(_Memory):
    """For any other kernel: a vector for each step, and time for a step in proportion to their number."""

    def initial(self) -> History:
        """No step is remembered."""
        return self._history(_Steps())

    def _past(self, kept: _Steps, step: Step) -> np.ndarray:
        elapsed = step.end - np.array(kept.ends)
        blocks = [*kept.blocks, np.array(kept.rest)] if kept.rest else kept.blocks
        return self.kernel.convolution(elapsed, np.array(kept.lengths), blocks)

    def _recorded(self, kept: _Steps, step: Step, u: np.ndarray) -> _Steps:
        steps = _Steps(
            ends=(*kept.ends, step.end),
            lengths=(*kept.lengths, step.length),
            blocks=kept.blocks,
            rest=(*kept.rest, u),
        )
        if len(steps.rest) < _BLOCK:
            return steps
        return replace(steps, blocks=(*kept.blocks, np.array(steps.rest)), rest=())

    def arrays(self, value: History) -> KeyedArrays:
        """One array for each step; and if any was cut, one with all their ends and lengths."""
        kept = value.kept
        steps = [*(u for block in kept.blocks for u in block), *kept.rest]
        result = {f"{self.name}-{j}": self.space.keyed(u[: self.space.owned]) for j, u in enumerate(steps)}
        if any(length != self.time._length for length in kept.lengths):
            result[f"{self.name}-steps"] = (np.arange(2), np.array([kept.ends, kept.lengths]))
        return result

    def restored(self, read: Reader, number: int) -> History:
        """The displacements of the first `number` steps from a checkpoint."""
        cartesian = Space(self.space.V)
        ends = [self.time._at(j + 1) for j in range(number)]
        lengths = [self.time._length] * number
        if f"{self.name}-steps" in read:
            ends, lengths = read(f"{self.name}-steps", np.arange(2)).tolist()
        kept = _Steps()
        for j, (end, length) in enumerate(zip(ends, lengths, strict=True)):
            x = read(f"{self.name}-{j}", self.space.node_keys).ravel()
            step = Step(x, end - length, end, length)
            kept = self._recorded(kept, step, cartesian.function(x, "u").x.array.copy())
        return self._history(kept)


def memory_of(number: int, kernel: Kernel, space: Space, time: Time) -> Variable[History]:
    """The cheapest state variable for a memory's kernel. Collective.

    Args:
        number: The memory's place in the solid's list, which names it in checkpoints.
        kernel: Its kernel, with the coefficients through which it enters the stress.
        space: That of the displacement.
        time: The steps of the run.

    Raises:
        InputError: If the kernel is not finite where it is sampled, or the history would not fit in memory.
    """
    series = kernel.prony_series()
    if series is not None:
        kernel.require_finite(np.array([time._end - time._start]))
        return PronyMemory(number, kernel, space, time, series)
    needed = 8.0 * time._count * space.comm.allreduce(space.owned)  # bytes
    if needed > available_memory(space.comm):
        raise InputError(
            f"this is no sum of exponentials, so every step is kept: {needed / 1e9:.3g} GB, "
            "more than there is. Take fewer steps, or fit a Prony series"
        )
    kernel.require_finite(time._length * np.arange(1, time._count + 1))
    return FullMemory(number, kernel, space, time)
