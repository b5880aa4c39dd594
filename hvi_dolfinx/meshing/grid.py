"""The built-in shapes: tensor grids, each rank building and keeping its own block."""

import math
from collections.abc import Sequence
from itertools import permutations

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
    """Collective. Ownership and numbering follow from the blocks, so the topology is stated outright.

    `create_mesh` would build, partition and reorder the dual graph, which takes longer than the solve.
    """
    dim, counts = len(lines), [len(line) - 1 for line in lines]
    crossed, blocks = cell == "triangle" and diagonal == "crossed", _Blocks(counts, comm.size)
    ranges = [np.arange(*ends) for ends in blocks.boxes(comm.rank)]
    boxes = [each.ravel() for each in np.meshgrid(*ranges, indexing="ij")]
    vertex_ranges = [np.r_[each, each[-1:] + 1] for each in ranges]
    vertices = [each.ravel() for each in np.meshgrid(*vertex_ranges, indexing="ij")]
    owners, places = blocks.owners(vertices)

    # Local numbers: the owned vertices, the centres of crossed squares, the ghosts.
    mine, centres = owners == comm.rank, len(boxes[0]) * crossed
    owned = int(mine.sum()) + centres
    local = np.where(mine, places, owned + np.cumsum(~mine) - 1).astype(np.int32)
    starts = np.cumsum([0, *comm.allgather(owned)])
    ghosts = starts[owners[~mine]] + places[~mine]
    vertex_map = dolfinx.common.IndexMap(comm, owned, ghosts, owners[~mine].astype(np.int32), 1)
    x, numbers = np.zeros((len(local) + centres, 3)), np.empty(len(local) + centres, np.int64)
    numbers[local] = np.ravel_multi_index(vertices, [count + 1 for count in counts])
    for axis, line in enumerate(lines):
        x[local, axis] = line[vertices[axis]]
    lattice = local.reshape([len(each) for each in vertex_ranges])
    shifts = (
        [np.s_[1:] if corner >> axis & 1 else np.s_[:-1] for axis in range(dim)] for corner in range(2**dim)
    )
    nodes, box_numbers = (
        [lattice[tuple(shift)].ravel() for shift in shifts],
        np.ravel_multi_index(boxes, counts),
    )
    if crossed:
        nodes.append(np.arange(owned - centres, owned, dtype=np.int32))
        x[nodes[-1]] = (x[nodes[0]] + x[nodes[3]]) / 2
        numbers[nodes[-1]] = math.prod(count + 1 for count in counts) + box_numbers

    parts = np.array(pattern(cell, diagonal))
    cells = np.ascontiguousarray(np.column_stack(nodes)[:, parts].reshape(-1, parts.shape[1]))
    original = (box_numbers[:, None] * len(parts) + np.arange(len(parts))).ravel()
    cell_type = dolfinx.mesh.to_type(cell)
    topology = dolfinx.cpp.mesh.Topology(
        cell_type,
        vertex_map,
        dolfinx.common.IndexMap(comm, len(cells)),
        dolfinx.cpp.graph.AdjacencyList_int32(cells),
        original,
    )
    element = basix.ufl.element("Lagrange", cell, 1, shape=(dim,))
    cmap = dolfinx.fem.coordinate_element(element.basix_element)
    geometry = dolfinx.mesh.create_geometry(
        vertex_map, cells, cmap, np.ascontiguousarray(x[:, :dim]), numbers
    )
    mesh = dolfinx.mesh.Mesh(
        dolfinx.cpp.mesh.Mesh_float64(comm, topology, geometry._cpp_object), ufl.Mesh(element)
    )
    return GroupedMesh(mesh, _sides(mesh, lines), [])


class _Blocks:
    """The grid cut into one block of boxes per rank, as near to cubes as the rank count's factors allow."""

    def __init__(self, counts: list[int], ranks: int) -> None:
        self.parts, factors, factor = [1] * len(counts), [], 2
        while ranks > 1:
            if ranks % factor:
                factor += 1
            else:
                factors.append(factor)
                ranks //= factor
        for factor in reversed(factors):
            # Ties go to the last axis, which shares out a wall on the left or right.
            axis = max(range(len(counts)), key=lambda axis: (counts[axis] / self.parts[axis], axis))
            self.parts[axis] *= factor
        self.cuts = [
            count * np.arange(part + 1) // part for count, part in zip(counts, self.parts, strict=True)
        ]

    def boxes(self, rank: int) -> list[np.ndarray]:
        return [
            cuts[k : k + 2] for cuts, k in zip(self.cuts, np.unravel_index(rank, self.parts), strict=True)
        ]

    def owners(self, vertices: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """The rank of each vertex, and its place among that rank's. A block owns its lower faces."""
        ranks, places = np.zeros_like(vertices[0]), np.zeros_like(vertices[0])
        for index, cuts in zip(vertices, self.cuts, strict=True):
            ends = np.r_[cuts[:-1], cuts[-1] + 1]
            block = np.searchsorted(ends, index, "right") - 1
            ranks = ranks * (len(cuts) - 1) + block
            places = places * np.diff(ends)[block] + index - ends[block]
        return ranks, places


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
