"""A problem with no time derivative: each step is a stationary solve from the last."""

from hvi_dolfinx.solver import InclusionSolver, Solution, Solver
from hvi_dolfinx.stepping.system import State, System
from hvi_dolfinx.stepping.time import Time


class Quasistatic:
    """The stepper of a problem without a mass.

    Args:
        system: What is solved.
        time: None for a stationary problem.
        options: The solver's.
        iterated: A step takes several solves with one matrix.
        start_differs: The static start, of length 0, has another matrix than the steps.
        turning: The matrix changes within a step.
    """

    def __init__(
        self,
        system: System,
        time: Time | None,
        options: Solver,
        iterated: bool,
        start_differs: bool,
        turning: bool,
    ) -> None:
        self.system = system
        self.options = options
        self.start_differs = start_differs
        repeated = iterated or (time is not None and time._count > 3)
        self.solver = InclusionSolver(
            system.unknowns,
            options,
            repeated=repeated,
            constant=system.constant or (time is None and not turning),
            evolving=time is not None,
        )

    def attempt(self, state: State, t: float, dt: float) -> Solution:
        """The equilibrium at the time t that is reached from the state."""
        solver = self.solver
        if self.start_differs and not dt:  # a solver keeps its factors for the first matrix that it sees
            solver = InclusionSolver(self.system.unknowns, self.options)
        return self.system.solve(solver, self.system.operator(t), t, state.x)
