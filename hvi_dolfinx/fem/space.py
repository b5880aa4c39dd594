"""A function space, and the unknowns that the solver sees of it."""

from functools import cached_property
from typing import Any

import basix
import basix.ufl
import dolfinx
import numpy as np
import scipy.sparse as sp
import ufl
from dolfinx import fem
from petsc4py import PETSc

from hvi_dolfinx.errors import InputError
from hvi_dolfinx.meshing import Mesh
from hvi_dolfinx.parallel import lasting, smallest
from hvi_dolfinx.solver import Fields
from hvi_dolfinx.solver.algebra import EPS, from_rows, times

MAX_DEGREE = 8


def lagrange(mesh: dolfinx.mesh.Mesh, degree: int, shape: tuple[int, ...] | None = None) -> fem.FunctionSpace:
    """With its nodes at the Gauss-Lobatto points."""
    variant = basix.LagrangeVariant.gll_warped
    return fem.functionspace(
        mesh, basix.ufl.element("Lagrange", mesh.basix_cell(), degree, variant, shape=shape)
    )


def owned_size(V: fem.FunctionSpace) -> int:
    return V.dofmap.index_map.size_local * V.dofmap.index_map_bs


def global_dofs(V: fem.FunctionSpace) -> np.ndarray:
    """The global number of each local node, ghosts included."""
    return np.r_[np.arange(*V.dofmap.index_map.local_range), V.dofmap.index_map.ghosts]


def nodal_maximum(V: fem.FunctionSpace, values: np.ndarray) -> np.ndarray:
    """For each local node, the largest value that any rank gives it. Collective."""
    nodes = V.dofmap.index_map
    if V.mesh.comm.size == 1:
        return values
    array = values.astype(float)
    vector = PETSc.Vec().createGhostWithArray(
        nodes.ghosts.astype(PETSc.IntType),
        array,
        size=(nodes.size_local, nodes.size_global),
        comm=lasting(V.mesh.comm),
    )
    vector.ghostUpdate(PETSc.InsertMode.MAX_VALUES, PETSc.ScatterMode.REVERSE)
    vector.ghostUpdate()
    vector.destroy()
    return array.astype(values.dtype)


class Space:
    """The owned degrees of freedom of V are `embedding` times the unknowns, if there is an embedding.

    That serves both cells of varying degree and nodes turned into their contact frames. `restriction` is a
    left inverse of the embedding. The methods are collective.
    """

    def __init__(
        self, V: fem.FunctionSpace, embedding: PETSc.Mat | None = None, restriction: PETSc.Mat | None = None
    ) -> None:
        self.V, self.comm, self.embedding, self.restriction = V, lasting(V.mesh.comm), embedding, restriction
        self.owned, self.block = owned_size(V), V.dofmap.index_map_bs
        self.size = self.owned if embedding is None else embedding.getLocalSize()[1]
        self.fields = Fields(self.comm)
        self.compiler: dict[str, Any] = {}  # a user's keywords for `fem.form`

    @cached_property
    def points(self) -> np.ndarray:
        """Where the owned nodes are. Rounding puts none outside the mesh, where data may be undefined."""
        V, geometry, count = self.V, self.V.mesh.geometry, self.owned // self.block
        dofs, nodes = V.dofmap.list, geometry.dofmaps[0]
        if V.ufl_element().embedded_superdegree == 1 and dofs.shape[1] == V.mesh.ufl_cell().num_vertices:
            source = np.empty(dofs.max(initial=-1) + 1, nodes.dtype)
            source[dofs] = nodes[:, : dofs.shape[1]]
            return geometry.x[source[:count]]
        points = V.tabulate_dof_coordinates()
        straight = geometry.cmaps[0].degree == 1
        if straight:
            corners = geometry.x[nodes]
            points[dofs] = np.clip(points[dofs], corners.min(axis=1)[:, None], corners.max(axis=1)[:, None])
        if self.restriction is None or self.block > 1:
            return points[:count]
        points = np.column_stack([times(self.restriction, axis) for axis in points[:count].T])
        if straight and len(points):
            return np.clip(points, geometry.x.min(axis=0), geometry.x.max(axis=0))
        return points

    @cached_property
    def node_keys(self) -> np.ndarray:
        """A number for each owned node that is the same on any number of ranks."""
        V = self.V
        dofs = V.dofmap.list
        keys = np.zeros(V.dofmap.index_map.size_local + V.dofmap.index_map.num_ghosts, np.int64)
        cells = np.asarray(V.mesh.topology.original_cell_index, np.int64)
        for k in range(dofs.shape[1]):
            np.maximum.at(keys, dofs[:, k], cells * dofs.shape[1] + k)
        return nodal_maximum(V, keys)[: V.dofmap.index_map.size_local]

    def keyed(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The keys, and a row of the owned values for each."""
        return self.node_keys, values.reshape(len(self.node_keys), self.block)

    def values(self, x: np.ndarray) -> np.ndarray:
        return x if self.embedding is None else times(self.embedding, x)

    def unknowns(self, values: np.ndarray) -> np.ndarray:
        values = values[: self.owned]
        return values.copy() if self.restriction is None else times(self.restriction, values)

    def assign(self, u: fem.Function, x: np.ndarray) -> fem.Function:
        u.x.array[: self.owned] = self.values(x)
        u.x.scatter_forward()
        return u

    def function(self, x: np.ndarray, name: str) -> fem.Function:
        return self.assign(fem.Function(self.V, name=name), x)

    @cached_property
    def _scalars(self) -> fem.FunctionSpace:
        return fem.functionspace(self.V.mesh, self.V.ufl_element().sub_elements[0])

    def scalar_function(self, values: np.ndarray, name: str) -> fem.Function:
        """For a space of vectors: the scalar field with these values at the owned nodes."""
        vector = Space(self.V).function(values.repeat(self.block), name)
        result = fem.Function(self._scalars, name=name)
        result.x.array[self._scalars.dofmap.list] = vector.x.array[:: self.block][self.V.dofmap.list]
        return result

    def dual(self, vector: np.ndarray) -> np.ndarray:
        """A load on the degrees of freedom as one on the unknowns."""
        return vector if self.embedding is None else times(self.embedding, vector, transposed=True)

    def compiled(self, form: ufl.Form) -> fem.Form:
        return fem.form(form, **self.compiler)

    def vector(self, form: fem.Form) -> np.ndarray:
        vector = fem.assemble_vector(form)
        vector.scatter_reverse(dolfinx.la.InsertMode.add)
        return self.dual(vector.array[: self.owned].copy())

    def matrix(self, form: fem.Form, prune: bool = False) -> PETSc.Mat:
        """`prune` drops entries that are zero but for rounding: half of them, on a grid of simplices."""
        assembled = fem.assemble_matrix(form)
        assembled.scatter_reverse()
        nodes, block = assembled.index_map(1), self.block
        indptr = assembled.indptr[: self.owned // block + 1]
        data, columns = assembled.data[: indptr[-1] * block**2], assembled.indices[: indptr[-1]]
        if self.comm.size > 1:
            columns = np.r_[np.arange(*nodes.local_range), nodes.ghosts].astype(PETSc.IntType)[columns]
        shape = (self.owned, nodes.size_global * block)
        if block > 1:
            rows = sp.bsr_array((data.reshape(-1, block, block), columns, indptr), shape=shape).tocsr()
        else:
            rows = sp.csr_array((data.copy(), columns.copy(), indptr.astype(columns.dtype)), shape=shape)
            if prune:
                size = np.abs(rows.diagonal(nodes.local_range[0])) if self.owned else np.empty(0)
                # What a stiff row could spare may matter in the soft row opposite, and must stay in both.
                size = np.minimum(size, 1e3 * smallest(self.comm, size))
                rows.data[np.abs(rows.data) < np.repeat(EPS * size, np.diff(indptr))] = 0
                if size.all():
                    rows.eliminate_zeros()
        del assembled, data, columns
        matrix = from_rows(self.comm, rows, block=block)
        return matrix if self.embedding is None else matrix.ptap(self.embedding)


def measure(mesh: Mesh, dim: int, entities: np.ndarray) -> ufl.Measure:
    """Over some owned cells or facets. An inner facet counts once."""
    if dim == mesh.dim:
        return ufl.Measure("dx", mesh.dolfinx, 1, subdomain_data=[(1, entities)])
    return ufl.Measure("ds", mesh.dolfinx, 1, subdomain_data=[(1, mesh._attached(entities).ravel())])


def nodal_rule(V: fem.FunctionSpace, over: ufl.Measure, for_law: bool) -> dict[str, Any]:
    """The metadata of nodal quadrature. A law is refused unless every node has a positive weight.

    Bounds hold whatever the weights, which then only scale their multipliers: each node gets an equal share.
    """
    cell, degree = V.mesh.basix_cell(), V.ufl_element().embedded_superdegree
    if over.integral_type() != "cell":
        cell = basix.cell.subentity_types(cell)[-2][0]
    if cell == basix.CellType.point:
        return {}
    element = basix.create_element(basix.ElementFamily.P, cell, degree, basix.LagrangeVariant.gll_warped)
    points, weights = basix.make_quadrature(cell, degree)
    weights = weights @ element.tabulate(0, points)[0, :, :, 0]
    if weights.min() < 1e-12 and not for_law:
        weights = np.full(len(weights), weights.mean())
    if weights.min() < 1e-12:
        raise InputError(
            f"at degree {degree} some nodes of a {cell.name} have no positive quadrature weight, so a law "
            "cannot be held there: use another degree, or quadrilaterals or hexahedra"
        )
    return {"quadrature_rule": "custom", "quadrature_points": element.points, "quadrature_weights": weights}


def nodal_weights(V: fem.FunctionSpace, over: ufl.Measure, for_law: bool = True) -> np.ndarray:
    """∫ φ_i under nodal quadrature, for the owned nodes of a scalar space. Collective."""
    return Space(V).vector(fem.form(ufl.TestFunction(V) * over(metadata=nodal_rule(V, over, for_law))))


def nodes_on(V: fem.FunctionSpace, facets: np.ndarray) -> np.ndarray:
    """A mask of the owned nodes in the closure of the facets that any rank names. Collective."""
    dofs = fem.locate_dofs_topological(V, V.mesh.topology.dim - 1, facets)
    mask = np.zeros(V.dofmap.index_map.size_local, bool)
    mask[dofs[dofs < len(mask)]] = True
    return mask
