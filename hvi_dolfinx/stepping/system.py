"""What a stepper needs of a model, and what it offers in return."""

from typing import Protocol

import numpy as np
from petsc4py import PETSc

from hvi_dolfinx.solver import Constraints, InclusionSolver, Operator, Solution, Unknowns


class System(Protocol):
    """mass(t) x' + operator(t)(x) + constraints(t) ∋ 0. What is unchanged stays the same object."""

    unknowns: Unknowns
    constant: bool  # no matrix depends on time

    def mass(self, t: float) -> PETSc.Mat: ...

    def operator(self, t: float) -> Operator: ...

    def constraints(self, t: float) -> Constraints: ...


class Stepper(Protocol):
    solver: InclusionSolver

    def step(self, x: np.ndarray, number: int) -> Solution:
        """From the state after step `number` - 1 to the next. Collective."""
        ...
