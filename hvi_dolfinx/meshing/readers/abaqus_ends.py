"""The signs that an Abaqus file is cut short among its elements.

The format has neither counts nor a closing line, so only the mesh itself can show that elements are missing.
"""

import numpy as np

from hvi_dolfinx.meshing.cells import Block, dimension, identify, topology
from hvi_dolfinx.meshing.soundness import place

_SMALL_HOLE = 6  # facets around the hole that one or two cells leave


def sign_of_missing_cells(x: np.ndarray, unused: np.ndarray, outer: list[Block]) -> str | None:
    """What suggests that a mesh lacks some of its cells, if anything does.

    Args:
        x: The coordinates of the nodes.
        unused: The nodes that nothing in the deck refers to.
        outer: The facets that belong to only one cell.
    """
    dim = dimension(outer[0].cell) + 1
    if len(unused):
        return f"no element has the node at {place(x[unused[:1], :dim], np.ptp(x, axis=0).max())}"
    if dim > 1 and len(outer) == 1 and len(gap := _gap(x, outer[0])):
        return f"the mesh has a gap near {place(x[gap, :dim])}"
    return None


def _gap(x: np.ndarray, outer: Block) -> np.ndarray:
    """Some vertices where the boundary touches itself, or else those around a small hole. Empty if none."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    local = np.array(topology(outer.cell)[-2])
    ridges = outer.vertices[:, local].reshape(-1, local.shape[1])
    numbers, _ = identify(ridges)
    facets = np.repeat(np.arange(len(outer.nodes)), len(local))
    is_pinched = np.bincount(numbers)[numbers] > 2
    if is_pinched.any():
        return np.unique(outer.vertices[facets[is_pinched.argmax()]])

    incidence = coo_array((np.ones(len(facets)), (facets, numbers))).tocsr()
    _, shells = connected_components(incidence @ incidence.T, directed=False)
    sizes = np.bincount(shells)
    smallest = outer.vertices[shells == sizes.argmin()].ravel()
    others = outer.vertices[shells != sizes.argmin()].ravel()
    if sizes.min() <= _SMALL_HOLE and len(others):
        axes = x[:, : dimension(outer.cell) + 1]
        centre = axes[smallest].mean(axis=0)
        if (axes[others].min(axis=0) < centre).all() and (centre < axes[others].max(axis=0)).all():
            return np.unique(smallest)
    return np.empty(0, np.int64)
