"""The smallness of a solid: (m_ν + m_τ) times the squared trace constant, over the stress's monotonicity."""

import math
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from hvi_dolfinx.analysis.steepness import steepest
from hvi_dolfinx.analysis.verdict import Verdict
from hvi_dolfinx.expressions.tree import restricted
from hvi_dolfinx.models.solid_run import SolidRun
from hvi_dolfinx.models.space import Space
from hvi_dolfinx.parallel import largest
from hvi_dolfinx.solver.algebra import diagonal_matrix
from hvi_dolfinx.solver.spectrum import Pencil


def examine_solid(run: SolidRun, moments: list[float]) -> Verdict:
    laws, weights = _laws(run, moments)
    if run.contact and run.contact.coulomb:
        return Verdict(
            None,
            "friction depends on the pressure, and for Coulomb's law no such condition can be computed",
            laws=laws,
        )
    if not run.material.lame:
        return Verdict(None, "the monotonicity constant of a user's own stress is not known", laws=laws)
    if not all(math.isfinite(value) for law in laws for name, value in law.items() if name != "key"):
        return Verdict(
            None,
            "a normal law jumps, or a friction law jumps downward, so its constant is infinite",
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
    lam, mu = run.material.lame
    monotonicity = min(
        run.data.least(each, t) for each in (2 * mu, 2 * mu + run.model.mesh.dim * lam) for t in moments
    )
    smallness = pencil.largest(diagonal_matrix(run.comm, weights.repeat(run.space.block))) / monotonicity
    if math.isnan(smallness):
        return Verdict(None, "the least value of moduli given in UFL is not known", laws=laws)
    if smallness < 1:
        return Verdict(True, "the smallness is below 1", smallness, laws, stationary_smallness=smallness)
    reason = f"the smallness {smallness:.4g} is not below 1, and the condition is only sufficient"
    return Verdict(None, reason, smallness, laws, stationary_smallness=smallness)


def _laws(run: SolidRun, moments: list[float]) -> tuple[list[dict[str, Any]], np.ndarray]:
    """Each law's constant, over all bondings; and the nodal weights times those constants."""
    laws, weights = [], np.zeros(run.space.owned // run.space.block)
    for k, entry in enumerate(run.model.contact):
        assert run.contact is not None
        nodes = run.contact.nodes
        own = np.flatnonzero(nodes.entry == k)
        for part, name in (("normal", "lipschitz"), ("friction", "alpha")):
            if (law := getattr(entry, part)) is None:
                continue
            worst, none = 0.0, np.full(len(own), np.inf)
            for t in moments:
                lower, upper = (
                    (-none, run.contact.gap(t)[own]) if part == "normal" else (np.zeros(len(own)), none)
                )
                for beta in np.linspace(0, 1, 11 if "beta" in law._variables else 1):
                    given = restricted(run.contact.variables(t, beta, run.pressure), own) | {"pressure": 1.0}
                    worst = max(
                        worst,
                        steepest(
                            law,
                            {each: given[each] for each in law._variables},
                            lower,
                            upper,
                            either_way=part == "normal",
                        ),
                    )
            laws.append({"key": f"contact[{k}].{part}", name: (worst := largest(run.comm, worst))})
            np.add.at(weights, nodes.nodes[nodes.side_node[nodes.side[own]]], worst * nodes.weights[own])
    return laws, weights
