"""A model under way: its state from step to step, and the results it hands out."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from dolfinx import fem

from hvi_dolfinx.errors import ConvergenceError, InputError, under
from hvi_dolfinx.expressions import constant
from hvi_dolfinx.laws import Law
from hvi_dolfinx.models.sampling import Probes
from hvi_dolfinx.models.space import Space, nodal_maximum
from hvi_dolfinx.parallel import total
from hvi_dolfinx.solver import Solution, Solver
from hvi_dolfinx.stepping import Time

# Arrays by name. Each has a row per key, and keys that do not depend on the number of ranks.
type State = dict[str, tuple[np.ndarray, np.ndarray]]
type Reader = Callable[[str, np.ndarray], np.ndarray]


@dataclass(frozen=True, eq=False)
class Result:
    """A certified state.

    Attributes:
        u: The solution.
        multipliers: By the name of each term, the member of ∂j + N that the solution selects; zero elsewhere.
        fields: What else the model computes, such as a solid's stress.
        totals: The model's columns of history.csv, such as the reactions.
        residual: The largest certificate of any step so far.
        iterations: The Newton steps so far.
        path: How the systems were solved: "direct", "condensed", "multigrid", "custom" or "none".
        algebraic_error: The largest of any step so far: an estimate of the distance from the exact solution
            of the discrete problem, over the spread of u.
        energy: The discrete energy, with j(0) = 0; in an evolution, the one that this step minimises. None if
            the problem has none.
        stable: Whether u is a local minimiser of that energy; None if there is none.
    """

    u: fem.Function
    multipliers: dict[Any, fem.Function]
    residual: float
    iterations: int
    path: str
    time: float
    step: int
    fields: dict[str, fem.Function] = field(default_factory=dict)
    totals: dict[str, float] = field(default_factory=dict)
    algebraic_error: float = 0.0
    energy: float | None = None
    stable: bool | None = None

    def at(self, points: Any) -> np.ndarray:
        """u at a list of points, on every rank. Collective."""
        V = self.u.function_space
        values = Probes(V, as_points(points, V.mesh.geometry.dim))(self.u)
        return values if self.u.ufl_shape else values[:, 0]


def as_points(points: Any, dim: int) -> np.ndarray:
    rows = []
    for i, point in enumerate(points):
        with under(f"[{i}]"):
            rows.append(
                [
                    constant(each)
                    for each in (point if isinstance(point, list | tuple | np.ndarray) else [point])
                ]
            )
            if len(rows[-1]) != dim:
                raise InputError(f"a point of a {dim}D mesh has {dim} coordinates, not {len(rows[-1])}")
    return np.array(rows).reshape(-1, dim)


@dataclass
class Trace:
    """What a law acts on and what it selects, at this rank's nodes."""

    name: str
    argument: str  # u, un or ut
    dim: int
    law: Law | None
    points: np.ndarray
    values: np.ndarray
    multipliers: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    variables: dict[str, Any]


class Run(ABC):
    """Step 0 is the initial state; a stationary problem has one step. The methods are collective."""

    space: Space
    x: np.ndarray

    def __init__(self, time: Time | None) -> None:
        self.schedule = time
        self.steps = time._count if time else 1
        self.step = self.iterations = 0
        self.residual = 0.0
        self.algebraic_error = 0.0
        self.solution: Solution | None = None

    @property
    def time(self) -> float:
        return self.schedule._at(self.step) if self.schedule else 0.0

    def begin(self) -> None:
        """Reach step 0, unless a state is restored instead."""
        return

    def advance(self) -> None:
        self._take(self.step + 1)

    def _take(self, step: int) -> None:
        try:
            solution = self._solve(step)
        except ConvergenceError as error:
            if self.schedule:
                raise ConvergenceError(
                    f"step {step} of {self.steps} (t = {self.schedule._at(step):g}): {error}"
                ) from None
            raise ConvergenceError(f"the stationary solve (step 1 of 1): {error}") from None
        self.step, self.solution, self.x = step, solution, solution.x
        self.iterations += solution.iterations
        self.residual = max(self.residual, solution.residual)
        self.algebraic_error = max(self.algebraic_error, solution.error)

    def energy(self) -> float | None:
        """That of the last step, if it has one."""
        solution = self.solution
        if solution is None or solution.stable is None:
            return None
        with np.errstate(all="ignore"):
            result = solution.smooth_energy()
            result += float(total(self.space.comm, solution.constraints.potential(solution.x)))
        return result if np.isfinite(result) else None

    def results(self) -> Iterator[Result]:
        self.begin()
        while self.step < self.steps:
            self.advance()
            yield self.result()

    def final(self) -> Result:
        self.begin()
        while self.step < self.steps:
            self.advance()
        return self.result()

    def result(self) -> Result:
        energy = self.energy()
        u = self.space.function(self.x, "u")
        return Result(
            u,
            self.multipliers(),
            self.residual,
            self.iterations,
            self.path,
            self.time,
            self.step,
            self.fields(),
            self.totals(),
            self.algebraic_error,
            energy,
            self.solution.stable if self.solution else None,
        )

    @cached_property
    def node_keys(self) -> np.ndarray:
        """A number for each owned node that is the same on any number of ranks."""
        V = self.space.V
        dofs = V.dofmap.list
        keys = np.zeros(V.dofmap.index_map.size_local + V.dofmap.index_map.num_ghosts, np.int64)
        cells = np.asarray(V.mesh.topology.original_cell_index, np.int64)
        for k in range(dofs.shape[1]):
            np.maximum.at(keys, dofs[:, k], cells * dofs.shape[1] + k)
        return nodal_maximum(V, keys)[: V.dofmap.index_map.size_local]

    def keyed(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.node_keys, values.reshape(len(self.node_keys), self.space.block)

    def state(self) -> State:
        return {"u": self.keyed(self.space.values(self.x))}

    def restore(self, step: int, read: Reader) -> None:
        self.step, self.x = step, self.space.unknowns(read("u", self.node_keys).ravel())

    def bonding(self) -> np.ndarray:
        """One value for each owned facet that has glue."""
        return np.empty(0)

    def bonding_error(self, fine: "Run") -> Callable[[np.ndarray], float]:
        """The L² distance of this run's bonding from values on the facets of a finer run."""
        return lambda _: 0.0

    def probe_extras(self, points: np.ndarray) -> list[dict[str, float]]:
        return [{} for _ in points]

    @property
    @abstractmethod
    def path(self) -> str: ...

    @property
    @abstractmethod
    def drops(self) -> list[str]:
        """The keys of the laws that jump downward."""

    @abstractmethod
    def _solve(self, step: int) -> Solution: ...

    @abstractmethod
    def multipliers(self) -> dict[Any, fem.Function]: ...

    @abstractmethod
    def fields(self) -> dict[str, fem.Function]: ...

    @abstractmethod
    def totals(self) -> dict[str, float]: ...

    @abstractmethod
    def traces(self) -> list[Trace]: ...


class Model(ABC):
    """A description of a problem. It is never changed, so `dataclasses.replace` makes variants of it."""

    mesh: Any
    time: Time | None
    solver: Solver

    @abstractmethod
    def _start(self) -> Run: ...

    def solve(self) -> Result:
        """The final state. Raises ConvergenceError unless every step is certified. Collective."""
        return self._start().final()

    def steps(self) -> Iterator[Result]:
        """The state after each step. Collective."""
        return self._start().results()
