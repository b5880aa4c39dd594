"""Arrays of cells in Basix's node order, and their conversion to one kind that DOLFINx holds."""

from functools import cache
from typing import Any, NamedTuple

import basix
import numpy as np

from hvi_dolfinx.errors import InputError

_INCOMPLETE = {("quadrilateral", 8), ("hexahedron", 20)}
# For each diagonal of a nine-node quadrilateral, its two six-node triangles.
_HALVES = np.array([[[0, 1, 3, 6, 8, 4], [0, 3, 2, 7, 5, 8]], [[0, 1, 2, 8, 5, 4], [1, 3, 2, 7, 8, 6]]])


class Block(NamedTuple):
    """Cells of one kind that share their groups."""

    cell: str
    nodes: np.ndarray
    tags: list[int]


@cache
def topology(cell: str) -> list[list[list[int]]]:
    """By dimension, the vertices of each entity of the reference cell."""
    return basix.topology(basix.CellType[cell])


def corners(cell: str) -> int:
    return 1 if cell == "point" else len(topology(cell)[0])


@cache
def element(cell: str, degree: int) -> Any:
    variant = basix.LagrangeVariant.equispaced
    return basix.create_element(basix.ElementFamily.P, basix.CellType[cell], degree, variant)


def carriers(cell: str) -> list[list[list[int]]]:
    """By dimension, the entities above the vertices that have a node in a second-order cell."""
    return topology(cell)[1 : 2 if cell in ("triangle", "tetrahedron") else None]


def identify(vertices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Number the distinct sets of vertices among the rows: each row's number, and each number's first row."""
    rows = np.sort(vertices, axis=1)
    order = np.lexsort(rows.T)  # several times faster than np.unique along an axis
    rows = rows[order]
    new = np.r_[True, (rows[1:] != rows[:-1]).any(axis=1)]
    numbers = np.empty(len(rows), np.int64)
    numbers[order] = np.cumsum(new) - 1
    return numbers, order[new]


def uniform(x: np.ndarray, blocks: list[Block]) -> tuple[np.ndarray, list[Block]]:
    """The same shape in complete cells of one kind, with any nodes that this adds."""
    if len({block.nodes.shape[1] > corners(block.cell) for block in blocks}) > 1:
        raise InputError("it mixes first- and second-order cells: mesh it with one Mesh.ElementOrder")
    lacking = [i for i, block in enumerate(blocks) if (block.cell, block.nodes.shape[1]) in _INCOMPLETE]
    if lacking:
        parts = [blocks[i].nodes for i in lacking]
        x, nodes = _completed(blocks[lacking[0]].cell, x, np.concatenate(parts))
        whole = dict(zip(lacking, np.split(nodes, np.cumsum([len(part) for part in parts])), strict=False))
        blocks = [block._replace(nodes=whole.get(i, block.nodes)) for i, block in enumerate(blocks)]
    kinds = {block.cell for block in blocks}
    if kinds == {"triangle", "quadrilateral"}:
        return x, [block if block.cell == "triangle" else _halved(x, block) for block in blocks]
    if len(kinds) > 1:
        raise InputError("it mixes tetrahedra and hexahedra: mesh it with one of them")
    return x, blocks


def _completed(cell: str, x: np.ndarray, nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Add the face and centre nodes where the serendipity map puts them, which keeps the shape exactly."""
    edges, columns, points = topology(cell)[1], [nodes], [x]
    for dim, entities in enumerate(topology(cell)[2:], 2):
        middles = [
            [corners(cell) + i for i, e in enumerate(edges) if set(e) <= set(each)] for each in entities
        ]
        vertices, middle = (nodes[:, local].reshape(-1, len(local[0])) for local in (entities, middles))
        numbers, first = identify(vertices)
        columns.append(sum(map(len, points)) + numbers.reshape(len(nodes), -1))
        points.append(dim * x[middle[first]].mean(axis=1) - (dim - 1) * x[vertices[first]].mean(axis=1))
    return np.concatenate(points), np.hstack(columns)


def _halved(x: np.ndarray, block: Block) -> Block:
    # The more even cut, which in a quadrilateral that is not convex is the inner diagonal.
    vertices = x[block.nodes[:, _HALVES[:, :, :3]], :2]
    areas = np.linalg.det(vertices[..., 1:, :] - vertices[..., :1, :])
    choice = np.abs(areas[..., 0] - areas[..., 1]).argmin(axis=1)
    width = 3 if block.nodes.shape[1] == 4 else 6
    local = _HALVES[choice, :, :width].reshape(len(choice), -1)
    return Block("triangle", np.take_along_axis(block.nodes, local, 1).reshape(-1, width), block.tags)
