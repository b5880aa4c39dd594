"""A whole mesh as arrays on one rank, checked so that DOLFINx can be trusted with it."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from hvi_dolfinx.errors import InputError
from hvi_dolfinx.meshing.cells import corners, element, identify, topology
from hvi_dolfinx.meshing.groups import Group

_FLAT = 1e-9  # of the mesh's extent
_THIN = 1e-12  # of a cell's extent
_CHUNK = 20_000  # cells whose Jacobians are held at once


class Marked(NamedTuple):
    """A group as a file gives it: arrays whose rows are the vertices of its entities."""

    name: str | None
    tag: int
    parts: list[np.ndarray]


@dataclass(frozen=True)
class WholeMesh:
    """A region lists rows of `cells`. A side lists row * (facets of a cell) + the facet's number in that
    cell, and has an inner facet once for each of its two cells."""

    cell: str
    x: np.ndarray
    cells: np.ndarray
    sides: list[Group]
    regions: list[Group]

    @property
    def dim(self) -> int:
        return len(topology(self.cell)) - 1

    @property
    def degree(self) -> int:
        return 1 if self.cells.shape[1] == corners(self.cell) else 2


def assemble(
    cell: str, x: np.ndarray, cells: np.ndarray, sides: list[Marked], regions: list[Marked]
) -> WholeMesh:
    """Drop repeated cells and unused nodes, find the groups' entities, and refuse an unusable mesh."""
    vertices = cells[:, : corners(cell)]
    numbers, first, found = _matched(vertices, regions, "cell")
    kept = np.sort(first)
    cell_groups = _groups(numbers[kept], regions, found)

    used, nodes = np.unique(cells[kept], return_inverse=True)
    dim = len(topology(cell)) - 1
    mesh = WholeMesh(cell, _flattened(x[used], dim), nodes.reshape(len(kept), -1), [], cell_groups)
    require_sound_cells(mesh)

    local = topology(cell)[-2]
    facets = vertices[kept][:, local].reshape(-1, len(local[0]))
    numbers, first, found = _matched(facets, sides, "facet")
    counts = np.bincount(numbers)
    if counts.max() > 2:
        place = _place(x[facets[first[counts.argmax()]], :dim])
        raise InputError(f"cells overlap near {place}: join the parts with BooleanFragments and mesh again")
    if mesh.degree == 2:
        _require_shared_nodes(mesh)
    return replace(mesh, sides=_groups(numbers, sides, found))


def require_sound_cells(mesh: WholeMesh) -> None:
    """Refuse a cell whose Jacobian vanishes or changes sign. Either orientation is fine."""
    shape = element(mesh.cell, mesh.degree)
    affine = mesh.cells.shape[1] == mesh.dim + 1
    # A little inside: a right cell may be singular at a vertex, as when two edges lie on one circle.
    centre = shape.points.mean(axis=0, keepdims=True)
    points = centre if affine else centre + 0.99 * (shape.points - centre)
    gradients = shape.tabulate(1, points)[1:, :, :, 0].transpose(1, 0, 2)
    for start in range(0, len(mesh.cells), _CHUNK):
        nodes = mesh.x[mesh.cells[start : start + _CHUNK]]
        local = nodes - nodes[:, :1]
        extent = np.abs(local).max(axis=(1, 2), keepdims=True)
        volumes = np.linalg.det(gradients @ (local / np.where(extent > 0, extent, 1))[:, None])
        sound = (volumes > _THIN).all(axis=1) | (volumes < -_THIN).all(axis=1)
        if not sound.all():
            raise InputError(
                f"the cell near {_place(nodes[sound.argmin()])} is degenerate (flat or folded): mesh again "
                "with smaller cells there, or for curved cells with Mesh.HighOrderOptimize = 1"
            )


def _require_shared_nodes(mesh: WholeMesh) -> None:
    edges, start = topology(mesh.cell)[1], corners(mesh.cell)
    numbers, first = identify(mesh.cells[:, edges].reshape(-1, 2))
    middles = mesh.cells[:, start : start + len(edges)].ravel()
    if (middles != middles[first][numbers]).any() or np.isin(middles, mesh.cells[:, :start]).any():
        raise InputError("its second-order cells do not share the nodes on their edges: mesh it again")


def _matched(
    entities: np.ndarray, groups: list[Marked], kind: str
) -> tuple[np.ndarray, np.ndarray, list[np.ndarray]]:
    """`identify` of the entities, and for each group the numbers of its members."""
    width = entities.shape[1]
    # An element of another shape matches nothing.
    members = [
        np.concatenate([part if part.shape[1] == width else np.full((1, width), -1) for part in group.parts])
        for group in groups
    ]
    numbers, first = identify(np.concatenate([entities, *members]))
    own, *found = np.split(numbers, np.cumsum([len(rows) for rows in (entities, *members)])[:-1])
    for group, each in zip(groups, found, strict=True):
        if (first[each] >= len(entities)).any():
            raise InputError(
                f"group {group.name or group.tag!r} has elements that are not {kind}s of the mesh: embed its "
                "curve or surface in the domain (BooleanFragments, or Curve In Surface), or remove the group"
            )
    return own, first, found


def _groups(numbers: np.ndarray, groups: list[Marked], found: list[np.ndarray]) -> list[Group]:
    result = [
        Group(group.name, group.tag, np.flatnonzero(np.isin(numbers, each)))
        for group, each in zip(groups, found, strict=True)
    ]
    # A name that several tags share means all of them.
    for name in dict.fromkeys(group.name for group in groups if group.name):
        alike = [group.entities for group in result if group.name == name]
        if len(alike) > 1:
            result = [replace(group, name=None) if group.name == name else group for group in result]
            result.append(Group(name, None, np.unique(np.concatenate(alike))))
    return result


def _flattened(x: np.ndarray, dim: int) -> np.ndarray:
    if not np.isfinite(x).all():
        raise InputError("a node has a coordinate that is not a finite number: export the mesh again")
    extent = np.ptp(x, axis=0)
    noise = _FLAT * extent.max() + 8 * np.spacing(np.abs(x[:, dim:]).max(initial=0))
    if x.shape[1] < dim:
        raise InputError(f"its cells are {dim}D but its nodes have {x.shape[1]} coordinates: export it again")
    if (extent[dim:] > noise).any():
        shape, flat, cells = ("curve", "along the x axis", "Surface")
        if dim == 2:
            shape, flat, cells = ("surface", "in the xy plane", "Volume")
        raise InputError(
            f"it is a {shape} mesh that does not lie flat {flat}: move it there or, if it bounds the "
            f"domain, define a Physical {cells} and mesh in {dim + 1}D"
        )
    return np.ascontiguousarray(x[:, :dim], dtype=float)


def _place(points: np.ndarray) -> str:
    return "(" + ", ".join(f"{value:.4g}" for value in points.mean(axis=0)) + ")"
