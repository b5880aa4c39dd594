"""The run of a residual with terms: stationary, or stepped by any scheme."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from hvi_dolfinx.models.assembly import Assembled, Residual
from hvi_dolfinx.models.run import Run, Trace
from hvi_dolfinx.models.terms import Placement
from hvi_dolfinx.parallel import anywhere, largest, smallest, warn
from hvi_dolfinx.solver import Constraints, InclusionSolver, Operator, Solution, Solver, Unknowns
from hvi_dolfinx.stepping import Time
from hvi_dolfinx.stepping.schemes import stepper_for


@dataclass(eq=False)
class FormSystem:
    """A semi-discrete system made of UFL forms. Several runs may share one.

    Attributes:
        constant, constant_mass: Whether no matrix, and whether the mass, is free of time.
        inspect: Looks at each new state, to warn of it.
    """

    unknowns: Unknowns
    residual: Residual
    capacity: Assembled | None
    placement: Placement
    constant: bool
    constant_mass: bool = False
    inspect: Callable[[np.ndarray], None] | None = None

    def mass(self, t: float) -> PETSc.Mat:
        assert self.capacity is not None
        self.residual.prepare(t)
        return self.capacity()

    def operator(self, t: float) -> Operator:
        return self.residual.at(t)

    def constraints(self, t: float) -> Constraints:
        self.residual.prepare(t)
        return self.placement.at(t)


class SystemRun(Run):
    def __init__(
        self, system: FormSystem, time: Time | None, options: Solver, initial: np.ndarray, now: float = 0.0
    ) -> None:
        super().__init__(time)
        self.system, self.placement, self.space, self.x = (
            system,
            system.placement,
            system.residual.space,
            initial,
        )
        self.comm = self.space.comm
        self.stepper = time and stepper_for(system, time, options)
        self.solver = self.stepper.solver if self.stepper else InclusionSolver(system.unknowns, options)
        self._first = system.constraints(self.time if time else now)

    def begin(self) -> None:
        if not self.schedule:
            return
        bounds = self.system.constraints(self.time)
        inside = np.where(self.placement.prescribed, self.x, np.clip(self.x, bounds.lower, bounds.upper))
        moved = largest(self.comm, np.abs(inside - self.x))
        if moved > 1e-12 * largest(self.comm, np.abs(inside)):
            warn(
                self.comm,
                f"time.initial lies outside the bounds by up to {moved:.3g}, and was projected onto them",
            )
        self.x = inside

    def _solve(self, step: int) -> Solution:
        if self.stepper:
            solution = self.stepper.step(self.x, step)
        else:
            solution = self.solver.solve(self.system.operator(0.0), self.system.constraints(0.0), self.x)
        if self.system.inspect:
            self.system.inspect(solution.x)
        return solution

    @property
    def path(self) -> str:
        return self.solver.path

    @property
    def drops(self) -> list[str]:
        keys = [f"{term.key}.law" for term in self.placement.terms if term.law]
        return [
            key
            for key, each in zip(keys, self._first.laws, strict=True)
            if anywhere(self.comm, (each.jumps < 0).any())
        ]

    def multipliers(self) -> dict[Any, fem.Function]:
        return self.placement.functions(self.solution)

    def fields(self) -> dict[str, fem.Function]:
        terms = self.placement.terms
        if not any(term.lower or term.upper for term in terms) or any(
            term.space is not self.space for term in terms
        ):
            return {}
        contact = np.zeros(self.space.size)
        for term, on in zip(terms, self.placement.contact(self.x), strict=True):
            contact[term.nodes[on]] = 1
        function = self.space.function(contact, "contact")
        function.x.array[:] = function.x.array > 0.5  # cells of a lower degree interpolate it
        return {"contact": function}

    def totals(self) -> dict[str, float]:
        result = {"u_min": smallest(self.comm, self.x), "u_max": largest(self.comm, self.x, -np.inf)}
        measures = self.placement.contact_measures(self.x)
        bounded = {
            f"contact_measure_{term.name}": float(size)
            for term, size in zip(self.placement.terms, measures, strict=True)
            if term.lower or term.upper
        }
        return result | {"contact_measure": float(measures.sum())} | (bounded if len(bounded) > 1 else {})

    def traces(self) -> list[Trace]:
        result = []
        for term, multipliers in zip(
            self.placement.terms, self.placement.multipliers(self.solution), strict=True
        ):
            lower, upper = (
                np.full(len(term.nodes), absent) if bound is None else bound(self.time)
                for bound, absent in ((term.lower, -np.inf), (term.upper, np.inf))
            )
            variables = term.nodal_law(self.time).variables if term.law else {}
            # Under a prescribed value the reaction takes any force, so the law selects nothing.
            multipliers[self.placement.prescribed[term.unknowns] | (self.solution is None)] = np.nan
            points, values = term.space.points[term.nodes], self.x[term.unknowns]
            result.append(
                Trace(
                    str(term.name),
                    "u",
                    term.dim,
                    term.law,
                    points,
                    values,
                    multipliers,
                    lower,
                    upper,
                    variables,
                )
            )
        return result
