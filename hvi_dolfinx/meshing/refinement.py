"""Uniform refinement of a whole mesh.

DOLFINx refines only straight cells, and numbers the result by the partition.
"""

from dataclasses import replace
from functools import cache

import numpy as np

from hvi_dolfinx.meshing.cells import corners, element, entities_with_nodes, identify, topology
from hvi_dolfinx.meshing.whole import WholeMesh

# The inner octahedron of a tetrahedron has three diagonals: the nodes at the ends of each.
_DIAGONALS = [(4, 9), (5, 8), (6, 7)]


def refined(mesh: WholeMesh) -> WholeMesh:
    """Each cell cut into 2^dim children, which follow each other and fill its shape exactly."""
    if mesh.degree == 1:
        x, parents = _second_order(mesh.cell, mesh.x, mesh.cells, mesh)
    else:
        x, parents = mesh.x, mesh.cells
    patterns = _patterns(mesh.cell)
    choice = np.zeros(len(parents), int)
    if mesh.cell == "tetrahedron":  # the shortest diagonal keeps the cells from getting flatter
        lengths = [np.linalg.norm(x[parents[:, a]] - x[parents[:, b]], axis=1) for a, b in _DIAGONALS]
        choice = np.argmin(lengths, axis=0)
    count = patterns.shape[1]
    cells = np.take_along_axis(parents, patterns[choice].reshape(len(parents), -1), 1)
    cells = cells.reshape(-1, corners(mesh.cell))
    if mesh.degree == 2:
        x, cells = _second_order(mesh.cell, x, cells, mesh, choice)

    inherited = _inherited_facets(mesh.cell)
    sides = []
    for side in mesh.sides:
        parent, facet = np.divmod(side.entities, inherited.shape[1])
        entities = parent[:, None] * count * inherited.shape[1] + inherited[choice[parent], facet]
        sides.append(replace(side, entities=np.sort(entities, axis=None)))
    regions = [
        replace(region, entities=(region.entities[:, None] * count + np.arange(count)).ravel())
        for region in mesh.regions
    ]
    return WholeMesh(mesh.cell, x, cells, sides, regions)


def _second_order(
    cell: str, x: np.ndarray, cells: np.ndarray, coarse: WholeMesh, choice: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Add second-order nodes to `cells`: the children of `coarse` under `choice`, or else its own cells."""
    columns, points = [cells], [x]
    for entities in entities_with_nodes(cell):
        vertices = cells[:, entities].reshape(-1, len(entities[0]))
        numbers, first = identify(vertices)
        columns.append(sum(map(len, points)) + numbers.reshape(len(cells), -1))
        if choice is None:
            points.append(x[vertices[first]].mean(axis=1))
            continue
        shape = element(cell, 2)
        reference = shape.points[_patterns(cell)[:, :, entities]].mean(axis=3)
        weights = shape.tabulate(0, reference.reshape(-1, coarse.dim)).reshape(len(reference), -1, shape.dim)
        parent, local = np.divmod(first, weights.shape[1])
        position = np.zeros((len(first), coarse.dim))
        for node in range(shape.dim):
            position += weights[choice[parent], local, node, None] * x[coarse.cells[parent, node]]
        points.append(position)
    return np.concatenate(points), np.hstack(columns)


@cache
def _patterns(cell: str) -> np.ndarray:
    """[way of cutting, child, vertex]: the number of that node in a second-order parent."""
    points, count = element(cell, 2).points, corners(cell)
    # Halving the cell towards each vertex gives the child there.
    halved = (points[:count, None] + points[:count]) / 2
    outer = np.abs(halved[:, :, None] - points).sum(axis=3).argmin(axis=2).tolist()
    if cell == "triangle":
        return np.array([[*outer, [3, 4, 5]]])
    if cell == "tetrahedron":
        rings = [[pair for pair in _DIAGONALS if pair != diagonal] for diagonal in _DIAGONALS]
        inner = [
            [[*d, a, b] for a in one for b in two] for d, (one, two) in zip(_DIAGONALS, rings, strict=True)
        ]
        return np.array([outer + each for each in inner])
    return np.array([outer])


@cache
def _inherited_facets(cell: str) -> np.ndarray:
    """[way of cutting, facet]: the children's facets on it, as child * (facets of a cell) + facet."""
    facets = topology(cell)[-2]
    nodes = element(cell, 2).entity_closure_dofs[-2]
    return np.array(
        [
            [np.flatnonzero(np.isin(children[:, facets], on_facet).all(axis=2)) for on_facet in nodes]
            for children in _patterns(cell)
        ]
    )
