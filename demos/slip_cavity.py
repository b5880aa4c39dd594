"""Stokes flow in a lid-driven cavity whose floor slips once the shear stress reaches a threshold g.

    -div(2 ε(u)) + ∇p = 0,   div u = 0,   and on the floor   un = 0,   -σ_τ ∈ g ∂|u_τ|

This is Fujita's condition, on Taylor-Hood elements. The lid moves at 16 x² (1 - x)². A small g lets
the floor slip almost freely. Above the largest shear stress of the usual cavity, nothing slips.
"""

import common
import numpy as np
import ufl
from dolfinx import fem, mesh

import hvi_dolfinx as hvi

cavity = hvi.Mesh([[0, 0], [1, 1]], common.size(__doc__, 32, "cells a side"))
domain = cavity.dolfinx
V = fem.functionspace(domain, ("Lagrange", 2, (2,)))
Q = fem.functionspace(domain, ("Lagrange", 1))
u = fem.Function(V)
p = fem.Function(Q)
F = [
    ufl.inner(2 * ufl.sym(ufl.grad(u)) - p * ufl.Identity(2), ufl.grad(ufl.TestFunction(V))) * ufl.dx,
    -ufl.div(u) * ufl.TestFunction(Q) * ufl.dx,
]

lid = fem.Function(V)
lid.interpolate(lambda x: np.array([16 * x[0] ** 2 * (1 - x[0]) ** 2, 0 * x[0]]))
corner = fem.locate_dofs_geometrical(Q, lambda x: np.isclose(x[0], 0) & np.isclose(x[1], 1))
bcs = [
    fem.dirichletbc(lid, fem.locate_dofs_topological(V, 1, cavity.side(["left", "right", "top"]))),
    fem.dirichletbc(0.0, corner, Q),  # a closed cavity fixes the pressure only up to a constant
]

floor = ufl.Measure("ds", domain, 1, subdomain_data=mesh.meshtags(domain, 1, cavity.side("bottom"), 1))
threshold = fem.Constant(domain, 0.0)
terms = [
    hvi.Term(None, floor, lower=0, upper=0, component=0, acts_on="normal", name="floor"),
    hvi.Term(hvi.Law([], [threshold]), floor, component=0, acts_on="slip", name="shear"),
]
problem = hvi.InequalityProblem(F, [u, p], bcs=bcs, terms=terms)

points = [[x, 0] for x in np.linspace(0.005, 0.995, 100)]
rows = []
for threshold.value in (0.01, 0.1, 0.2, 0.3, 0.4, 0.6):
    result = problem.solve()
    slip = np.abs(result.at(points)[:, 0])
    shear = domain.comm.allreduce(result.multipliers["shear"].x.array.max(initial=0), max)
    rows.append([float(threshold.value), shear, slip.max(), np.mean(slip > 1e-12), result.iterations])
common.table("The floor", ["g", "most-shear", "most-slip", "slipping", "Newton"], rows)
