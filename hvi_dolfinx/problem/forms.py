"""Problems made of a user's own UFL forms."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from hvi_dolfinx.errors import InputError
from hvi_dolfinx.fem.assembly import Assembled, Residual, depends_on
from hvi_dolfinx.fem.motions import bodies_of, fields_of, pattern_of
from hvi_dolfinx.fem.nodal_values import NodalValues
from hvi_dolfinx.fem.space import Space
from hvi_dolfinx.meshing import Mesh
from hvi_dolfinx.parallel import anywhere
from hvi_dolfinx.problem.model import Model
from hvi_dolfinx.problem.outputs import Outputs
from hvi_dolfinx.problem.placing import Term, placed
from hvi_dolfinx.problem.problem import Knowledge, Problem
from hvi_dolfinx.problem.result import Result
from hvi_dolfinx.problem.run import Run
from hvi_dolfinx.solver import Solver, Unknowns
from hvi_dolfinx.solver.algebra import differ
from hvi_dolfinx.stepping import Time
from hvi_dolfinx.terms.contact import ContactTerms
from hvi_dolfinx.terms.contact_state import ContactForces
from hvi_dolfinx.terms.nodal import NodalTerms
from hvi_dolfinx.terms.state import FunctionVariable, StateVariable, Variable


@dataclass(frozen=True, eq=False)
class _Given:
    """The arguments of a problem."""

    F: ufl.Form
    u: fem.Function
    bcs: Sequence[fem.DirichletBC]
    terms: Sequence[Term]
    J: ufl.Form | None
    t: fem.Constant | None
    update: Callable[[float], None] | None
    time: Time | None
    mass: ufl.Form | None
    state: Sequence[StateVariable]
    solver: Solver
    compiler: dict[str, Any]  # keywords of `fem.form`


class FormProblem(Model):
    """What the two kinds of problem share. The methods are collective."""

    def __init__(self, given: _Given) -> None:
        self.u = given.u
        self.time = given.time
        self._given = given
        self._built = _built(given)
        self.mesh = self._built.mesh
        if given.time is None:
            self._built.constraints(self._now)  # to refuse bad terms at once
        self._geometry = given.u.function_space.mesh.geometry.x.copy()

    def _problem(self) -> Problem:
        """Built again if the mesh has moved, since its matrices, weights and normals then have."""
        geometry = self.u.function_space.mesh.geometry.x
        if differ(self._built.mesh.comm, geometry, self._geometry):
            self._built = _built(self._given)
            self._geometry = geometry.copy()
        # An evolution begins afresh. A stationary problem keeps its factors from one solve to the next.
        return replace(self._built) if self._given.time else self._built

    @property
    def _now(self) -> float:
        return 0.0 if self._given.t is None else float(self._given.t.value)

    def _start(self) -> Run:
        return Run(self._problem(), self._now)

    def _settings(self) -> Any:
        """The forms themselves cannot be compared, so each stands for something unknown."""
        given = self._given
        terms = [
            {key: value for key, value in vars(term).items() if key != "measure"} for term in given.terms
        ]
        degree = self.u.function_space.ufl_element().embedded_superdegree
        return {
            "mesh": self.mesh,
            "degree": degree,
            "F": object(),
            "terms": terms,
            "time": given.time,
            "solver": given.solver,
        }

    def steps(self) -> Iterator[Result]:
        """Update u step by step, and give the state after each."""
        run = self._start()
        values = run.space.values(run.x)
        try:
            for result in run.results():
                values = result.u.x.array[: run.space.owned].copy()
                run.space.assign(self.u, run.x)
                yield result
        except Exception:
            self._leave(run)
            values = run.space.values(run.x)
            raise
        finally:
            # No communication: a generator may be closed at any time.
            self.u.x.array[: run.space.owned] = values
        self.u.x.scatter_forward()

    def solve(self) -> Result:
        """Update u to the solution, or the final state: the local minimiser reached from it.

        Raises ConvergenceError, and leaves u at the last certified state, unless every step is certified.
        """
        run = self._start()
        try:
            return replace(run.final(), u=self.u)
        finally:
            self._leave(run)

    def _leave(self, run: Run) -> None:
        for each in run.problem.variables:
            each.load(run.state.variables[each.name])
        run.space.assign(self.u, run.x)


class InequalityProblem(FormProblem):
    """Find u within the bounds with 0 ∈ F(u; v) + Σ ∫ ∂j(B u) B v + N(u).

    It reads like DOLFINx's `NonlinearProblem`. A linear F is recognised, and assembled again only when its
    constants or coefficients change. Collective.

    Args:
        F: The smooth residual, linear in the test function.
        u: The unknown. Its value is the state that `solve` starts from.
        J: Replaces the derivative of a nonlinear F.
        t: The constant that tells the time to the forms, laws and bounds.
        time: Makes the problem quasistatic: it is solved at the start, and then at the end of each step.
        update: Called with the time before anything is assembled, to move boundary values for instance.
        state: The state variables, which are updated after each solve.
        keywords: DOLFINx's `petsc_options`, `petsc_options_prefix`, `jit_options`, `form_compiler_options`,
            `entity_maps` and `kind`.
    """

    def __init__(
        self,
        F: ufl.Form,
        u: fem.Function,
        *,
        bcs: Sequence[fem.DirichletBC] | None = (),
        terms: Sequence[Term] = (),
        J: ufl.Form | None = None,
        t: fem.Constant | None = None,
        time: Time | None = None,
        update: Callable[[float], None] | None = None,
        state: Sequence[StateVariable] = (),
        solver: Solver | None = None,
        **keywords: Any,
    ) -> None:
        _require_function(F, u)
        if time and time.scheme != "backward-euler":
            raise InputError("a quasistatic problem has no scheme: leave this out", "time.scheme")
        super().__init__(
            _Given(F, u, bcs or (), terms, J, t, update, time, None, state, *_options(solver, **keywords))
        )


class EvolutionProblem(FormProblem):
    """Step 0 ∈ m(u', v) + F(t, u; v) + Σ ∫ ∂j(B u) B v + N(u) by the scheme of `time`. Collective.

    Args:
        F, u, bcs, terms, J, state, keywords: As for `InequalityProblem`. u holds the initial value, unless
            `time` gives one.
        mass: The bilinear form m; ∫ u v by default.
        t: The constant by which the forms depend on time; it is set for each stage.
        update: Called with the time of each stage, to move boundary values for instance.
    """

    def __init__(
        self,
        F: ufl.Form,
        u: fem.Function,
        *,
        time: Time,
        bcs: Sequence[fem.DirichletBC] | None = (),
        terms: Sequence[Term] = (),
        mass: ufl.Form | None = None,
        J: ufl.Form | None = None,
        t: fem.Constant | None = None,
        update: Callable[[float], None] | None = None,
        state: Sequence[StateVariable] = (),
        solver: Solver | None = None,
        **keywords: Any,
    ) -> None:
        _require_function(F, u)
        V = u.function_space
        if mass is None:
            mass = ufl.inner(ufl.TrialFunction(V), ufl.TestFunction(V)) * ufl.dx
        if len(mass.arguments()) != 2 or u in mass.coefficients():
            raise InputError("expected a bilinear form that does not depend on u", "mass")
        super().__init__(
            _Given(F, u, bcs or (), terms, J, t, update, time, mass, state, *_options(solver, **keywords))
        )


def _require_function(F: Any, u: Any) -> None:
    if isinstance(u, list | tuple) or isinstance(F, list | tuple):
        raise InputError("lists of forms are not offered: write one form on a mixed space")
    if not isinstance(u, fem.Function) or u.x.array.dtype != np.float64:
        raise InputError("u must be a real Function, in double precision")
    if not isinstance(F, ufl.Form) or [each.ufl_function_space() for each in F.arguments()] != [
        u.function_space
    ]:
        raise InputError(
            "F must be a form in one test function from the space of u, with u for the trial function"
        )


def _options(
    solver: Solver | None,
    *,
    petsc_options: Mapping[str, Any] | None = None,
    petsc_options_prefix: str | None = None,
    jit_options: dict | None = None,
    form_compiler_options: dict | None = None,
    entity_maps: Sequence[Any] | None = None,
    kind: Any = None,
    P: Any = None,
) -> tuple[Solver, dict[str, Any]]:
    """The solver's and the compiler's, from DOLFINx's keywords."""
    if P is not None:
        raise InputError("a form for the preconditioner is not offered: choose one by petsc_options", "P")
    if kind not in (None, "mpi", "aij", "mpiaij", "seqaij"):
        raise InputError(
            f"the matrix is one AIJ matrix, not {kind!r}; a field split takes its fields from the space",
            "kind",
        )
    solver = solver or Solver()
    prefix = petsc_options_prefix or ""
    stored = PETSc.Options().getAll() if prefix else {}
    petsc = {key.removeprefix(prefix): value for key, value in stored.items() if key.startswith(prefix)}
    compiler = {
        "jit_options": jit_options,
        "form_compiler_options": form_compiler_options,
        "entity_maps": entity_maps,
    }
    return replace(solver, petsc={**petsc, **(petsc_options or {}), **solver.petsc}), compiler


def _require_ghosts(mesh: Mesh, forms: list[ufl.Form]) -> None:
    """Without ghost cells DOLFINx cannot integrate where two ranks meet, and in 1D calls it a boundary."""
    if mesh.comm.size == 1 or anywhere(mesh.comm, mesh.dolfinx.topology.index_map(mesh.dim).num_ghosts):
        return
    for integral in (each for form in forms for each in form.integrals()):
        whole_boundary = (
            integral.integral_type() == "exterior_facet" and integral.subdomain_id() == "everywhere"
        )
        if integral.integral_type() == "interior_facet" or (whole_boundary and mesh.dim == 1):
            raise InputError(
                "on several ranks this facet integral needs a mesh with ghost_mode=GhostMode.shared_facet",
                "F",
            )


def _built(given: _Given) -> Problem:
    u = given.u
    V = u.function_space
    mesh = Mesh._around(V.mesh)
    _require_ghosts(mesh, [given.F, *([given.mass] if given.mass else [])])
    owned = [bc.dof_indices()[0][: bc.dof_indices()[1]] for bc in given.bcs]
    prescribed = np.zeros(Space(V).owned, bool)
    prescribed[np.concatenate([np.empty(0, int), *owned])] = True
    space, terms, contact = placed(given.terms, mesh, V, prescribed)
    space.fields = fields_of(V, whole_vectors=contact is not None)
    space.compiler = given.compiler
    slots = [contact.nodes.slots(dofs) if contact else dofs for dofs in owned]

    def prepare(now: float) -> None:
        if given.t is not None:
            given.t.value = now
        if given.update is not None:
            given.update(now)

    def prescribe(now: float) -> list[tuple[np.ndarray, np.ndarray]]:
        values = np.full(len(u.x.array), np.nan)
        for bc in given.bcs:
            bc.set(values)
        if anywhere(space.comm, not np.isfinite(values[: space.owned][prescribed]).all()):
            raise InputError("a prescribed value is not finite", "bcs")
        return [(slot, values[dofs]) for slot, dofs in zip(slots, owned, strict=True)]

    def initial(now: float) -> np.ndarray:
        if given.time is None or given.time.initial is None:
            return space.unknowns(u.x.array)
        if u.ufl_shape:
            raise InputError("for a vector, set the initial value in u", "time.initial")
        return NodalValues(given.time.initial, space, slice(None), "time.initial")(now).copy()

    residual = Residual(
        space, given.F, u, prepare=prepare, jacobian=given.J, may_be_constant=given.mass is not None
    )
    element = V.ufl_element()
    # Multigrid's smoothers are not made for the saddle points that mixed spaces bring.
    degree = 2 if element.is_mixed else element.embedded_superdegree
    bodies = cache(lambda: bodies_of(space))
    nodal = NodalTerms(space, terms, prescribe, steady=False)
    masses = [given.mass] if given.mass else []
    return Problem(
        kind="form",
        mesh=mesh,
        unknowns=Unknowns(
            space.comm,
            space.size,
            mesh.dim,
            space.block,
            degree,
            bodies=bodies,
            pattern=lambda: pattern_of(space),
            splits=space.fields.labels if element.is_mixed else None,
        ),
        residual=residual,
        nodal=nodal,
        contact=contact,
        time=given.time,
        options=given.solver,
        outputs=Outputs(space, nodal, contact),
        mass_form=Assembled(space, given.mass) if given.mass else None,
        variables=_variables(given, space, contact),
        initial=initial,
        inspect=(lambda x: space.assign(u, x)) if given.time else None,  # `update` may read u
        constant=not depends_on([residual.derivative, *masses], given.t),
        constant_mass=not depends_on(masses, given.t),
        knowledge=Knowledge(doubt=_doubt(given, residual, nodal, contact)),
    )


def _variables(given: _Given, space: Space, contact: ContactTerms | None) -> list[Variable]:
    result: list[Variable] = [ContactForces(contact)] if contact else []
    for i, each in enumerate(given.state):
        result.append(FunctionVariable(each, lambda x: space.assign(given.u, x), f"state[{i}]"))
    if len({each.name for each in result}) < len(result):
        raise InputError("two state variables have the same name", "state")
    return result


def _doubt(given: _Given, residual: Residual, nodal: NodalTerms, contact: ContactTerms | None) -> str:
    """Why no uniqueness can be proved of these forms, if that is so."""
    if not residual.affine:
        return "the form is not linear in u, so its monotonicity is not known"
    if contact or (given.time and not given.mass):
        return "no condition is known for your own forms if they are quasistatic, or with a normal or a slip"
    if not given.time:
        return ""
    live = any(term.live for term in nodal.terms)
    if given.update or given.state or (live and given.t is not None):
        return "coefficients that `update`, a state variable or t may change cannot be bounded in advance"
    return ""
