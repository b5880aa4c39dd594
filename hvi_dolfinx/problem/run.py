"""The one time loop: a problem under way, and the results that it hands out."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from dolfinx import fem

from hvi_dolfinx.errors import ConvergenceError
from hvi_dolfinx.expressions.callables import reporting_failures
from hvi_dolfinx.parallel import anywhere, total
from hvi_dolfinx.problem.problem import Problem
from hvi_dolfinx.problem.result import Result
from hvi_dolfinx.stepping.system import State
from hvi_dolfinx.terms.state import KeyedArrays, Reader
from hvi_dolfinx.terms.traces import Trace


class Run:
    """Step 0 is the initial state; a stationary problem has one step. The methods are collective.

    Making one checks the input at the first time.

    Args:
        now: The time of a stationary problem.

    Attributes:
        state: The last accepted one.
        iterations: The Newton steps so far.
        residual, algebraic_error: The largest so far.
    """

    def __init__(self, problem: Problem, now: float = 0.0) -> None:
        self.problem = problem
        self.space = problem.space
        self.comm = problem.space.comm
        self.schedule = problem.time
        self.steps = problem.time._count if problem.time else 1
        self.solver = problem.stepper.solver
        self.state = problem.given_state(problem.time._start if problem.time else now)
        with reporting_failures(self.comm):
            self._first = problem.constraints(self.time)
        self.iterations = 0
        self.residual = 0.0
        self.algebraic_error = 0.0

    @property
    def step(self) -> int:
        return self.state.step

    @property
    def time(self) -> float:
        return self.state.time

    @property
    def x(self) -> np.ndarray:
        return self.state.x

    def begin(self) -> None:
        """Reach step 0, unless a state is restored instead."""
        if self.schedule:
            try:
                with reporting_failures(self.comm):
                    state = self.problem.started(self.state)
                self._accept(state)
            except ConvergenceError as error:
                raise ConvergenceError(f"step 0 of {self.steps} (t = {self.time:g}): {error}") from None

    def advance(self) -> None:
        """Take the next step. If it fails, the run stays as it was."""
        time = self.schedule
        t = time._at(self.step + 1) if time else self.time
        try:
            with reporting_failures(self.comm):
                state = self.problem.attempt(self.state, t, time._length if time else 0.0)
            self._accept(state)
        except ConvergenceError as error:
            place = (
                f"step {self.step + 1} of {self.steps} (t = {t:g})"
                if time
                else "the stationary solve (step 1 of 1)"
            )
            raise ConvergenceError(f"{place}: {error}") from None

    def _accept(self, state: State) -> None:
        self.state = state
        if solution := state.solution:
            self.iterations += solution.iterations
            self.residual = max(self.residual, solution.residual)
            self.algebraic_error = max(self.algebraic_error, solution.error)

    def results(self) -> Iterator[Result]:
        """From the start, the result of each step."""
        self.begin()
        while self.step < self.steps:
            self.advance()
            yield self.result()

    def final(self) -> Result:
        """From the start, the result of the last step."""
        self.begin()
        while self.step < self.steps:
            self.advance()
        return self.result()

    def result(self) -> Result:
        """That of the present state."""
        solution = self.state.solution
        energy = self.energy()
        return Result(
            u=self.space.function(self.x, "u"),
            multipliers=self.multipliers(),
            residual=self.residual,
            iterations=self.iterations,
            path=self.solver.path,
            time=self.time,
            step=self.step,
            fields=self.fields(),
            totals=self.totals(),
            algebraic_error=self.algebraic_error,
            energy=energy,
            stable=solution.stable if solution else None,
        )

    def energy(self) -> float | None:
        """That of the last step, if it has one."""
        solution = self.state.solution
        if solution is None or solution.stable is None:
            return None
        for each in self.problem.variables:  # as they were during the step
            each.load(self.state.trials[each.name])
        with np.errstate(all="ignore"):
            result = solution.smooth_energy()
            result += float(total(self.comm, solution.constraints.potential(solution.x)))
        return result if np.isfinite(result) else None

    def multipliers(self) -> dict[Any, fem.Function]:
        self.problem.load(self.state)
        return self.problem.outputs.multipliers(self.state)

    def fields(self) -> dict[str, fem.Function]:
        self.problem.load(self.state)
        result = self.problem.outputs.fields(self.state)
        for each in self.problem.variables:
            result |= each.fields(self.state.variables[each.name])
        return result

    def totals(self) -> dict[str, float]:
        self.problem.load(self.state)
        return self.problem.outputs.totals(self.state)

    def traces(self) -> list[Trace]:
        self.problem.load(self.state)
        return self.problem.outputs.traces(self.state)

    def variables_at(self, point: np.ndarray) -> dict[str, float]:
        """The state variables that have a value at a probe."""
        self.problem.load(self.state)
        return self.problem.outputs.at(self.state, point)

    def jumping_downward(self) -> list[str]:
        """The keys of the laws that do so at the start."""
        problem = self.problem
        keys = [f"{term.key}.law" for term in problem.nodal.terms if term.law]
        laws = self._first.every_law
        if contact := problem.contact:
            keys += contact.keys
            nodal = problem.nodal.at(self.time)
            laws = contact.constraints(nodal, self.time, contact.pressure + 1).every_law
        pairs = zip(keys, laws, strict=True)
        return list(dict.fromkeys(key for key, each in pairs if anywhere(self.comm, (each.jumps < 0).any())))

    def arrays(self) -> KeyedArrays:
        """The state, for a checkpoint."""
        result = {"u": self.space.keyed(self.space.values(self.x))}
        for each in self.problem.variables:
            result |= each.arrays(self.state.variables[each.name])
        return result

    def restore(self, step: int, read: Reader) -> None:
        """Go on from the state of a checkpoint."""
        x = self.space.unknowns(read("u", self.space.node_keys).ravel())
        variables = {each.name: each.restored(read, step) for each in self.problem.variables}
        self.state = State(step, self.schedule._at(step) if self.schedule else self.time, x, variables)
