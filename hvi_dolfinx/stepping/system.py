"""What a stepper needs of a problem, and what it offers in return."""

from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np
from petsc4py import PETSc

from hvi_dolfinx.solver import Constraints, InclusionSolver, Operator, Solution, Unknowns


@dataclass(frozen=True)
class State:
    """All that the next step depends on. It is never changed, so a step that fails needs no undoing.

    Attributes:
        step: The number of steps that led to it.
        x: The unknowns.
        variables: The value of each state variable, by name.
        solution: That of the last solve; None for an initial value, or a state from a checkpoint.
        trials: The values that the state variables had in that solve.
    """

    step: int
    time: float
    x: np.ndarray
    variables: dict[str, Any] = field(default_factory=dict)
    solution: Solution | None = None
    trials: dict[str, Any] = field(default_factory=dict)


class System(Protocol):
    """mass(t) x' + operator(t)(x) + constraints(t) ∋ 0. What is unchanged stays the same object."""

    unknowns: Unknowns
    constant: bool  # no matrix depends on time

    def mass(self, t: float) -> PETSc.Mat:
        """The matrix of the time derivative."""
        ...

    def operator(self, t: float) -> Operator:
        """The smooth part."""
        ...

    def constraints(self, t: float) -> Constraints:
        """The laws, bounds and prescribed values."""
        ...

    def solve(self, solver: InclusionSolver, operator: Operator, t: float, x: np.ndarray) -> Solution:
        """Solve operator + constraints(t) ∋ 0 from x, also where the laws follow their own multipliers."""
        ...


class Stepper(Protocol):
    """Turns a step into an inclusion, and has its `solver` solve that."""

    solver: InclusionSolver

    def attempt(self, state: State, t: float, dt: float) -> Solution:
        """The solution at the time t, which is dt after the state's. Collective."""
        ...
