"""A conforming space in which each interval, quadrilateral or hexahedron has its own degree.

DOLFINx has no such space, so it is embedded in the uniform one of the top degree. By the minimum rule, an
edge or a face takes the least degree of the cells around it. The unknowns are the values at the vertices, and
at the inner Gauss-Lobatto points of each edge, face and cell. Each borrows the number, and so the rank, of a
degree of freedom on the same entity: its host.

On an entity, the function is the polynomial of that entity's degree through its own unknowns x and through
the values on its boundary. So the degrees of freedom are v = H x + B v. As B leads from each dimension to the
lower ones only, the embedding is the finite sum E = (I + B + B² + B³) H.
"""

from collections.abc import Iterator
from functools import cache, reduce
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from dolfinx import fem
from numpy.polynomial import Legendre, legendre

from hvi_dolfinx.fem.space import Space, global_dofs, nodal_maximum, owned_size
from hvi_dolfinx.parallel import lasting
from hvi_dolfinx.solver.algebra import fetch, first_number, from_rows

_ROUNDING = 1e-13  # smaller entries are made exact zeros, so that the matrices stay sparse


class _Maps(NamedTuple):
    """Square matrices on some degrees of freedom, in which each unknown has the place of its host."""

    from_unknowns: sp.csr_array  # H
    from_boundary: sp.csr_array  # B
    restriction: sp.csr_array  # the interpolation at the unknowns' points


def varying_space(V: fem.FunctionSpace, degrees: np.ndarray) -> Space:
    """The subspace of V in which each cell has its own degree. Collective.

    Args:
        V: A scalar Lagrange space of the top degree, on intervals, quadrilaterals or hexahedra.
        degrees: The degree of each local cell.

    Returns:
        The space, with the embedding of its unknowns in V and the interpolation back from V.
    """
    comm = lasting(V.mesh.comm)
    owned = owned_size(V)
    maps = _local_maps(V, degrees)
    embedding = maps.from_unknowns
    for _ in range(V.mesh.topology.dim):
        embedding = _pruned(maps.from_unknowns + maps.from_boundary @ embedding)

    # Keep only the hosts, and number them consecutively.
    is_host = np.diff(maps.restriction.indptr)[:owned] > 0
    count = int(is_host.sum())
    dof_numbers = global_dofs(V)
    unknown_numbers = fetch(comm, first_number(comm, count) + np.cumsum(is_host) - 1, dof_numbers)
    embedding = _renumbered(embedding[:owned], unknown_numbers, comm.allreduce(count))
    restriction = _renumbered(maps.restriction[:owned][is_host], dof_numbers, V.dofmap.index_map.size_global)
    return Space(V, from_rows(comm, embedding, count), from_rows(comm, restriction, owned))


def _local_maps(V: fem.FunctionSpace, degrees: np.ndarray) -> _Maps:
    """The maps on all local degrees of freedom, ghosts included. Collective."""
    top = V.ufl_element().degree
    size = V.dofmap.index_map.size_local + V.dofmap.index_map.num_ghosts
    # The minimum rule, node by node. The least degree is the largest negative one.
    negated = np.full(size, -top)
    np.maximum.at(negated, V.dofmap.list, -degrees[:, None])
    node_degrees = -nodal_maximum(V, negated)

    maps = _Maps(*(sp.csr_array((size, size)) for _ in _Maps._fields))
    for dim, nodes in enumerate(_entities(V)):
        entity_degrees = node_degrees[nodes[:, _inner(top, dim)][:, 0]]
        for degree in np.unique(entity_degrees):
            alike = nodes[entity_degrees == degree]
            reference = _reference_maps(top, int(degree), dim)
            maps = _Maps(
                *(old + _scattered(new, alike, size) for old, new in zip(maps, reference, strict=True))
            )
    return maps


def _entities(V: fem.FunctionSpace) -> Iterator[np.ndarray]:
    """For each dimension from 0, a row for each local entity: the nodes of its closure, as a flat grid."""
    top = V.ufl_element().degree
    cell_dim = V.mesh.topology.dim
    numbers = global_dofs(V)
    reference_points = np.round(V.element.interpolation_points, 10)
    in_grid_order = V.dofmap.list[:, np.lexsort(reference_points.T[::-1])]
    cells = in_grid_order.reshape(-1, *[top + 1] * cell_dim)
    # Along each axis of its cell, an entity lies at one end or runs the whole way.
    whole = slice(None)
    places: list[Any] = list(product((0, -1, whole), repeat=cell_dim))
    for dim in range(cell_dim + 1):
        grids = np.concatenate([cells[:, *place] for place in places if place.count(whole) == dim])
        nodes = grids.reshape(len(grids), (top + 1) ** dim)
        _, first_uses = np.unique(nodes[:, _inner(top, dim)].min(axis=1), return_index=True)
        yield _from_lowest_corner(grids[first_uses], numbers).reshape(len(first_uses), nodes.shape[1])


def _from_lowest_corner(grids: np.ndarray, numbers: np.ndarray) -> np.ndarray:
    """The grids, each mirrored so that it begins at its corner of the least global number.

    All ranks then choose the same hosts. A face may still be transposed, but that maps its hosts, and the
    points that they stand for, onto themselves.
    """
    axes = tuple(range(1, grids.ndim))
    corners = numbers[grids[np.ix_(range(len(grids)), *[[0, -1]] * len(axes))]]
    is_lowest = corners == corners.min(axis=axes, keepdims=True)
    for axis in axes:
        at_far_end = is_lowest.take([1], axis).any(axis=axes, keepdims=True)
        grids = np.where(at_far_end, np.flip(grids, axis), grids)
    return grids


@cache
def _reference_maps(top: int, degree: int, dim: int) -> _Maps:
    """The maps of one entity of this degree and dimension, on its grid of the top degree's nodes."""
    to_own_points = _tensor_power(_interpolation(top, degree), dim)
    to_nodes = _tensor_power(_interpolation(degree, top), dim)
    to_inner_nodes = to_nodes * _inner(top, dim)[:, None]
    own_inner = _inner(degree, dim)
    # The hosts are the inner nodes next to the first corner.
    to_hosts = _tensor_power(np.eye(degree + 1, top + 1), dim)[own_inner]
    return _Maps(
        from_unknowns=_pruned(to_inner_nodes[:, own_inner] @ to_hosts),
        from_boundary=_pruned(to_inner_nodes[:, ~own_inner] @ to_own_points[~own_inner]),
        restriction=_pruned(to_hosts.T @ to_own_points[own_inner]),
    )


def _inner(degree: int, dim: int) -> np.ndarray:
    """Which points of an entity's flat grid are not on its boundary. A vertex has no boundary."""
    along_an_axis = np.r_[0, np.ones(degree - 1), 0]
    return _tensor_power(along_an_axis, dim) > 0


def _tensor_power(factor: np.ndarray, dim: int) -> np.ndarray:
    return reduce(np.kron, [factor] * dim, np.ones([1] * factor.ndim))


def _lobatto(degree: int) -> np.ndarray:
    """The degree + 1 Gauss-Lobatto points on [-1, 1]."""
    interior = Legendre.basis(degree).deriv().roots().real
    return np.r_[-1, np.sort(interior), 1]


def _interpolation(source: int, target: int) -> np.ndarray:
    """From values at the Gauss-Lobatto points of one degree to values at those of another."""
    at_source = legendre.legvander(_lobatto(source), source)
    at_target = legendre.legvander(_lobatto(target), source)
    return np.linalg.solve(at_source.T, at_target.T).T


def _scattered(reference: sp.csr_array, nodes: np.ndarray, size: int) -> sp.csr_array:
    """The sum of one reference matrix over the entities whose nodes are the rows of `nodes`."""
    entries = reference.tocoo()
    rows = nodes[:, entries.row].ravel()
    columns = nodes[:, entries.col].ravel()
    return sp.csr_array((np.tile(entries.data, len(nodes)), (rows, columns)), shape=(size, size))


def _renumbered(matrix: sp.csr_array, numbers: np.ndarray, count: int) -> sp.csr_array:
    """The matrix with `count` columns, of which its own column j is `numbers[j]`."""
    entries = matrix.tocoo()
    return sp.csr_array((entries.data, (entries.row, numbers[entries.col])), shape=(matrix.shape[0], count))


def _pruned(matrix: np.ndarray | sp.csr_array) -> sp.csr_array:
    result = sp.csr_array(matrix)
    result.data[np.abs(result.data) < _ROUNDING] = 0
    result.eliminate_zeros()
    return result
