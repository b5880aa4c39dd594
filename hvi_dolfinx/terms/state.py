"""State variables: what a problem carries from one step to the next, besides u."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from dolfinx import fem

from hvi_dolfinx.errors import InputError
from hvi_dolfinx.fem.space import Space
from hvi_dolfinx.parallel import anywhere
from hvi_dolfinx.solver import Solution

# Arrays by name. Each has a row per key, and keys that do not depend on the number of ranks.
type KeyedArrays = dict[str, tuple[np.ndarray, np.ndarray]]
type Reader = Callable[[str, np.ndarray], np.ndarray]  # the rows of a stored array, for these keys


@dataclass(frozen=True)
class Step:
    """A step from the unknowns x at the time `start` to the time `end`. A static start has the `length` 0."""

    x: np.ndarray
    start: float
    end: float
    length: float


class Variable[T](ABC):
    """The rules of one state variable. Its values, of the type T, belong to the states and never change.

    Checkpoints, fields and studies see it through these methods alone. They are collective.

    Attributes:
        name: Its key in a state.
        in_matrix: Whether a step's length enters the operator through it.
    """

    name: str
    in_matrix = False

    @abstractmethod
    def initial(self) -> T:
        """The value before the first step."""

    def trial(self, value: T, step: Step) -> T:
        """The value that the step is solved with."""
        return value

    @abstractmethod
    def load(self, value: T) -> None:
        """Put the value into the forms and the laws."""

    def accepted(self, trial: T, step: Step, solution: Solution) -> T:
        """The value after the step."""
        return trial

    @abstractmethod
    def arrays(self, value: T) -> KeyedArrays:
        """For a checkpoint."""

    @abstractmethod
    def restored(self, read: Reader, number: int) -> T:
        """From a checkpoint that was written after the step of that number."""

    def fields(self, value: T) -> dict[str, fem.Function]:
        """For a snapshot."""
        return {}

    def measured(self, value: T) -> np.ndarray:
        """What a study compares."""
        return np.empty(0)

    def squared_distance(self, fine: "Variable") -> Callable[[T, np.ndarray], float]:
        """From a value to what is `measured` of the same variable on a finer mesh, in L²."""
        return lambda value, other: 0.0


@dataclass(frozen=True, eq=False)
class StateVariable:
    """A Function in your forms or laws that changes from step to step, such as damage or a plastic strain.

    Args:
        name: Its name in the fields and the checkpoints.
        function: Holds the initial value, and during a step the value after the last one.
        update: A UFL expression for the new value, in u and any coefficients. It is interpolated into the
            function's space once a step is certified.
    """

    name: str
    function: fem.Function
    update: Any


class FunctionVariable(Variable[np.ndarray]):
    """The rules of a user's `StateVariable`. `place(x)` puts unknowns into the u of its update."""

    def __init__(self, given: StateVariable, place: Callable[[np.ndarray], object], key: str) -> None:
        function = given.function
        if (
            not isinstance(function, fem.Function)
            or getattr(given.update, "ufl_shape", None) != function.ufl_shape
        ):
            raise InputError("expected a Function, and a UFL expression of its shape", key)
        if not str(given.name).isidentifier() or given.name == "u":
            raise InputError("a name has only letters, digits and _, and is not u", f"{key}.name")
        self.name = given.name
        self.key = key
        self.function = function
        self.place = place
        self.space = Space(function.function_space)
        self._update = fem.Expression(
            given.update, self.space.V.element.interpolation_points, comm=self.space.comm
        )

    def initial(self) -> np.ndarray:
        return self.space.unknowns(self.function.x.array)

    def load(self, value: np.ndarray) -> None:
        self.space.assign(self.function, value)

    def accepted(self, trial: np.ndarray, step: Step, solution: Solution) -> np.ndarray:
        self.place(solution.x)
        new = fem.Function(self.space.V)
        new.interpolate(self._update)
        value = self.space.unknowns(new.x.array)
        if anywhere(self.space.comm, not np.isfinite(value).all()):
            raise InputError(f"the new value is not finite when t = {step.end:g}", f"{self.key}.update")
        return value

    def arrays(self, value: np.ndarray) -> KeyedArrays:
        return {f"state-{self.name}": self.space.keyed(value)}

    def restored(self, read: Reader, number: int) -> np.ndarray:
        return read(f"state-{self.name}", self.space.node_keys).ravel()

    def fields(self, value: np.ndarray) -> dict[str, fem.Function]:
        return {self.name: self.space.function(value, self.name)}
