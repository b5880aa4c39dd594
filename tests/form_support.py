"""Small pieces of problems in a user's own forms."""

import numpy as np
import ufl
from dolfinx import fem, mesh

from support import COMM


def plane(axis, at):
    return lambda x: np.isclose(x[axis], at)


def facets_of(domain, where):
    return mesh.locate_entities(domain, domain.topology.dim - 1, where)


def over(domain, where, kind="ds"):
    tags = mesh.meshtags(domain, domain.topology.dim - 1, facets_of(domain, where), 1)
    return ufl.Measure(kind, domain, 1, subdomain_data=tags)


def fixed(V, value, where):
    dim = V.mesh.topology.dim
    V.mesh.topology.create_connectivity(dim - 1, dim)
    value = value if isinstance(value, fem.Constant) else np.array(value, float)
    return fem.dirichletbc(value, fem.locate_dofs_topological(V, dim - 1, facets_of(V.mesh, where)), V)


def elastic(domain, degree=1):
    """With λ = 0 and 2μ = 100, so that a uniform strain gives a closed form."""
    V = fem.functionspace(domain, ("Lagrange", degree, (domain.geometry.dim,)))
    u = fem.Function(V)
    return V, u, 100 * ufl.inner(ufl.sym(ufl.grad(u)), ufl.sym(ufl.grad(ufl.TestFunction(V)))) * ufl.dx


def rod():
    """-u'' = 0 with u(0) = 3."""
    domain = mesh.create_unit_interval(COMM, 8)
    V = fem.functionspace(domain, ("Lagrange", 1))
    u = fem.Function(V)
    return domain, u, u.dx(0) * ufl.TestFunction(V).dx(0) * ufl.dx, [fixed(V, 3, plane(0, 0))]
