"""Checks of the shape of a mesh that was read: its cells, and the space that it lies in."""

import numpy as np

from hvi_dolfinx.errors import InputError
from hvi_dolfinx.meshing.cells import Block, corners, dimension, element, identify, topology

_FLAT = 1e-9  # of the mesh's extent
_THIN = 1e-12  # of a cell's extent
_CHUNK = 20_000  # cells whose Jacobians are held at once


def place(points: np.ndarray, size: float | None = None) -> str:
    """The mean of some points, for a message. Its digits resolve `size`, by default the points' extent."""
    centre = points.mean(axis=0)
    with np.errstate(all="ignore"):
        ratio = np.abs(centre).max() / (size or np.ptp(points, axis=0).max())
    digits = int(np.log10(np.clip(ratio, 10, 1e13))) + 3 if np.isfinite(ratio) else 4
    return "(" + ", ".join(f"{value:.{digits}g}" for value in centre) + ")"


def flattened(x: np.ndarray, dim: int) -> np.ndarray:
    """The first `dim` coordinates of the nodes, whose others must be constant."""
    if not np.isfinite(x).all():
        raise InputError("a node has a coordinate that is not a finite number: export the mesh again")
    if x.shape[1] < dim:
        raise InputError(f"its cells are {dim}D but its nodes have {x.shape[1]} coordinates: export it again")
    extent = np.ptp(x, axis=0)
    noise = _FLAT * extent.max() + 8 * np.spacing(np.abs(x[:, dim:]).max(initial=0))
    if (extent[dim:] > noise).any():
        shape = "curve" if dim == 1 else "surface"
        where = "along the x axis" if dim == 1 else "in the xy plane"
        enclosed = "Surface" if dim == 1 else "Volume"
        raise InputError(
            f"it is a {shape} mesh that does not lie flat {where}: move it there or, if it bounds the "
            f"domain, define a Physical {enclosed} and mesh in {dim + 1}D"
        )
    return np.ascontiguousarray(x[:, :dim], dtype=float)


def require_distinct_vertices(x: np.ndarray, cells: Block) -> None:
    """Refuse a collapsed cell, such as a quadrilateral with one vertex twice."""
    for start in range(0, len(cells.nodes), _CHUNK):
        vertices = cells.vertices[start : start + _CHUNK]
        collapsed = (np.diff(np.sort(vertices, axis=1), axis=1) == 0).any(axis=1)
        if collapsed.any():
            raise InputError(
                f"the cell near {place(x[vertices[collapsed.argmax()]])} is degenerate (it has one node "
                "twice): mesh again without collapsed cells"
            )


def require_sound_cells(x: np.ndarray, cells: Block) -> None:
    """Refuse a cell whose Jacobian vanishes or changes sign. Either orientation is fine."""
    width = cells.nodes.shape[1]
    shape = element(cells.cell, 1 if width == corners(cells.cell) else 2)
    is_affine = width == dimension(cells.cell) + 1
    # A little inside: a right cell may be singular at a vertex, as when two edges lie on one circle.
    centre = shape.points.mean(axis=0, keepdims=True)
    points = centre if is_affine else centre + 0.99 * (shape.points - centre)
    gradients = shape.tabulate(1, points)[1:, :, :, 0].transpose(1, 0, 2)
    for start in range(0, len(cells.nodes), _CHUNK):
        nodes = x[cells.nodes[start : start + _CHUNK]]
        local = nodes - nodes[:, :1]
        extent = np.abs(local).max(axis=(1, 2), keepdims=True)
        volumes = np.linalg.det(gradients @ (local / np.where(extent > 0, extent, 1))[:, None])
        sound = (volumes > _THIN).all(axis=1) | (volumes < -_THIN).all(axis=1)
        if not sound.all():
            raise InputError(
                f"the cell near {place(nodes[sound.argmin()])} is degenerate (flat or folded): mesh again "
                "with smaller cells there, or for curved cells with Mesh.HighOrderOptimize = 1"
            )


def require_shared_edge_nodes(cells: Block) -> None:
    """Refuse second-order cells that meet in an edge but not in the node on it."""
    edges = topology(cells.cell)[1]
    start = corners(cells.cell)
    numbers, first = identify(cells.nodes[:, edges].reshape(-1, 2))
    middles = cells.nodes[:, start : start + len(edges)].ravel()
    if (middles != middles[first][numbers]).any() or np.isin(middles, cells.vertices).any():
        raise InputError("its second-order cells do not share the nodes on their edges: mesh it again")
