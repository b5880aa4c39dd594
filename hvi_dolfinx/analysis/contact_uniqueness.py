"""The smallness of contact: (m_ν + m_τ) times the squared trace constant, over the monotonicity."""

import math
from typing import Any

import numpy as np
from dolfinx import fem

from hvi_dolfinx.analysis.verdict import Verdict
from hvi_dolfinx.expressions.intervals import Interval
from hvi_dolfinx.expressions.tree import located, restricted
from hvi_dolfinx.fem.space import Space
from hvi_dolfinx.laws.slopes import steepest
from hvi_dolfinx.parallel import largest
from hvi_dolfinx.problem.problem import Problem
from hvi_dolfinx.solver.algebra import diagonal_matrix
from hvi_dolfinx.solver.spectrum import Pencil
from hvi_dolfinx.stepping.moments import some_steps, span
from hvi_dolfinx.terms.contact import ContactTerms

_FOLLOWED = {"pressure": "the pressure, and for Coulomb's law", "un": "un, and for such a law"}


def examine_contact(problem: Problem) -> Verdict:
    """For a problem that knows a lower bound of its operator. Collective."""
    assert problem.knowledge.lower_bound is not None
    contact = problem.contact
    space = problem.space
    laws: list[dict[str, Any]] = []
    weights = np.zeros(space.owned // space.block)
    if contact:
        for t in some_steps(problem.time, 17):  # to find bad data early
            contact.constraints(problem.nodal.at(t), t, {"pressure": contact.pressure + 1})
        laws = _laws(problem, contact, weights)
    if contact and contact.followed:
        reason = f"friction depends on {_FOLLOWED[contact.followed[0]]} no such condition can be computed"
        return Verdict(None, reason, laws=laws)
    bound = problem.knowledge.lower_bound()
    if isinstance(bound, str):
        return Verdict(None, bound, laws=laws)
    if not all(math.isfinite(value) for law in laws for name, value in law.items() if name != "key"):
        reason = "a normal law jumps, a friction law jumps downward, or no limit on a slope can be proved"
        return Verdict(None, reason, math.inf, laws)
    form, monotonicity = bound
    free = ~problem.nodal.prescribed
    if contact:  # the form is in Cartesian components, and the unknowns there are turned
        free[contact.nodes.dofs] = ~contact.nodes.prescribed
    pencil = Pencil(space.comm, Space(space.V).matrix(fem.form(form)), free, problem.mesh.dim)
    if not pencil.definite:
        reason = "the prescribed displacements leave a rigid motion free, so there is no trace constant"
        return Verdict(None, reason, laws=laws)
    smallness = pencil.largest(diagonal_matrix(space.comm, weights.repeat(space.block))) / monotonicity
    if smallness < 1 - 1e-6:  # Lanczos's method approaches the eigenvalue from below
        return Verdict(True, "the smallness is below 1", smallness, laws, stationary_smallness=smallness)
    reason = f"the smallness {smallness:.4g} is not below 1, and the condition is only sufficient"
    return Verdict(None, reason, smallness, laws, stationary_smallness=smallness)


def _laws(problem: Problem, contact: ContactTerms, weights: np.ndarray) -> list[dict[str, Any]]:
    """Each law's constant, over all times and states. Adds the nodal weights times it to `weights`."""
    laws = []
    nodes = contact.nodes
    given = located(nodes.points) | contact.coefficients()
    for k, entry in enumerate(contact.entries):
        own = np.flatnonzero(nodes.entry == k)
        box = {name: Interval.point(values) for name, values in restricted(given, own).items()}
        box |= {"t": span(problem.time), "pressure": Interval.point(1), "un": Interval.point(0)}
        box |= {name: Interval(*ends) for name, ends in entry.variables.items()}
        none = np.full(len(own), np.inf)
        constants = {}
        if entry.normal is not None:
            # A regularised law is no steeper than the true one, but a ramp may reach in across the gap.
            gap = None if problem.options.regularization else contact.bounds[k].get("upper")
            upper = none if gap is None else np.fmin(none, gap.over(span(problem.time)).high)
            constants["normal", "lipschitz"] = steepest(entry.normal, box, -none, upper, either_way=True)
        if (friction := contact.friction_laws[k]) is not None:
            # In the slip itself, a law of its stretched length is steeper by the square of the stretch.
            stretch = np.linalg.eigvalsh(nodes.stretch[nodes.side[own]])[:, -1]
            constants["friction", "alpha"] = steepest(friction._mirrored(), box, 0 * own, none) * stretch**2
        for (part, name), constant in constants.items():
            worst = largest(contact.comm, constant)
            laws.append({"key": entry.keys[part], name: worst})
            np.add.at(weights, nodes.corner_nodes[own], worst * nodes.weights[own])
    return laws
