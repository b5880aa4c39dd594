"""A neo-Hookean block of your own, pressed across a gap onto a rigid floor by a quarter of its height.

    W = μ/2 (tr C - 2) - μ ln J + λ/2 (ln J)²   in plane strain,   un ≤ gap on the floor

Without friction the block stays a rectangle, whose force has a closed form. With Coulomb's law it bulges, and
is harder to press.
"""

import common
import numpy as np
import ufl
from dolfinx import fem, mesh
from scipy.optimize import brentq

import hvi_dolfinx as hvi

MU = 1.0
LAMBDA = 4.0
GAP = 0.05

block = hvi.Mesh([[0, 0], [1, 1]], common.size(__doc__, 16, "cells a side"), cell="quadrilateral")
domain = block.dolfinx
floor = ufl.Measure("ds", domain, 1, subdomain_data=mesh.meshtags(domain, 1, block.side("bottom"), 1))


def pressed(friction: hvi.Law | None) -> hvi.InequalityProblem:
    """The right half of the block, whose top is lowered by t."""
    V = fem.functionspace(domain, ("Lagrange", 1, (2,)))
    u = fem.Function(V)
    gradient = ufl.Identity(2) + ufl.grad(u)
    log_volume = ufl.ln(ufl.det(gradient))
    energy = MU / 2 * (ufl.inner(gradient, gradient) - 2) - MU * log_volume + LAMBDA / 2 * log_volume**2
    F = ufl.derivative(energy * ufl.dx(degree=4), u, ufl.TestFunction(V))

    top = fem.Constant(domain, 0.0)

    def lower_the_top(t: float) -> None:
        top.value = -t

    bcs = [
        fem.dirichletbc(0.0, fem.locate_dofs_topological(V.sub(0), 1, block.side("left")), V.sub(0)),
        fem.dirichletbc(top, fem.locate_dofs_topological(V.sub(1), 1, block.side("top")), V.sub(1)),
    ]
    terms = [hvi.Term(None, floor, upper=GAP, acts_on="normal", name="floor")]
    if friction:
        terms.append(hvi.Term(friction, floor, acts_on="slip"))
    time = hvi.Time(end=0.3, steps=3)
    return hvi.InequalityProblem(F, u, bcs=bcs, terms=terms, time=time, update=lower_the_top)


def uniform_force(height: float) -> float:
    """The force that keeps the unit block at this height, its sides being free."""

    def stress(stretch: float, other: float) -> float:
        return MU * (stretch - 1 / stretch) + LAMBDA * np.log(stretch * other) / stretch

    width = brentq(stress, 0.5, 3, args=(height,), xtol=1e-14)
    return -stress(height, width)


rows = []
for smooth, rough in zip(pressed(None).steps(), pressed(hvi.laws.coulomb(0.1)).steps(), strict=True):
    forces = [each.totals["reaction_floor_y"] for each in (smooth, rough)]
    spreads = [each.at([[1, 0]])[0, 0] for each in (smooth, rough)]
    rows.append([smooth.time, uniform_force(1 + GAP - smooth.time), *forces, *spreads])
head = ["lowered", "closed-form", "force", "rough-force", "spread", "rough-spread"]
common.table("Pressing the block", head, rows)
