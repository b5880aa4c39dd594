"""Stepping a solid: the bonding first, explicitly; then the displacement, with the memory's last term."""

from collections.abc import Callable
from functools import cache, cached_property
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from hvi_dolfinx.errors import ConvergenceError, InputError, under
from hvi_dolfinx.models import solid_results
from hvi_dolfinx.models.assembly import Loads, Residual, depends_on
from hvi_dolfinx.models.bonding import BondingField
from hvi_dolfinx.models.contact import ContactLaws, Tractions
from hvi_dolfinx.models.contact_nodes import ContactNodes
from hvi_dolfinx.models.coulomb import solve_with_pressure
from hvi_dolfinx.models.data import Data
from hvi_dolfinx.models.elasticity import Material
from hvi_dolfinx.models.facets import Facets
from hvi_dolfinx.models.memory import history_for
from hvi_dolfinx.models.motions import bodies_of, pattern_of
from hvi_dolfinx.models.run import Reader, Run, State, Trace
from hvi_dolfinx.models.space import Space, lagrange
from hvi_dolfinx.models.supports import Supports
from hvi_dolfinx.parallel import anywhere, total
from hvi_dolfinx.solver import Constraints, InclusionSolver, Solution, Unknowns


class SolidRun(Run):
    def __init__(self, model: Any) -> None:
        super().__init__(model.time)
        self.model, self.comm, mesh = model, model.mesh.comm, model.mesh
        V, self.data = lagrange(mesh.dolfinx, 1, (mesh.dim,)), Data(mesh)
        self.u = fem.Function(V)
        self.material = Material(model, self.data, self.u)
        self.supports = Supports(mesh, V, model.boundary)
        self.facets = [self._facets(k, V) for k in range(len(model.contact))]
        self.bonded = {
            k: BondingField(self.facets[k], entry.bonding, self.time, f"contact[{k}].bonding")
            for k, entry in enumerate(model.contact)
            if entry.bonding is not None
        }
        self.contact: ContactLaws | None = None
        self.tractions: Tractions | None = None
        self.space, self._prescribed, self.pressure = Space(V), self.supports.components, np.empty(0)
        if model.contact:
            rubs = [entry.friction is not None for entry in model.contact]
            nodes = ContactNodes(V, self.facets, rubs, (self.supports.holder >= 0).reshape(-1, mesh.dim))
            self.contact, self.space = ContactLaws(nodes, model.contact), nodes.space
            self._prescribed, self.pressure = nodes.slots(self._prescribed), np.zeros(len(nodes.area))
        self.x = np.zeros(self.space.size)
        self.histories = []
        for i, term in enumerate(self.material.memory):
            with under(f"solid.memory[{i}].kernel"):
                self.histories.append(history_for(self.comm, term.kernel, model.time, self.space.owned))
        self.residual_form = self._residual()
        unknowns = Unknowns(
            self.comm,
            self.space.size,
            mesh.dim,
            mesh.dim,
            convex=self.material.convex,
            bodies=cache(lambda: bodies_of(self.space, mesh)),
            pattern=lambda: pattern_of(self.space),
            lines=mesh._lines,
            points=self.space.points,
            frames=self.space.restriction,
            nodal=False,
        )
        constant = not depends_on([self.residual_form.derivative], self.data.t)
        repeated = self.steps > 3 or bool(self.contact and self.contact.coulomb)
        self.solver = InclusionSolver(
            unknowns, model.solver, repeated=repeated, constant=constant, evolving=True
        )
        # Memory changes the matrix after step 0, which therefore has a solver of its own.
        self._static = InclusionSolver(unknowns, model.solver) if self.histories else self.solver
        self._first = self.constraints(self.time, self.beta())(self.pressure + 1)

    def _facets(self, k: int, V: fem.FunctionSpace) -> Facets:
        mesh, entry = self.model.mesh, self.model.contact[k]
        with under(f"contact[{k}]"):
            facets = mesh._select(mesh.dim - 1, entry.on, entry.within)
            if anywhere(self.comm, not np.isin(facets, mesh._outer).all()):
                raise InputError(
                    "contact acts on the outer boundary, but these facets lie inside the body", "on"
                )
        return Facets(mesh, V, facets)

    def _residual(self) -> Residual:
        mesh, loads = self.model.mesh, Loads(self.space, self.data, 1)
        body = [("solid.body_force", self.model.body_force, ufl.dx(mesh.dolfinx))] * (
            self.model.body_force is not None
        )
        for key, value, over in body + self.supports.tractions:
            with under(key):
                formulas = self.data.read(value, (mesh.dim,))
            loads.add(formulas, over, key)
        dx = ufl.dx(degree=self.material.degree + (0 if mesh.dolfinx.ufl_cell().is_simplex else 2))
        form = self.material.work(ufl.TestFunction(self.space.V)) * dx
        return Residual(self.space, form, self.u, prepare=self.data.set_time, loads=loads, key="solid")

    def _bonding_values(self) -> dict[int, np.ndarray]:
        return {k: each.values for k, each in self.bonded.items()}

    def beta(self, values: dict[int, np.ndarray] | None = None) -> np.ndarray:
        """The bonding at the contact's corners."""
        values = self._bonding_values() if values is None else values
        per_facet = [values.get(k, np.zeros(len(each.keys))) for k, each in enumerate(self.facets)]
        return self.contact.nodes.at_corners(per_facet) if self.contact else np.empty(0)

    def constraints(self, t: float, beta: np.ndarray) -> Callable[[np.ndarray], Constraints]:
        """As a function of the pressure."""
        lower, upper = np.full(self.space.size, -np.inf), np.full(self.space.size, np.inf)
        lower[self._prescribed] = upper[self._prescribed] = self.supports.values(t)
        prescribed, contact = Constraints(lower, upper), self.contact
        return lambda pressure: contact.constraints(prescribed, t, beta, pressure) if contact else prescribed

    def begin(self) -> None:
        if self.schedule:
            self._take(0)
            self._static = self.solver

    def _solve(self, step: int) -> Solution:
        before = [(float(term.weight.value), term.past.x.array.copy()) for term in self.material.memory]
        try:
            return self._attempt(step)
        except (ConvergenceError, InputError):  # the last snapshot needs the stress of its own step
            self.data.t.value = self.time
            for term, (weight, past) in zip(self.material.memory, before, strict=True):
                term.weight.value, term.past.x.array[:] = weight, past
            raise

    def _attempt(self, step: int) -> Solution:
        time, contact, bonding = self.schedule, self.contact, self._bonding_values()
        t = time._at(step) if time else 0.0
        if time and step:
            u = self.space.assign(self.u, self.x).x.array.reshape(-1, self.space.block)
            bonding = {k: each.stepped(u, self.time, time._length) for k, each in self.bonded.items()}
            for term, history in zip(self.material.memory, self.histories, strict=True):
                term.weight.value = time._length * term.kernel({"t": 0.0})
                Space(self.space.V).assign(term.past, history.past())
        solver = self.solver if step else self._static
        operator, constraints = self.residual_form.at(t), self.constraints(t, self.beta(bonding))
        if contact and contact.coulomb:
            solution = solve_with_pressure(
                solver,
                operator,
                constraints,
                lambda each: contact.tractions(each).pressure.clip(0),
                self.x,
                self.pressure,
                contact.nodes.area,
            )
        else:
            solution = solver.solve(operator, constraints(self.pressure), self.x)
        # Only a certified step changes the state, so a failure leaves one that can be saved.
        if contact:
            self.tractions = contact.tractions(solution)
            self.pressure = self.tractions.pressure.clip(0)
        for k, values in bonding.items():
            self.bonded[k].values = values
        for history in self.histories if step else ():
            history.record(self.space.values(solution.x))
        return solution

    @cached_property
    def _side_keys(self) -> np.ndarray:
        assert self.contact is not None
        nodes = self.contact.nodes
        number = np.arange(len(nodes.side_node)) - np.searchsorted(nodes.side_node, nodes.side_node)
        return self.node_keys[nodes.nodes[nodes.side_node]] * 16 + number

    def state(self) -> State:
        state = super().state() | {
            f"bonding-{k}": (each.facets.keys, each.values[:, None]) for k, each in self.bonded.items()
        }
        for i, history in enumerate(self.histories):
            state |= {f"memory-{i}-{j}": self.keyed(row) for j, row in enumerate(history.rows())}
        return state | ({"pressure": (self._side_keys, self.pressure[:, None])} if self.contact else {})

    def restore(self, step: int, read: Reader) -> None:
        super().restore(step, read)
        for k, each in self.bonded.items():
            each.values = read(f"bonding-{k}", each.facets.keys)[:, 0]
        for i, history in enumerate(self.histories):
            history.restore(step, lambda j, i=i: read(f"memory-{i}-{j}", self.node_keys).ravel())  # type: ignore[misc]
        if self.contact:
            self.pressure = read("pressure", self._side_keys)[:, 0]

    @property
    def path(self) -> str:
        return self.solver.path

    @property
    def drops(self) -> list[str]:
        uses = self.contact.uses + self.contact.disc_uses if self.contact else []
        pairs = zip(uses, self._first.every_law, strict=True)
        return sorted({use.key for use, each in pairs if anywhere(self.comm, (each.jumps < 0).any())})

    def bonding(self) -> np.ndarray:
        return np.concatenate([np.empty(0), *self._bonding_values().values()])

    def bonding_error(self, fine: Run) -> Callable[[np.ndarray], float]:
        assert isinstance(fine, SolidRun)
        parts = [each.distance_from(fine.bonded[k]) for k, each in self.bonded.items()]
        ends = np.cumsum([len(each.values) for each in fine.bonded.values()], dtype=int)
        return lambda values: (
            sum(part(own) for part, own in zip(parts, np.split(values, ends), strict=False)) ** 0.5
        )

    def probe_extras(self, points: np.ndarray) -> list[dict[str, float]]:
        sums = (
            total(self.comm, sum((each.at(point) for each in self.bonded.values()), np.zeros(2)))
            for point in points
        )
        return [{"bonding": float(value / count)} if count else {} for value, count in sums]

    def multipliers(self) -> dict[Any, fem.Function]:
        return {}

    def fields(self) -> dict[str, fem.Function]:
        return solid_results.fields(self)

    def totals(self) -> dict[str, float]:
        return solid_results.totals(self)

    def traces(self) -> list[Trace]:
        return solid_results.traces(self)

    @cached_property
    def scalars(self) -> Space:
        """For scalar results. DOLFINx numbers its nodes as it does those of the displacement."""
        V = lagrange(self.model.mesh.dolfinx, 1)
        assert np.array_equal(V.dofmap.list, self.space.V.dofmap.list)
        return Space(V)

    @cached_property
    def stress_formulas(self) -> dict[str, tuple[fem.FunctionSpace, fem.Expression]]:
        result = {}
        for name, formula in (("stress", self.material.stress), ("von_mises", self.material.von_mises())):
            V = fem.functionspace(self.model.mesh.dolfinx, ("DG", 0, formula.ufl_shape))
            result[name] = V, fem.Expression(formula, V.element.interpolation_points)
        return result
