"""Long memory by the right-rectangle rule, Σⱼ kⱼ kernel(tₙ - tⱼ) uⱼ over the steps j ≤ n of length kⱼ.

The last term is implicit and goes into the matrix; a history supplies the others. It remembers
displacements, not strains, since the strain is linear in them.
"""

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hvi_dolfinx.errors import InputError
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
    """What is `kept` of earlier steps, and the last step's implicit `weight` and explicit sum `past`."""

    kept: Any
    weight: float
    past: np.ndarray


class _Memory(Variable[History]):
    in_matrix = True

    def __init__(self, number: int, term: MemoryTerm, space: Space, time: Time) -> None:
        self.name = f"memory-{number}"
        self.term = term
        self.space = space
        self.time = time
        self._cartesian = Space(space.V)

    @abstractmethod
    def _past(self, kept: Any, step: Step) -> np.ndarray: ...

    @abstractmethod
    def _recorded(self, kept: Any, step: Step, u: np.ndarray) -> Any: ...

    @abstractmethod
    def _rows(self, kept: Any) -> list[np.ndarray]: ...

    def _history(self, kept: Any) -> History:
        return History(kept, 0.0, np.zeros(self.space.owned))

    def trial(self, value: History, step: Step) -> History:
        if not step.length:
            return value
        return History(
            value.kept, step.length * float(self.term.kernel({"t": 0.0})), self._past(value.kept, step)
        )

    def load(self, value: History) -> None:
        self.term.weight.value = value.weight
        self._cartesian.assign(self.term.past, value.past)

    def accepted(self, trial: History, step: Step, solution: Solution) -> History:
        if not step.length:
            return trial
        return replace(trial, kept=self._recorded(trial.kept, step, self.space.values(solution.x)))

    def arrays(self, value: History) -> KeyedArrays:
        return {f"{self.name}-{j}": self.space.keyed(row) for j, row in enumerate(self._rows(value.kept))}

    def _read(self, read: Reader, j: int) -> np.ndarray:
        return read(f"{self.name}-{j}", self.space.node_keys).ravel()


class PronyMemory(_Memory):
    """For a sum of exponentials: one vector for each, whatever the number of steps.

    The sums are kept in units of the run's own step, and decayed by one such step ahead.
    """

    def __init__(
        self, number: int, term: MemoryTerm, space: Space, time: Time, series: dict[float, float]
    ) -> None:
        super().__init__(number, term, space, time)
        self.rates = np.array(list(series))
        self.weights = time._length * np.array(list(series.values()))

    def initial(self) -> History:
        return self._history(np.zeros((len(self.rates), self.space.owned)))

    def _past(self, kept: np.ndarray, step: Step) -> np.ndarray:
        return self.weights * np.exp(self.rates * (step.length - self.time._length)) @ kept

    def _recorded(self, kept: np.ndarray, step: Step, u: np.ndarray) -> np.ndarray:
        usual = self.time._length
        sums = kept * np.exp(self.rates * (step.length - usual))[:, None] + step.length / usual * u
        return sums * np.exp(self.rates * usual)[:, None]

    def _rows(self, kept: np.ndarray) -> list[np.ndarray]:
        return list(kept)

    def restored(self, read: Reader, number: int) -> History:
        return self._history(np.array([self._read(read, j) for j in range(len(self.rates))]))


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
        return self._history(_Steps())

    def _past(self, kept: _Steps, step: Step) -> np.ndarray:
        weights = self.term.kernel({"t": step.end - np.array(kept.ends)}) * kept.lengths
        result = np.zeros(self.space.owned)
        for k, block in enumerate(kept.blocks):
            result += weights[k * _BLOCK : (k + 1) * _BLOCK] @ block
        for weight, u in zip(weights[len(kept.blocks) * _BLOCK :], kept.rest, strict=True):
            result += weight * u
        return result

    def _recorded(self, kept: _Steps, step: Step, u: np.ndarray) -> _Steps:
        steps = _Steps((*kept.ends, step.end), (*kept.lengths, step.length), kept.blocks, (*kept.rest, u))
        if len(steps.rest) < _BLOCK:
            return steps
        return replace(steps, blocks=(*kept.blocks, np.array(steps.rest)), rest=())

    def _rows(self, kept: _Steps) -> list[np.ndarray]:
        return [*(row for block in kept.blocks for row in block), *kept.rest]

    def restored(self, read: Reader, number: int) -> History:
        kept = _Steps()
        for j in range(number):
            u = self._read(read, j)
            kept = self._recorded(kept, Step(u, self.time._at(j), self.time._at(j + 1), self.time._length), u)
        return self._history(kept)


def memory_of(number: int, term: MemoryTerm, space: Space, time: Time) -> Variable[History]:
    """The cheapest state variable for the term's kernel. Collective."""
    series = exponentials(term.kernel)
    needed = 8.0 * time._count * space.comm.allreduce(space.owned)
    if not series and needed > available_memory(space.comm):
        raise InputError(
            f"this is no sum of exponentials, so every step is kept: {needed / 1e9:.3g} GB, "
            "more than there is. Take fewer steps, or fit a Prony series"
        )
    elapsed = np.array([0, time._end - time._start]) if series else time._length * np.arange(time._count + 1)
    values = np.broadcast_to(term.kernel({"t": elapsed}), elapsed.shape)
    if not np.isfinite(values).all():
        at = elapsed[np.argmin(np.isfinite(values))]
        raise InputError(
            f"the kernel is not finite at the elapsed time {at:g}"
            + ": the rule samples it there, so shift a singular kernel, as in (t + 0.001)**-0.5" * (not at)
        )
    return PronyMemory(number, term, space, time, series) if series else FullMemory(number, term, space, time)
