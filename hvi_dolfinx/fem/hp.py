"""A conforming space in which each quadrilateral has its own degree.

DOLFINx has no such space, so it is embedded in the uniform one of the top degree. An edge takes the lower
degree of its two cells. The unknowns are the values at each edge's and each cell's own Gauss-Lobatto points;
each borrows the number, and so the rank, of a degree of freedom on the same edge or cell.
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
    return np.r_[-1, np.sort(Legendre.basis(degree).deriv().roots().real), 1]


@cache
def _interpolation(source: int, target: int) -> np.ndarray:
    """From values at the Gauss-Lobatto points of one degree to values at those of another."""
    at_source, at_target = (legendre.legvander(_lobatto(degree), source) for degree in (source, target))
    return np.linalg.solve(at_source.T, at_target.T).T


def _local_maps(
    top: int, degree: int, edge_degrees: np.ndarray, reversed_: np.ndarray
) -> tuple[np.ndarray, ...]:
    """One cell's embedding and restriction, both on the top degree's square array of nodes."""
    size = (top + 1) ** 2
    slots, unit = np.arange(size).reshape(top + 1, top + 1), np.eye(size)
    own, restriction = np.zeros((degree + 1, degree + 1, size)), np.zeros((size, size))
    down, up = _interpolation(top, degree)[1:-1], _interpolation(degree, top)
    own[1:-1, 1:-1] = unit[slots[1:degree, 1:degree]]
    restriction[slots[1:degree, 1:degree].ravel()] = np.kron(down, down)
    for edge, edge_degree, flip in zip(_EDGES, edge_degrees, reversed_, strict=True):
        line = slots[edge]
        hosts = np.r_[line[0], line[top - edge_degree + 1 : top] if flip else line[1:edge_degree], line[-1]]
        own[edge] = _interpolation(edge_degree, degree) @ unit[hosts]
        restriction[hosts] = _interpolation(top, edge_degree) @ unit[line]
    maps = np.kron(up, up) @ own.reshape(-1, size), restriction
    return tuple(np.where(np.abs(each) > 1e-13, each, 0) for each in maps)


def varying_space(V: fem.FunctionSpace, degrees: np.ndarray) -> Space:
    """`V` has the top degree, and `degrees` one entry for each local cell. Collective."""
    comm, top, owned = lasting(V.mesh.comm), V.ufl_element().degree, owned_size(V)
    reference = np.round(V.element.interpolation_points, 10)
    dofs = V.dofmap.list[:, np.lexsort(reference.T[::-1])]
    numbers = global_dofs(V)
    lines = np.stack([dofs.reshape(-1, top + 1, top + 1)[:, *edge] for edge in _EDGES], axis=1)
    lowest = np.full(len(numbers), -top)
    np.maximum.at(lowest, lines[:, :, 1], -degrees[:, None])
    np.maximum.at(lowest, lines[:, :, -2], -degrees[:, None])
    edge_degrees = -nodal_maximum(V, lowest)[lines[:, :, 1]]
    # Both cells of an edge must count its nodes from the same end.
    flips = numbers[lines[:, :, 0]] > numbers[lines[:, :, -1]]
    kinds, kind_of = np.unique(np.column_stack([degrees, edge_degrees, flips]), axis=0, return_inverse=True)

    writes = np.zeros(dofs.size, bool)  # each row is taken from the first cell that has it
    writes[np.unique(dofs, return_index=True)[1]] = True
    writes = writes.reshape(dofs.shape) & (dofs < owned)
    triples: list[list[np.ndarray]] = [[np.empty((3, 0))], [np.empty((3, 0))]]
    for k, kind in enumerate(kinds):
        cells = np.flatnonzero(kind_of == k)
        for found, local in zip(triples, _local_maps(top, kind[0], kind[1:5], kind[5:]), strict=True):
            i, j = np.nonzero(local)
            entries = np.broadcast_arrays(dofs[cells][:, i], numbers[dofs[cells][:, j]], local[i, j])
            found.append(np.array(entries)[:, writes[cells][:, i]])
    shape = (owned, V.dofmap.index_map.size_global)
    embedding, restriction = (
        sp.csr_array((values, (rows.astype(int), columns.astype(int))), shape=shape)
        for rows, columns, values in map(np.hstack, triples)
    )
    hosts = np.diff(restriction.indptr) > 0
    count = int(hosts.sum())
    columns = fetch(comm, first_number(comm, count) + np.cumsum(hosts) - 1, embedding.indices)
    embedding = sp.csr_array(
        (embedding.data, columns, embedding.indptr), shape=(owned, comm.allreduce(count))
    )
    return Space(V, from_rows(comm, embedding, count), from_rows(comm, restriction[hosts], owned))
