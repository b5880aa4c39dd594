"""The floor for contact: the clamped body of `slip-weakening` with no contact, by CG with GAMG.

python elastic.py DIM N      N cells a side
"""

import sys

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, la, mesh
from dolfinx.fem import petsc
from petsc4py import PETSc

dim, n = map(int, sys.argv[1:])
if dim == 2:
    domain = mesh.create_rectangle(MPI.COMM_WORLD, [[0, 0], [2, 1]], [n, n], mesh.CellType.quadrilateral)
else:
    domain = mesh.create_box(MPI.COMM_WORLD, [[0, 0, 0], [2, 1, 1]], [n, n, n], mesh.CellType.hexahedron)
V = fem.functionspace(domain, ("Lagrange", 1, (dim,)))
strain, test = (ufl.sym(ufl.grad(each)) for each in (ufl.TrialFunction(V), ufl.TestFunction(V)))
a = (4 * ufl.tr(strain) * ufl.tr(test) + 8 * ufl.inner(strain, test)) * ufl.dx
force = fem.Constant(domain, np.array([1.0, -0.9] if dim == 2 else [1.0, 0.3, -0.9]))
clamped = mesh.locate_entities_boundary(domain, dim - 1, lambda x: np.isclose(x[0], 0))
bc = fem.dirichletbc(np.zeros(dim), fem.locate_dofs_topological(V, dim - 1, clamped), V)
problem = petsc.LinearProblem(
    a,
    ufl.dot(force, ufl.TestFunction(V)) * ufl.dx,
    bcs=[bc],
    petsc_options_prefix="floor_",
    petsc_options={"ksp_type": "cg", "pc_type": "gamg", "ksp_rtol": 1e-9},
)

x, unit = V.tabulate_dof_coordinates()[:, :dim], np.eye(dim)
motions = [np.tile(axis, (len(x), 1)) for axis in unit]
motions += [np.outer(x[:, i], unit[j]) - np.outer(x[:, j], unit[i]) for i in range(dim) for j in range(i)]
modes = [fem.Function(V) for _ in motions]
for mode, motion in zip(modes, motions, strict=True):
    mode.x.array[:] = motion.ravel()
la.orthonormalize([mode.x for mode in modes])
problem.A.setNearNullSpace(PETSc.NullSpace().create(vectors=[mode.x.petsc_vec for mode in modes]))
PETSc.Sys.Print("minimum", problem.solve().x.petsc_vec.min()[1])
