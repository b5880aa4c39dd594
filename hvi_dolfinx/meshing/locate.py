"""Finding the cell that holds a point, at any scale and for many points at once."""

import basix
import dolfinx
import numpy as np

_CHUNK = 100_000


def locate(mesh: dolfinx.mesh.Mesh, points: np.ndarray, reach: float = 0.25) -> tuple[np.ndarray, ...]:
    """For each point: the best owned cell, the reference coordinates, and how far outside the cell it is.

    That distance is in cell widths, and infinite if no cell is within about `reach`. Not collective.
    DOLFINx's collision test is not used because its tolerance is absolute.
    """
    dim = mesh.topology.dim
    cells, reference = np.zeros(len(points), np.int32), np.zeros((len(points), dim))
    outside = np.full(len(points), np.inf)
    nodes = mesh.geometry.dofmaps[0][: mesh.topology.index_map(dim).size_local]
    if not len(nodes) or not len(points):
        return cells, reference, outside

    def improve(which: np.ndarray, candidates: np.ndarray) -> None:
        at, distance = _pull_back(mesh, points[which, :dim], mesh.geometry.x[nodes[candidates], :dim])
        order = np.lexsort((distance, which))
        best = order[np.unique(which[order], return_index=True)[1]]
        best = best[distance[best] < outside[which[best]]]
        cells[which[best]], reference[which[best]] = candidates[best], at[best]
        outside[which[best]] = distance[best]

    if len(points) > 64:
        from scipy.spatial import KDTree

        tree = KDTree(mesh.geometry.x[nodes, :dim].mean(axis=1))
        for count in (1, 8, 64):
            for chunk in _chunks(np.flatnonzero(outside > 1e-10), _CHUNK // count):
                near = tree.query(points[chunk, :dim], min(count, len(nodes)))[1]
                improve(np.repeat(chunk, min(count, len(nodes))), near.ravel())
    # Among stretched cells the nearest midpoints can mislead; bounding boxes cannot.
    unsure = np.flatnonzero(outside > (1e-10 if len(points) <= 64 else reach))
    if len(unsure):
        boxes = [_extent(mesh.geometry.x[:, axis], nodes, reach) for axis in range(dim)]
        for i in unsure:
            near = np.flatnonzero((boxes[0][0] <= points[i, 0]) & (points[i, 0] <= boxes[0][1]))
            for (low, high), value in zip(boxes[1:], points[i, 1:dim], strict=True):
                near = near[(low[near] <= value) & (value <= high[near])]
            if len(near):
                improve(np.full(len(near), i), near)
    outside[outside > reach] = np.inf
    return cells, reference, outside


def _chunks(index: np.ndarray, size: int) -> list[np.ndarray]:
    return [index[start : start + size] for start in range(0, len(index), size)]


def _extent(coordinate: np.ndarray, nodes: np.ndarray, reach: float) -> tuple[np.ndarray, np.ndarray]:
    coordinate = np.ascontiguousarray(coordinate)
    low, high = np.full(len(nodes), np.inf), np.full(len(nodes), -np.inf)
    for column in nodes.T:
        values = coordinate[column]
        np.minimum(low, values, out=low)
        np.maximum(high, values, out=high)
    margin = reach * (high - low)
    return low - margin, high + margin


def _pull_back(mesh: dolfinx.mesh.Mesh, points: np.ndarray, nodes: np.ndarray) -> tuple[np.ndarray, ...]:
    """Newton's method on the cell maps, one point per cell."""
    element = mesh.ufl_domain().ufl_coordinate_element().basix_element
    corners = basix.geometry(element.cell_type)
    simplex = len(corners) == points.shape[1] + 1
    points, nodes = points - nodes[:, 0], nodes - nodes[:, :1]
    at = np.tile(corners.mean(axis=0), (len(points), 1))
    for _ in range(1 if simplex and element.degree == 1 else 12):
        basis = element.tabulate(1, at)[..., 0]
        miss = points - np.einsum("pn,pnd->pd", basis[0], nodes)
        jacobian = np.einsum("rpn,pnd->pdr", basis[1:], nodes)
        jacobian[np.linalg.det(jacobian) == 0] = np.eye(points.shape[1])
        step = np.linalg.solve(jacobian, miss[..., None])[..., 0]
        at = np.clip(at + step, -2, 3)
        if np.abs(step).max(initial=0) < 1e-13:
            break
    beyond = at.sum(axis=1) - 1 if simplex else at.max(axis=1) - 1
    distance = np.maximum(np.maximum(-at.min(axis=1), beyond), 0)
    if not (simplex and element.degree == 1):
        distance[np.abs(step).max(axis=1) > 1e-6] = np.inf
    return at, distance
