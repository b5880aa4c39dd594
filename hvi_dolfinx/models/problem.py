"""Inequalities for a user's own UFL residual."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from functools import cache
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from hvi_dolfinx.errors import InputError, under
from hvi_dolfinx.laws import Law
from hvi_dolfinx.models.assembly import Assembled, Residual, depends_on
from hvi_dolfinx.models.evolution import FormSystem, SystemRun
from hvi_dolfinx.models.motions import bodies_of, fields_of, pattern_of
from hvi_dolfinx.models.run import Result
from hvi_dolfinx.models.space import Space, nodal_weights
from hvi_dolfinx.models.terms import NodalValues, Placed, Placement
from hvi_dolfinx.parallel import anywhere
from hvi_dolfinx.solver import Solver, Unknowns
from hvi_dolfinx.stepping import Time


@dataclass(frozen=True, eq=False)
class Term:
    """∫ ∂j(u) v over `measure` (`dx` or `ds`) under nodal quadrature, with bounds at the same nodes.

    Args:
        law: None for bounds alone.
        lower, upper: A number, a string or function of x and t, or a UFL expression, Function or Constant.
        component: The sub-space of a vector or mixed u that the term acts on; a tuple descends further.
        name: Its key in `Result.multipliers`; by default its place in the list of terms.
    """

    law: Law | None
    measure: ufl.Measure
    _: KW_ONLY
    lower: Any = None
    upper: Any = None
    component: int | tuple[int, ...] | None = None
    name: str | None = None


class InequalityProblem:
    """Find u within the bounds with 0 ∈ F(u; v) + Σ ∫ ∂j(u) v + N(u).

    It reads like DOLFINx's `NonlinearProblem`. A linear F is recognised, and assembled again only when its
    constants or coefficients change. Collective.

    Args:
        F: The smooth residual, linear in the test function.
        u: The unknown, in a continuous Lagrange space. Its value is the state that `solve` starts from.
        J: Replaces the derivative of a nonlinear F.
        t: The constant that tells the time to laws and bounds.
    """

    def __init__(
        self,
        F: ufl.Form,
        u: fem.Function,
        *,
        bcs: Sequence[fem.DirichletBC] = (),
        terms: Sequence[Term] = (),
        J: ufl.Form | None = None,
        t: fem.Constant | None = None,
        solver: Solver | None = None,
    ) -> None:
        self.u, self._t = u, t
        self._system = _system(F, u, bcs, terms, J, t, None)
        self._run = SystemRun(self._system, None, solver or Solver(), np.empty(0), self._now)

    @property
    def _now(self) -> float:
        return 0.0 if self._t is None else float(self._t.value)

    def solve(self) -> Result:
        """Update u to the local minimiser reached from it. Collective.

        Raises ConvergenceError, and leaves u as it was, unless the result is certified.
        """
        run, now = self._run, self._now
        run.x = run.space.unknowns(self.u.x.array)
        try:
            solution = run.solver.solve(self._system.operator(now), self._system.constraints(now), run.x)
            run.solution = solution
            run.x = solution.x
            energy = run.energy()
        finally:
            run.space.assign(self.u, run.x)
        return Result(
            self.u,
            run.multipliers(),
            solution.residual,
            solution.iterations,
            run.path,
            now,
            1,
            run.fields(),
            run.totals(),
            solution.error,
            energy,
            solution.stable,
        )


class EvolutionProblem:
    """Step 0 ∈ m(u', v) + F(t, u; v) + Σ ∫ ∂j(u) v + N(u) by the scheme of `time`. Collective.

    Args:
        F, u, bcs, terms, J: As for `InequalityProblem`. u holds the initial value, unless `time` gives one.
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
        bcs: Sequence[fem.DirichletBC] = (),
        terms: Sequence[Term] = (),
        mass: ufl.Form | None = None,
        J: ufl.Form | None = None,
        t: fem.Constant | None = None,
        update: Callable[[float], None] | None = None,
        solver: Solver | None = None,
    ) -> None:
        V = u.function_space
        if mass is None:
            mass = ufl.inner(ufl.TrialFunction(V), ufl.TestFunction(V)) * ufl.dx
        if len(mass.arguments()) != 2 or u in mass.coefficients():
            raise InputError("expected a bilinear form that does not depend on u", "mass")
        self.u, self._time, self._options = u, time, solver or Solver()
        self._system = _system(F, u, bcs, terms, J, t, mass, update)

    def steps(self) -> Iterator[Result]:
        """Update u step by step, and give the state after each. Collective."""
        space, time = self._system.residual.space, self._time
        initial = space.unknowns(self.u.x.array)
        if time.initial is not None:
            if self.u.ufl_shape:
                raise InputError("for a vector, set the initial value in u", "time.initial")
            initial = NodalValues(time.initial, space, slice(None), "time.initial")(time._start).copy()
        run = SystemRun(self._system, time, self._options, initial)
        try:
            for result in run.results():
                space.assign(self.u, run.x)
                yield result
        finally:
            self.u.x.array[: space.owned] = run.x  # no communication: a generator may be closed at any time
        self.u.x.scatter_forward()

    def solve(self) -> Result:
        """Update u to the final state. Raises ConvergenceError unless every step is certified. Collective."""
        for result in self.steps():
            last = result
        return replace(last, u=self.u)


def _system(
    F: ufl.Form,
    u: fem.Function,
    bcs: Sequence[fem.DirichletBC],
    terms: Sequence[Term],
    J: ufl.Form | None,
    t: fem.Constant | None,
    mass: ufl.Form | None,
    update: Callable[[float], None] | None = None,
) -> FormSystem:
    V = u.function_space
    if u.x.array.dtype != np.float64:
        raise InputError("u must be real, in double precision")
    if not isinstance(F, ufl.Form) or [each.ufl_function_space() for each in F.arguments()] != [V]:
        raise InputError(
            "F must be a form in one test function from the space of u, with u for the trial function"
        )
    space = Space(V)
    space.fields = fields_of(V)

    def prepare(now: float) -> None:
        if t is not None:
            t.value = now
        if update is not None:
            update(now)

    def prescribe(now: float) -> list[tuple[np.ndarray, np.ndarray]]:
        values = np.full(len(u.x.array), np.nan)
        for bc in bcs:
            bc.set(values)
        owned = [bc.dof_indices()[0][: bc.dof_indices()[1]] for bc in bcs]
        if anywhere(space.comm, not all(np.isfinite(values[dofs]).all() for dofs in owned)):
            raise InputError("a prescribed value is not finite", "bcs")
        return [(dofs, values[dofs]) for dofs in owned]

    placed = [_place(term, i, space) for i, term in enumerate(terms)]
    if len({term.name for term in placed}) < len(placed):
        raise InputError("two terms have the same name", "terms")
    residual = Residual(space, F, u, prepare=prepare, jacobian=J)
    element = V.ufl_element()
    # Multigrid's smoothers are not made for the saddle points that mixed spaces bring.
    degree = 2 if element.is_mixed else element.embedded_superdegree
    unknowns = Unknowns(
        space.comm,
        space.size,
        V.mesh.topology.dim,
        space.block,
        degree,
        bodies=cache(lambda: bodies_of(space)),
        pattern=lambda: pattern_of(space),
    )
    constant = not depends_on([residual.derivative, *([mass] if mass else [])], t)
    return FormSystem(
        unknowns,
        residual,
        mass and Assembled(space, mass),
        Placement(space, placed, prescribe, False),
        constant,
    )


def _place(term: Term, index: int, space: Space) -> Placed:
    key, scalar, numbers = f"terms[{index}]", space, None
    if term.component is not None:
        sub = space.V
        for i in np.atleast_1d(term.component):
            if not 0 <= i < sub.num_sub_spaces:
                raise InputError(f"u has no component {term.component}", f"{key}.component")
            sub = sub.sub(int(i))
        collapsed, parents = sub.collapse()
        scalar, numbers = Space(collapsed), np.ravel(parents)
    element = scalar.V.ufl_element()
    if scalar.V.value_shape:
        raise InputError("u is not a scalar: name the component that the term acts on", f"{key}.component")
    if (
        element.family_name != "P"
        or element.discontinuous
        or (element.degree > 2 and "gll" not in element.lagrange_variant.name)
    ):
        raise InputError("laws and bounds need continuous Lagrange elements with Gauss-Lobatto nodes", key)
    kind = term.measure.integral_type() if isinstance(term.measure, ufl.Measure) else None
    if kind not in ("cell", "exterior_facet"):
        raise InputError("expected a measure dx or ds", f"{key}.measure")
    with under(key):
        weights = nodal_weights(scalar.V, term.measure)
    if not anywhere(space.comm, (weights > 0).any()):
        raise InputError("the measure selects nothing", f"{key}.measure")
    dim = space.V.mesh.topology.dim - (kind != "cell")
    return Placed.of(term, index if term.name is None else term.name, key, scalar, dim, weights, numbers)
