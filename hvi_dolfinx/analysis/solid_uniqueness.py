"""The smallness of a solid: (m_ν + m_τ) times the squared trace constant, over the stress's monotonicity."""

import math
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from hvi_dolfinx.analysis.moments import some_steps, span
from hvi_dolfinx.analysis.verdict import Verdict
from hvi_dolfinx.expressions.enclosures import enclose
from hvi_dolfinx.expressions.intervals import Interval
from hvi_dolfinx.expressions.tree import located
from hvi_dolfinx.laws.slopes import steepest
from hvi_dolfinx.models.solid_run import SolidRun
from hvi_dolfinx.models.space import Space
from hvi_dolfinx.parallel import largest
from hvi_dolfinx.solver.algebra import diagonal_matrix
from hvi_dolfinx.solver.spectrum import Pencil


def examine_solid(run: SolidRun) -> Verdict:
    """Collective."""
    for t in some_steps(run.schedule, 17) if run.contact else ():  # to find bad data early
        run.constraints(t, run.beta())(run.pressure + 1)
    laws, weights = _laws(run)
    if run.contact and run.contact.coulomb:
        return Verdict(
            None,
            "friction depends on the pressure, and for Coulomb's law no such condition can be computed",
            laws=laws,
        )
    if not run.material.instant:
        return Verdict(
            None, "the monotonicity constant of a user's own stress or memory is not known", laws=laws
        )
    if not all(math.isfinite(value) for law in laws for name, value in law.items() if name != "key"):
        return Verdict(
            None,
            "a normal law jumps, a friction law jumps downward, or no limit on a slope can be proved",
            math.inf,
            laws,
        )
    V = run.space.V
    strain, test = (ufl.sym(ufl.grad(each)) for each in (ufl.TrialFunction(V), ufl.TestFunction(V)))
    gram = Space(V).matrix(fem.form(ufl.inner(strain, test) * ufl.dx))
    pencil = Pencil(run.comm, gram, run.supports.holder < 0, run.model.mesh.dim)
    if not pencil.definite:
        return Verdict(
            None,
            "the prescribed displacements leave a rigid motion free, so there is no trace constant",
            laws=laws,
        )
    # Step 0 has the moduli alone, and the later steps the memory's implicit term too.
    moduli = [run.material.lame, run.material.instant] if run.material.memory else [run.material.lame]
    monotonicity = min(
        run.data.least(each, span(run.schedule))
        for lam, mu in moduli
        for each in (2 * mu, 2 * mu + run.model.mesh.dim * lam)
    )
    if not monotonicity > 0:
        return Verdict(
            None, "no positive least value can be proved of the moduli, as of any given in UFL", laws=laws
        )
    smallness = pencil.largest(diagonal_matrix(run.comm, weights.repeat(run.space.block))) / monotonicity
    if smallness < 1 - 1e-6:  # Lanczos's method approaches the eigenvalue from below
        return Verdict(True, "the smallness is below 1", smallness, laws, stationary_smallness=smallness)
    reason = f"the smallness {smallness:.4g} is not below 1, and the condition is only sufficient"
    return Verdict(None, reason, smallness, laws, stationary_smallness=smallness)


def _laws(run: SolidRun) -> tuple[list[dict[str, Any]], np.ndarray]:
    """Each law's constant, over all times and bondings; and the nodal weights times those constants."""
    laws = []
    weights = np.zeros(run.space.owned // run.space.block)
    for k, entry in enumerate(run.model.contact):
        assert run.contact is not None
        nodes = run.contact.nodes
        own = np.flatnonzero(nodes.entry == k)
        box = {name: Interval.point(values) for name, values in located(nodes.points[own]).items()}
        box |= {"t": span(run.schedule), "beta": Interval(0.0, 1.0), "pressure": Interval.point(1)}
        none = np.full(len(own), np.inf)
        constants = {}
        if entry.normal is not None:
            # A regularised law is no steeper than the true one, but its ramps may reach in from beyond the
            # gap.
            gap = None if run.model.solver.regularization else run.contact.gaps[k]
            upper = none if gap is None else np.fmin(none, enclose(gap, box).value.high)
            constants["normal", "lipschitz"] = steepest(entry.normal, box, -none, upper, either_way=True)
        if entry.friction is not None:
            constants["friction", "alpha"] = steepest(entry.friction._mirrored(), box, 0 * own, none)
        for (part, name), constant in constants.items():
            worst = largest(run.comm, constant)
            laws.append({"key": f"contact[{k}].{part}", name: worst})
            np.add.at(weights, nodes.nodes[nodes.side_node[nodes.side[own]]], worst * nodes.weights[own])
    return laws, weights
