"""What a picture of a field shows: coloured triangles, an outline and marked nodes."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from hvi_dolfinx.figures.grids import Grid


@dataclass(frozen=True)
class Scene:
    """`values` belong to the points, or to the triangles if `per_cell`. Without triangles, points are dots.

    `outline` holds line segments, and `marks` the positions of the nodes in each state.
    """

    points: np.ndarray = field(default_factory=lambda: np.zeros((0, 3)))
    triangles: np.ndarray = field(default_factory=lambda: np.zeros((0, 3), int))
    values: np.ndarray = field(default_factory=lambda: np.zeros(0))
    per_cell: bool = False
    outline: np.ndarray = field(default_factory=lambda: np.zeros((0, 2, 3)))
    marks: dict[str, np.ndarray] = field(default_factory=dict)

    def corners(self) -> np.ndarray:
        """The least and the greatest coordinates."""
        everything = np.concatenate([self.points, self.outline.reshape(-1, 3), *self.marks.values()])
        return np.array([everything.min(axis=0), everything.max(axis=0)])


def surface(grid: Grid, values: np.ndarray, per_cell: bool = False) -> Scene:
    """A 2D mesh, or the skin of a 3D one."""
    if grid.dim == 3:
        return _scene(_skin(grid, values, per_cell), per_cell)
    if grid.cells.shape[1] == 3:
        return Scene(grid.points, grid.cells, values, per_cell)
    halves = grid.cells[:, [0, 1, 2, 0, 2, 3]].reshape(-1, 3)
    return Scene(grid.points, halves, np.repeat(values, 2) if per_cell else values, per_cell)


def warped(grid: Grid, values: np.ndarray) -> Scene:
    return replace(surface(grid, values), points=np.column_stack([grid.points[:, :2], values]))


def outline(grid: Grid) -> np.ndarray:
    """The boundary in 2D, and the sharp edges in 3D."""
    if grid.dim < 3:
        edges, outer = grid.edges
        return grid.points[edges[outer]]
    # VTK's own filter needs cells that all turn the same way, which those of DOLFINx do not.
    triangles = _skin_nodes(grid)
    a, b, c = grid.points[triangles.T]
    normals = np.cross(b - a, c - a)
    normals /= np.linalg.norm(normals, axis=1, keepdims=True).clip(1e-300)
    edges = np.sort(triangles[:, [0, 1, 1, 2, 2, 0]].reshape(-1, 2), axis=1)
    order = np.lexsort(edges.T)
    edges, normals = edges[order], normals[order // 3]
    shared = (edges[1:] == edges[:-1]).all(axis=1)
    sharp = np.abs((normals[1:] * normals[:-1]).sum(axis=1)) < np.cos(np.radians(40))
    return grid.points[edges[1:][shared & sharp]]


def sections(grid: Grid, values: np.ndarray) -> list[Scene]:
    """The cuts across x, y and z through the middle, or through the nearest cell if that misses the body."""
    body, cuts = _body(grid, values, False), []
    middle = (grid.points.min(axis=0) + grid.points.max(axis=0)) / 2
    for normal in np.eye(3):
        cut = body.slice(normal=normal, origin=middle, generate_triangles=True)
        if not cut.n_cells:
            centres = grid.points[grid.cells].mean(axis=1)
            nearest = centres[np.abs((centres - middle) @ normal).argmin()]
            cut = body.slice(normal=normal, origin=nearest, generate_triangles=True)
        cuts.append(_scene(cut, False))
    return cuts


def slices(grid: Grid, values: np.ndarray) -> Scene:
    """The three sections together, inside the body's outline."""
    cuts = sections(grid, values)
    starts = np.cumsum([0] + [len(cut.points) for cut in cuts])
    return Scene(
        np.concatenate([cut.points for cut in cuts]),
        np.concatenate([cut.triangles + start for cut, start in zip(cuts, starts, strict=False)]),
        np.concatenate([cut.values for cut in cuts]),
        outline=outline(grid),
    )


def patch(grid: Grid, points: np.ndarray, values: np.ndarray) -> Scene:
    """A wall in 3D: the skin's triangles if those join all its nodes, or else dots."""
    nodes, matched = grid.nodes_at(points)
    counts = np.bincount(nodes, minlength=len(grid.points))
    if matched:
        triangles = _skin_nodes(grid)
        triangles = triangles[(counts[triangles] > 0).all(axis=1)]
        kept, renumbered = np.unique(triangles.ravel(), return_inverse=True)
        if len(kept) == np.count_nonzero(counts):
            means = np.bincount(nodes, values)[kept] / counts[kept]
            return Scene(grid.points[kept], renumbered.reshape(-1, 3), means)
    return Scene(points, values=values)


def _skin_nodes(grid: Grid) -> np.ndarray:
    skin = surface(grid, np.arange(len(grid.points)))
    return skin.values.astype(int)[skin.triangles]


def _body(grid: Grid, values: np.ndarray, per_cell: bool) -> Any:
    import pyvista  # its filters need no OpenGL

    body = pyvista.UnstructuredGrid({grid.kind: grid.cells.astype(np.int64)}, grid.points)
    (body.cell_data if per_cell else body.point_data)["values"] = values
    return body


def _skin(grid: Grid, values: np.ndarray, per_cell: bool) -> Any:
    import pyvista
    from vtkmodules.vtkFiltersGeometry import vtkGeometryFilter

    # PyVista's own call for this takes different arguments from one version to the next.
    extraction = vtkGeometryFilter()
    extraction.SetInputData(_body(grid, values, per_cell))
    extraction.Update()
    return pyvista.wrap(extraction.GetOutput()).triangulate()


def _scene(mesh: Any, per_cell: bool) -> Scene:
    return Scene(
        np.array(mesh.points, float), np.array(mesh.regular_faces), np.array(mesh["values"]), per_cell
    )
