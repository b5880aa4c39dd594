"""The built-in shapes: tensor grids, each rank building and keeping its own block."""

import math
from collections.abc import Sequence
from itertools import permutations
from typing import Any

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import ufl

from hvi_dolfinx.meshing.groups import Group, GroupedMesh

CELLS = {1: ("interval",), 2: ("triangle", "quadrilateral"), 3: ("tetrahedron", "hexahedron")}
DIAGONALS = ("right", "left", "crossed")
SIDES = {1: ("left", "right"), 2: ("left", "right", "bottom", "top")}
SIDES[3] = ("left", "right", "front", "back", "bottom", "top")


def pattern(cell: str, diagonal: str) -> list[list[int]]:
    """The cells of one box. Bit k of a corner's number is its offset along axis k; 4 is a square's centre."""
    if cell == "triangle":
        right, left = [[0, 1, 3], [0, 2, 3]], [[0, 1, 2], [1, 2, 3]]
        crossed = [[0, 1, 4], [0, 2, 4], [1, 3, 4], [2, 3, 4]]
        return {"right": right, "left": left, "crossed": crossed}[diagonal]
    if cell == "tetrahedron":  # Kuhn's six paths from corner 0 to corner 7
        return [[0, a, a + b, 7] for a, b, _ in permutations((1, 2, 4))]
    return [list(range({"interval": 2, "quadrilateral": 4, "hexahedron": 8}[cell]))]


def build_grid(comm: MPI.Comm, lines: Sequence[np.ndarray], cell: str, diagonal: str) -> GroupedMesh:
    """Collective. DOLFINx's own shapes are made on one rank and then partitioned as a graph, at twice the cost."""
    dim, counts = len(lines), [len(line) - 1 for line in lines]
    corners = [count + 1 for count in counts]
    crossed = cell == "triangle" and diagonal == "crossed"

    boxes = _share(comm, math.prod(counts))
    index = np.unravel_index(boxes, counts)
    offsets = [[corner >> axis & 1 for axis in range(dim)] for corner in range(2**dim)]
    origin = np.ravel_multi_index(index, corners)
    nodes = [origin + np.ravel_multi_index(offset, corners) for offset in offsets]
    nodes += [math.prod(corners) + boxes] * crossed
    cells = np.column_stack(nodes)[:, pattern(cell, diagonal)]

    mine = _share(comm, math.prod(corners) + math.prod(counts) * crossed)
    x = _points(lines, mine[mine < math.prod(corners)])
    if crossed:
        centres = [(line[1:] + line[:-1]) / 2 for line in lines]
        x = np.vstack([x, _points(centres, mine[mine >= math.prod(corners)] - math.prod(corners))])

    owners = np.repeat(_owners(index, counts, comm.size), cells.shape[1]).astype(np.int32)

    def partitioner(*_: Any) -> Any:
        return dolfinx.graph.adjacencylist(owners[:, None])._cpp_object

    domain = ufl.Mesh(basix.ufl.element("Lagrange", cell, 1, shape=(dim,)))
    mesh = dolfinx.mesh.create_mesh(
        comm, cells.reshape(-1, cells.shape[2]), domain, x, partitioner if comm.size > 1 else None
    )
    return GroupedMesh(mesh, _sides(mesh, lines), [])


def _share(comm: MPI.Comm, count: int) -> np.ndarray:
    return np.arange(count * comm.rank // comm.size, count * (comm.rank + 1) // comm.size)


def _points(lines: Sequence[np.ndarray], numbers: np.ndarray) -> np.ndarray:
    index = np.unravel_index(numbers, [len(line) for line in lines])
    return np.column_stack([line[i] for line, i in zip(lines, index, strict=True)])


def _owners(index: tuple[np.ndarray, ...], counts: list[int], ranks: int) -> np.ndarray:
    """Cut the grid into as cubic blocks as the rank count's factors allow."""
    parts, factor = [1] * len(counts), ranks
    while ranks > 1:
        if ranks % factor == 0 and all(factor % smaller for smaller in range(2, math.isqrt(factor) + 1)):
            # Ties go to the last axis, which shares out a wall on the left or right.
            axis = max(range(len(counts)), key=lambda axis: (counts[axis] / parts[axis], axis))
            parts[axis] *= factor
            ranks //= factor
        else:
            factor -= 1
    block = [i * part // count for i, part, count in zip(index, parts, counts, strict=True)]
    return np.ravel_multi_index(block, parts)


def _sides(mesh: dolfinx.mesh.Mesh, lines: Sequence[np.ndarray]) -> list[Group]:
    dim = len(lines)
    mesh.topology.create_connectivity(dim - 1, dim)
    outer = dolfinx.mesh.exterior_facet_indices(mesh.topology)
    x = mesh.geometry.x[dolfinx.mesh.entities_to_geometry(mesh, dim - 1, outer)]
    # Coordinates are copies of the lines, so equality is exact at any scale.
    return [
        Group(name, None, outer[(x[:, :, k // 2] == lines[k // 2][-(k % 2)]).all(axis=1)])
        for k, name in enumerate(SIDES[dim])
    ]
