"""Cheng and Xiao's conditions for a solid in contact.

With m_A the monotonicity constant of the stress, and c the least number with ‖v‖ ≤ c ‖ε(v)‖ on the contact:

    uniqueness:    m_A > (m_τ + m_ν) c²
    existence:     m_A > (max(√3 c₁, m_τ) + m_ν) c²

m_ν is the Lipschitz constant of the normal law, m_τ the α of the friction law, and c₁ its growth constant:
friction(ut) ≤ c₀ + c₁ ut. A *smallness* is the right side over the left. With several entries, each one's
nodal mass is weighted by its own constants.
"""

import math
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from petsc4py import PETSc

from hvi_dolfinx.analysis.verdict import Verdict
from hvi_dolfinx.expressions.intervals import Interval
from hvi_dolfinx.expressions.tree import located, restricted
from hvi_dolfinx.fem.space import Space
from hvi_dolfinx.laws.slopes import steepest
from hvi_dolfinx.parallel import agreed, largest
from hvi_dolfinx.problem.problem import Problem
from hvi_dolfinx.solver.algebra import diagonal_matrix
from hvi_dolfinx.solver.spectrum import Pencil
from hvi_dolfinx.stepping.moments import some_steps, span
from hvi_dolfinx.terms.contact import ContactTerms
from hvi_dolfinx.terms.friction import FOR_EVER

_FOLLOWED = {"pressure": "the pressure, and for Coulomb's law", "un": "un, and for such a law"}
_BELOW_ONE = 1 - 1e-6  # Lanczos's method approaches an eigenvalue from below
_FAR = 1e40  # a slip beyond which a law's slope is its growth: c₀ covers whatever comes before


@dataclass(frozen=True)
class _Constants:
    """m_ν, m_τ and c₁ of one entry. Each is 0 if there is no such law."""

    lipschitz: float
    alpha: float
    growth: float

    @property
    def for_uniqueness(self) -> float:
        return self.alpha + self.lipschitz

    @property
    def for_existence(self) -> float:
        return max(math.sqrt(3) * self.growth, self.alpha) + self.lipschitz


def examine_contact(problem: Problem) -> Verdict:
    """The two conditions, for a problem that knows a lower bound of its operator. Collective."""
    assert problem.knowledge.lower_bound is not None
    contact = problem.contact
    constants = _constants(problem, contact) if contact else []
    laws = _listed(contact, constants) if contact else []
    if contact and contact.friction.followed:
        reason = (
            f"friction depends on {_FOLLOWED[contact.friction.followed[0]]} no such condition can be computed"
        )
        return Verdict(None, reason, laws=laws)
    if contact and contact.obstacles and not contact.obstacles.flat:
        return Verdict(None, "an obstacle is curved, so the room that it leaves may not be convex", laws=laws)
    bound = problem.knowledge.lower_bound()
    if isinstance(bound, str):
        return Verdict(None, bound, laws=laws)
    if not all(math.isfinite(each.for_uniqueness) for each in constants):
        reason = "a normal law jumps, a friction law jumps downward, or no limit on a slope can be proved"
        return Verdict(None, reason, math.inf, laws, existence_smallness=math.inf)
    matrix, monotonicity = bound
    trace = _Trace(problem, matrix)
    if not trace.pencil.definite:
        reason = "the prescribed displacements leave a rigid motion free, so there is no trace constant"
        return Verdict(None, reason, laws=laws)

    smallness = trace.squared([each.for_uniqueness for each in constants]) / monotonicity
    existence_smallness = trace.squared([each.for_existence for each in constants]) / monotonicity
    unique = smallness < _BELOW_ONE
    reason = f"the smallness {smallness:.4g} is not below 1, and the condition is only sufficient"
    if unique:
        reason = "the smallness is below 1" + problem.knowledge.premise
    return Verdict(
        unique or None,
        reason,
        smallness,
        laws,
        stationary_smallness=smallness,
        monotonicity=monotonicity,
        trace_constant=math.sqrt(trace.squared([1.0] * len(constants))) if contact else None,
        existence_smallness=existence_smallness,
        existence_condition=existence_smallness < _BELOW_ONE,
    )


class _Trace:
    """The nodal mass of the contact against a matrix, the product of the strains. Collective."""

    def __init__(self, problem: Problem, matrix: PETSc.Mat) -> None:
        self.contact = problem.contact
        self.space = Space(problem.space.V)
        free = ~problem.nodal.prescribed
        if self.contact:  # the matrix is in Cartesian components, and the unknowns there are turned
            free[self.contact.nodes.dofs] = ~self.contact.nodes.prescribed
        self.pencil = Pencil(self.space.comm, matrix, free, problem.mesh.dim)
        self._eigenvalue = cache(self._largest_eigenvalue)

    def squared(self, factors: list[float]) -> float:
        """The squared trace constant, if the mass of each entry is multiplied by its factor."""
        scale = max(factors, default=0.0)
        if scale in (0, math.inf):
            return scale
        return scale * self._eigenvalue(tuple(each / scale for each in factors))

    def _largest_eigenvalue(self, factors: tuple[float, ...]) -> float:
        assert self.contact is not None
        nodes = self.contact.nodes
        mass = np.zeros(self.space.owned // self.space.block)
        np.add.at(mass, nodes.corner_nodes, np.array(factors)[nodes.entry] * nodes.weights)
        return self.pencil.largest(diagonal_matrix(self.space.comm, mass.repeat(self.space.block)))


def _constants(problem: Problem, contact: ContactTerms) -> list[_Constants]:
    """Those of each entry, over all its nodes, times and states."""
    for t in some_steps(problem.time, 17):  # to find bad data early
        contact.constraints(problem.nodal.at(t), t, {"pressure": contact.pressure + 1})
    times = span(problem.time)
    given = located(contact.nodes.points) | contact.coefficients()
    result = []
    for k, entry in enumerate(contact.entries):
        own = np.flatnonzero(contact.nodes.entry == k)
        box = {name: Interval.point(values) for name, values in restricted(given, own).items()}
        box |= {"t": times, "pressure": Interval.point(1), "un": Interval.point(0)}
        if problem.time and entry.on_rate:
            # Step 0 is a static solve, and a step that fails is cut.
            box |= {name: Interval(0, FOR_EVER) for name in ("slid", "duration", "reached")}
        elif entry.on_rate:
            box |= {
                name: Interval.point(value)
                for name, value in restricted(contact.friction.history(), own).items()
            }
        box |= {name: Interval(*ends) for name, ends in entry.variables.items()}
        unlimited = np.full(len(own), np.inf)
        lipschitz = 0.0
        alpha = 0.0
        growth = 0.0
        if entry.normal is not None:
            # A regularised law is no steeper than the true one, but a ramp may reach in across the gap.
            gap = None if problem.options.regularization else contact.bounds[k].get("upper")
            upper = unlimited if gap is None else np.fmin(unlimited, gap.over(times).high)
            box |= contact.states[k].ranges(entry.normal, problem.time is not None)
            with agreed(contact.comm):
                lipschitz = steepest(entry.normal, box, -unlimited, upper, either_way=True)
        if (law := contact.friction.laws[k]) is not None:
            friction = law._mirrored()
            friction._continuous = law._continuous and law._zone is not None  # it is zero at ut = 0
            box |= contact.states[k].ranges(law, problem.time is not None)
            # In the slip itself, a law of its stretched length is steeper by the square of the stretch.
            stretches = np.linalg.eigvalsh(contact.nodes.stretch[contact.nodes.side[own]])
            factor = largest(contact.comm, stretches) ** 2
            with agreed(contact.comm):
                alpha = factor * steepest(friction, box, np.zeros(len(own)), unlimited)
                far = np.full(len(own), _FAR)
                growth = factor * steepest(friction, box, far, unlimited, either_way=True)
        result.append(_Constants(*(largest(contact.comm, each) for each in (lipschitz, alpha, growth))))
    return result


def _listed(contact: ContactTerms, constants: list[_Constants]) -> list[dict[str, Any]]:
    """The `laws` of a verdict."""
    laws: list[dict[str, Any]] = []
    for entry, own in zip(contact.entries, constants, strict=True):
        if entry.normal is not None:
            laws.append({"key": entry.keys["normal"], "lipschitz": own.lipschitz})
        if entry.friction is not None:
            laws.append({"key": entry.keys["friction"], "alpha": own.alpha, "growth": own.growth})
    return laws
