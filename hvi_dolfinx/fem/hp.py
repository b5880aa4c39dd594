"""A conforming space in which each quadrilateral has its own degree.

DOLFINx has no such space, so it is embedded in the uniform one of the top degree. An edge takes the lower
degree of its two cells. The unknowns are the values at each edge's and each cell's own Gauss-Lobatto points;
each borrows the number, and so the rank, of a degree of freedom on the same edge or cell: its host.
"""

from functools import cache
from typing import Any

import numpy as np
import scipy.sparse as sp
from dolfinx import fem
from numpy.polynomial import Legendre, legendre

from hvi_dolfinx.fem.space import Space, global_dofs, nodal_maximum, owned_size
from hvi_dolfinx.parallel import lasting
from hvi_dolfinx.solver.algebra import fetch, first_number, from_rows

# The four edges of a square array of nodes.
_EDGES: tuple[Any, ...] = (np.s_[0, :], np.s_[-1, :], np.s_[:, 0], np.s_[:, -1])


@cache
def _lobatto(degree: int) -> np.ndarray:
    """The degree + 1 Gauss-Lobatto points on [-1, 1]."""
    interior = Legendre.basis(degree).deriv().roots().real
    return np.r_[-1, np.sort(interior), 1]


@cache
def _interpolation(source: int, target: int) -> np.ndarray:
    """From values at the Gauss-Lobatto points of one degree to values at those of another."""
    at_source = legendre.legvander(_lobatto(source), source)
    at_target = legendre.legvander(_lobatto(target), source)
    return np.linalg.solve(at_source.T, at_target.T).T


def varying_space(V: fem.FunctionSpace, degrees: np.ndarray) -> Space:
    """The subspace of V in which each cell has its own degree. Collective.

    Args:
        V: A scalar Lagrange space of the top degree, on quadrilaterals.
        degrees: The degree of each local cell.

    Returns:
        The space, with the embedding of its unknowns in V and the interpolation back from V.
    """
    comm = lasting(V.mesh.comm)
    embedding, restriction = _global_maps(V, degrees)
    # Both are square in V's degrees of freedom. Keep only the hosts, and number them consecutively.
    is_host = np.diff(restriction.indptr) > 0
    count = int(is_host.sum())
    unknown_numbers = first_number(comm, count) + np.cumsum(is_host) - 1
    columns = fetch(comm, unknown_numbers, embedding.indices)
    owned = owned_size(V)
    shape = (owned, comm.allreduce(count))
    embedding = sp.csr_array((embedding.data, columns, embedding.indptr), shape=shape)
    return Space(V, from_rows(comm, embedding, count), from_rows(comm, restriction[is_host], owned))


def _global_maps(V: fem.FunctionSpace, degrees: np.ndarray) -> tuple[sp.csr_array, sp.csr_array]:
    """The owned rows of the embedding and of the restriction, with V's global numbers as columns."""
    top = V.ufl_element().degree
    owned = owned_size(V)
    numbers = global_dofs(V)
    reference_points = np.round(V.element.interpolation_points, 10)
    dofs = V.dofmap.list[:, np.lexsort(reference_points.T[::-1])]  # each cell's, row by row
    squares = dofs.reshape(-1, top + 1, top + 1)
    edge_dofs = np.stack([squares[:, *edge] for edge in _EDGES], axis=1)  # by cell, edge and node
    edge_degrees = _edge_degrees(V, edge_dofs, degrees)
    # Both cells of an edge must count its nodes from the same end.
    flipped = numbers[edge_dofs[:, :, 0]] > numbers[edge_dofs[:, :, -1]]

    # Each row is taken from the first cell that has it.
    _, first_uses = np.unique(dofs, return_index=True)
    gives_row = np.zeros(dofs.shape, bool)
    gives_row.flat[first_uses] = True
    gives_row &= dofs < owned

    def triplets(local: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """The rows, columns and values that some cells with one local matrix contribute."""
        i, j = np.nonzero(local)
        rows = dofs[cells][:, i]
        columns = numbers[dofs[cells][:, j]]
        entries = np.array(np.broadcast_arrays(rows, columns, local[i, j]))
        return entries[:, gives_row[cells][:, i]]

    def matrix(parts: list[np.ndarray]) -> sp.csr_array:
        rows, columns, values = np.hstack([np.empty((3, 0)), *parts])
        shape = (owned, V.dofmap.index_map.size_global)
        return sp.csr_array((values, (rows.astype(int), columns.astype(int))), shape=shape)

    # Cells with the same degrees and orientations share their local matrices.
    kinds, kind_of = np.unique(np.column_stack([degrees, edge_degrees, flipped]), axis=0, return_inverse=True)
    embedding = []
    restriction = []
    for k, kind in enumerate(kinds):
        cells = np.flatnonzero(kind_of == k)
        local_embedding, local_restriction = _local_maps(top, kind[0], kind[1:5], kind[5:])
        embedding.append(triplets(local_embedding, cells))
        restriction.append(triplets(local_restriction, cells))
    return matrix(embedding), matrix(restriction)


def _edge_degrees(V: fem.FunctionSpace, edge_dofs: np.ndarray, degrees: np.ndarray) -> np.ndarray:
    """The minimum rule: for each edge of each cell, the lower degree of the cells that share it."""
    index_map = V.dofmap.index_map
    # The least degree is the largest negative one. It is kept at the inner nodes next to the edge's ends.
    negated = np.full(index_map.size_local + index_map.num_ghosts, -V.ufl_element().degree)
    np.maximum.at(negated, edge_dofs[:, :, 1], -degrees[:, None])
    np.maximum.at(negated, edge_dofs[:, :, -2], -degrees[:, None])
    return -nodal_maximum(V, negated)[edge_dofs[:, :, 1]]


def _local_maps(
    top: int, degree: int, edge_degrees: np.ndarray, flipped: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """One cell's embedding and restriction, both on the top degree's square array of nodes."""
    size = (top + 1) ** 2
    nodes = np.arange(size).reshape(top + 1, top + 1)
    identity = np.eye(size)
    # From the unknowns, at their hosts, to the values at the Gauss-Lobatto points of the cell's degree.
    to_own_points = np.zeros((degree + 1, degree + 1, size))
    restriction = np.zeros((size, size))

    interior_hosts = nodes[1:degree, 1:degree]
    to_own_points[1:-1, 1:-1] = identity[interior_hosts]
    to_interior = _interpolation(top, degree)[1:-1]
    restriction[interior_hosts.ravel()] = np.kron(to_interior, to_interior)

    for edge, edge_degree, from_the_end in zip(_EDGES, edge_degrees, flipped, strict=True):
        line = nodes[edge]
        inner_hosts = line[top - edge_degree + 1 : top] if from_the_end else line[1:edge_degree]
        hosts = np.r_[line[0], inner_hosts, line[-1]]
        to_own_points[edge] = _interpolation(edge_degree, degree) @ identity[hosts]
        restriction[hosts] = _interpolation(top, edge_degree) @ identity[line]

    to_top = _interpolation(degree, top)
    embedding = np.kron(to_top, to_top) @ to_own_points.reshape(-1, size)
    return _without_rounding(embedding), _without_rounding(restriction)


def _without_rounding(matrix: np.ndarray) -> np.ndarray:
    """With exact zeros, so that the global matrices stay sparse."""
    return np.where(np.abs(matrix) > 1e-13, matrix, 0)
