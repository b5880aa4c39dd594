"""Long memory by the right-rectangle rule, Σⱼ kⱼ kernel(tₙ - tⱼ) uⱼ over the steps j ≤ n of length kⱼ.

The last term is implicit and goes into the matrix; a history supplies the others. It remembers
displacements, not strains, since the strain is linear in them.
"""

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hvi_dolfinx.errors import InputError
from hvi_dolfinx.expressions import Expression
from hvi_dolfinx.expressions.calculus import exponentials
from hvi_dolfinx.fem.space import Space
from hvi_dolfinx.meshing.memory import available_memory
from hvi_dolfinx.physics.elasticity import MemoryTerm
from hvi_dolfinx.solver import Solution
from hvi_dolfinx.stepping import Time
from hvi_dolfinx.terms.state import KeyedArrays, Reader, Step, Variable

_BLOCK = 32  # steps in one array of a full history


@dataclass(frozen=True)
class History:
    """The value of a memory in one state.

    Attributes:
        kept: What is remembered of the steps so far, in the form that the kind of memory chooses.
        weight: That of the last step's own displacement, k · kernel(0).
        past: The sum over the steps before the last.
    """

    kept: Any
    weight: float
    past: np.ndarray


class _Memory(Variable[History]):
    """What the two kinds of memory share. The arguments are those of `memory_of`."""

    in_matrix = True

    def __init__(self, number: int, term: MemoryTerm, space: Space, time: Time) -> None:
        self.name = f"memory-{number}"
        self.term = term
        self.space = space
        self.time = time
        self._cartesian = Space(space.V)

    @abstractmethod
    def _past(self, kept: Any, step: Step) -> np.ndarray:
        """The explicit part of the sum at the end of the step."""

    @abstractmethod
    def _recorded(self, kept: Any, step: Step, u: np.ndarray) -> Any:
        """What is kept once the step has ended with the displacement u."""

    @abstractmethod
    def _rows(self, kept: Any) -> list[np.ndarray]:
        """What is kept, as the vectors of a checkpoint."""

    def _history(self, kept: Any) -> History:
        return History(kept, 0.0, np.zeros(self.space.owned))

    def trial(self, value: History, step: Step) -> History:
        """The history with the implicit weight and the explicit sum for this step."""
        if not step.length:
            return value
        weight = step.length * float(self.term.kernel({"t": 0.0}))
        return History(value.kept, weight, self._past(value.kept, step))

    def load(self, value: History) -> None:
        """Put the weight and the sum into the stress."""
        self.term.weight.value = value.weight
        self._cartesian.assign(self.term.past, value.past)

    def accepted(self, trial: History, step: Step, solution: Solution) -> History:
        """The history with this step's displacement added."""
        if not step.length:
            return trial
        u = self.space.values(solution.x)
        return replace(trial, kept=self._recorded(trial.kept, step, u))

    def arrays(self, value: History) -> KeyedArrays:
        """One array for each vector that is kept."""
        return {f"{self.name}-{j}": self.space.keyed(row) for j, row in enumerate(self._rows(value.kept))}

    def _read(self, read: Reader, j: int) -> np.ndarray:
        return read(f"{self.name}-{j}", self.space.node_keys).ravel()


class PronyMemory(_Memory):
    """For a kernel Σ aᵢ exp(rᵢ t): one vector for each exponential, whatever the number of steps.

    With k the run's nominal step, vector i after step n is Σⱼ (kⱼ / k) exp(rᵢ (tₙ + k - tⱼ)) uⱼ. So it is
    already decayed to the end of one more such step.

    Args:
        series: The amplitude aᵢ for each rate rᵢ. The other arguments are those of `memory_of`.
    """

    def __init__(
        self, number: int, term: MemoryTerm, space: Space, time: Time, series: dict[float, float]
    ) -> None:
        super().__init__(number, term, space, time)
        self.rates = np.array(list(series))
        self.weights = time._length * np.array(list(series.values()))

    def initial(self) -> History:
        """Nothing is remembered: all sums are zero."""
        return self._history(np.zeros((len(self.rates), self.space.owned)))

    def _past(self, kept: np.ndarray, step: Step) -> np.ndarray:
        return (self.weights * self._decay(step.length - self.time._length)) @ kept

    def _recorded(self, kept: np.ndarray, step: Step, u: np.ndarray) -> np.ndarray:
        nominal = self.time._length
        at_end_of_step = kept * self._decay(step.length - nominal)[:, None]
        sums = at_end_of_step + step.length / nominal * u
        return sums * self._decay(nominal)[:, None]

    def _decay(self, duration: float) -> np.ndarray:
        """The factor by which each exponential changes in that time."""
        return np.exp(self.rates * duration)

    def _rows(self, kept: np.ndarray) -> list[np.ndarray]:
        return list(kept)

    def restored(self, read: Reader, number: int) -> History:
        """The sums from a checkpoint."""
        sums = [self._read(read, j) for j in range(len(self.rates))]
        return self._history(np.array(sums))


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
        weights = self.term.kernel({"t": elapsed}) * kept.lengths
        result = np.zeros(self.space.owned)
        for k, block in enumerate(kept.blocks):
            result += weights[k * _BLOCK : (k + 1) * _BLOCK] @ block
        in_blocks = len(kept.blocks) * _BLOCK
        for weight, u in zip(weights[in_blocks:], kept.rest, strict=True):
            result += weight * u
        return result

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

    def _rows(self, kept: _Steps) -> list[np.ndarray]:
        return [*(row for block in kept.blocks for row in block), *kept.rest]

    def restored(self, read: Reader, number: int) -> History:
        """The displacements of the first `number` steps from a checkpoint."""
        kept = _Steps()
        for j in range(number):
            u = self._read(read, j)
            step = Step(u, self.time._at(j), self.time._at(j + 1), self.time._length)
            kept = self._recorded(kept, step, u)
        return self._history(kept)


def memory_of(number: int, term: MemoryTerm, space: Space, time: Time) -> Variable[History]:
    """The cheapest state variable for a memory term's kernel. Collective.

    Args:
        number: The term's place in the solid's list, which names it in checkpoints.
        term: Its kernel, and the coefficients through which it enters the stress.
        space: That of the displacement.
        time: The steps of the run.

    Raises:
        InputError: If the kernel is not finite where it is sampled, or the history would not fit in memory.
    """
    series = exponentials(term.kernel)
    if series:
        _require_finite(term.kernel, np.array([0, time._end - time._start]))
        return PronyMemory(number, term, space, time, series)
    needed = 8.0 * time._count * space.comm.allreduce(space.owned)  # bytes
    if needed > available_memory(space.comm):
        raise InputError(
            f"this is no sum of exponentials, so every step is kept: {needed / 1e9:.3g} GB, "
            "more than there is. Take fewer steps, or fit a Prony series"
        )
    _require_finite(term.kernel, time._length * np.arange(time._count + 1))
    return FullMemory(number, term, space, time)


def _require_finite(kernel: Expression, elapsed: np.ndarray) -> None:
    finite = np.isfinite(np.broadcast_to(kernel({"t": elapsed}), elapsed.shape))
    if finite.all():
        return
    first = elapsed[np.argmin(finite)]
    message = f"the kernel is not finite at the elapsed time {first:g}"
    if first == 0:
        message += ": the rule samples it there, so shift a singular kernel, as in (t + 0.001)**-0.5"
    raise InputError(message)
