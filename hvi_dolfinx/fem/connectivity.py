"""The connected pieces of a mesh, across the ranks."""

import numpy as np
import scipy.sparse as sp
from dolfinx import fem

from hvi_dolfinx.parallel import lasting
from hvi_dolfinx.solver.algebra import fetch, first_number


def connected_pieces(V: fem.FunctionSpace) -> tuple[int, np.ndarray | None]:
    """Their number, and the piece of each local degree of freedom; None if there is only one. Collective.

    Cells that share a vertex are connected. Each rank numbers its own pieces, and those that meet on a shared
    vertex are then joined.
    """
    comm = lasting(V.mesh.comm)
    nodes = V.mesh.geometry.index_map()
    cells = V.mesh.geometry.dofmaps[0]
    size = nodes.size_local + nodes.num_ghosts
    count, local = _components(size, cells[:, :1].repeat(cells.shape[1] - 1), cells[:, 1:].ravel())
    local = local + first_number(comm, count)
    seams = np.column_stack([local[nodes.size_local :], fetch(comm, local[: nodes.size_local], nodes.ghosts)])
    seams = np.concatenate(comm.allgather(np.unique(seams, axis=0)))
    joined = _components(comm.allreduce(count), *seams.T)[1]
    # A node that no cell uses is no piece.
    used = np.unique(np.concatenate(comm.allgather(np.unique(joined[local[cells[:, 0]]]))))
    if len(used) == 1:
        return 1, None
    dofs = V.dofmap.index_map
    labels = np.zeros(dofs.size_local + dofs.num_ghosts, np.intp)
    labels[V.dofmap.list] = np.searchsorted(used, joined[local[cells[:, :1]]])
    return len(used), labels.repeat(V.dofmap.index_map_bs)


def _components(size: int, first: np.ndarray, second: np.ndarray) -> tuple[int, np.ndarray]:
    """Of the graph with these edges."""
    from scipy.sparse.csgraph import connected_components  # slow to import, and a built-in shape needs none

    graph = sp.coo_array((np.ones(len(first), bool), (first, second)), shape=(size, size))
    return connected_components(graph, directed=False)
