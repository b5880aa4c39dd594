"""What a picture of a field shows: coloured triangles, an outline, arrows and marked nodes."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from hvi_dolfinx.figures.grids import Grid

_SHARP_ANGLE = np.radians(40)  # between the normals of two faces whose common edge is drawn


@dataclass(frozen=True)
class Scene:
    """The geometry of one picture, in three coordinates.

    Attributes:
        points: The triangles' corners. Without triangles they are drawn as dots.
        triangles: The three points of each.
        values: What gives the colours, for each point or each triangle.
        per_cell: Whether the values belong to the triangles.
        outline: The two ends of each line segment that shows the body's shape.
        arrows: The tail and the head of each.
        marks: By status, the positions of the nodes that have it.
        zones: The status of each of the `points`, which then colours the triangles instead of the `values`.
    """

    points: np.ndarray = field(default_factory=lambda: np.zeros((0, 3)))
    triangles: np.ndarray = field(default_factory=lambda: np.zeros((0, 3), int))
    values: np.ndarray = field(default_factory=lambda: np.zeros(0))
    per_cell: bool = False
    outline: np.ndarray = field(default_factory=lambda: np.zeros((0, 2, 3)))
    arrows: np.ndarray = field(default_factory=lambda: np.zeros((0, 2, 3)))
    marks: dict[str, np.ndarray] = field(default_factory=dict)
    zones: np.ndarray = field(default_factory=lambda: np.zeros(0, str))

    def corners(self) -> np.ndarray:
        """The least and the greatest coordinates."""
        everything = np.concatenate([self.points, self.outline.reshape(-1, 3), *self.marks.values()])
        return np.array([everything.min(axis=0), everything.max(axis=0)])


def surface(grid: Grid, values: np.ndarray, per_cell: bool = False) -> Scene:
    """A field on a 2D mesh, on the boundary of a 3D one, or as dots on a 1D one.

    Args:
        grid: The mesh.
        values: For each node, or each cell.
        per_cell: Whether they belong to the cells.
    """
    if grid.dim == 3:
        return _from_vtk(_boundary(grid, values, per_cell), per_cell)
    if grid.dim == 1:
        return Scene(grid.points[grid.cells].mean(axis=1) if per_cell else grid.points, values=values)
    if grid.cells.shape[1] == 3:
        return Scene(grid.points, grid.cells, values, per_cell)
    halves = grid.cells[:, [0, 1, 2, 0, 2, 3]].reshape(-1, 3)
    return Scene(grid.points, halves, np.repeat(values, 2, axis=0) if per_cell else values, per_cell)


def warped(grid: Grid, values: np.ndarray) -> Scene:
    """The graph of nodal `values` over a 2D `grid`."""
    return replace(surface(grid, values), points=np.column_stack([grid.points[:, :2], values]))


def outline(grid: Grid) -> np.ndarray:
    """The segments that show the shape of a `grid`: its boundary in 2D, and its sharp edges in 3D."""
    if grid.dim < 3:
        edges, exterior = grid.edges
        return grid.points[edges[exterior]]
    # VTK's own filter needs cells that all turn the same way, which those of earlier releases do not.
    triangles = boundary_triangles(grid)
    a, b, c = grid.points[triangles.T]
    normals = np.cross(b - a, c - a)
    normals /= np.linalg.norm(normals, axis=1, keepdims=True).clip(1e-300)

    # Once the edges are sorted, the two triangles of each follow one another.
    edges = np.sort(triangles[:, [0, 1, 1, 2, 2, 0]].reshape(-1, 2), axis=1)
    order = np.lexsort(edges.T)
    edges = edges[order]
    normals = normals[order // 3]
    shared = (edges[1:] == edges[:-1]).all(axis=1)
    sharp = np.abs((normals[1:] * normals[:-1]).sum(axis=1)) < np.cos(_SHARP_ANGLE)
    return grid.points[edges[1:][shared & sharp]]


def sections(grid: Grid, values: np.ndarray, per_cell: bool = False) -> list[Scene]:
    """The cuts across x, y and z through the middle, or through the nearest cell if that misses the body.

    Args:
        grid: A 3D mesh.
        values: For each node, or each cell.
        per_cell: Whether they belong to the cells.
    """
    body = _to_vtk(grid, values, per_cell)
    middle = (grid.points.min(axis=0) + grid.points.max(axis=0)) / 2
    cuts = []
    for normal in np.eye(3):
        cut = body.slice(normal=normal, origin=middle, generate_triangles=True)
        if not cut.n_cells:
            centres = grid.points[grid.cells].mean(axis=1)
            nearest = centres[np.abs((centres - middle) @ normal).argmin()]
            cut = body.slice(normal=normal, origin=nearest, generate_triangles=True)
        cuts.append(_from_vtk(cut, per_cell))
    return cuts


def slices(grid: Grid, values: np.ndarray, per_cell: bool = False) -> Scene:
    """The three `sections`, with the same arguments, together inside the body's outline."""
    cuts = sections(grid, values, per_cell)
    starts = np.cumsum([0] + [len(cut.points) for cut in cuts[:-1]])
    return Scene(
        points=np.concatenate([cut.points for cut in cuts]),
        triangles=np.concatenate([cut.triangles + start for cut, start in zip(cuts, starts, strict=True)]),
        values=np.concatenate([cut.values for cut in cuts]),
        per_cell=per_cell,
        outline=outline(grid),
    )


def side(grid: Grid, points: np.ndarray, values: np.ndarray) -> Scene:
    """Values on a side in 3D: on the boundary's triangles if those join all its nodes, or else as dots.

    Args:
        grid: A 3D mesh.
        points: The side's nodes. One that comes several times gets the mean of its values.
        values: For each of the points.
    """
    nodes = grid.nodes_at(points)
    if nodes is not None:
        counts = np.bincount(nodes, minlength=len(grid.points))
        triangles = boundary_triangles(grid)
        triangles = triangles[(counts[triangles] > 0).all(axis=1)]
        kept, renumbered = np.unique(triangles.ravel(), return_inverse=True)
        if len(kept) == np.count_nonzero(counts):
            means = np.bincount(nodes, values)[kept] / counts[kept]
            return Scene(grid.points[kept], renumbered.reshape(-1, 3), means)
    return Scene(points, values=values)


def boundary_triangles(grid: Grid) -> np.ndarray:
    """Those of a 3D `grid`, in its own numbers of the nodes."""
    boundary = surface(grid, np.arange(len(grid.points)))
    return boundary.values.astype(int)[boundary.triangles]


def _boundary(grid: Grid, values: np.ndarray, per_cell: bool) -> Any:
    import pyvista
    from vtkmodules.vtkFiltersGeometry import vtkGeometryFilter

    # PyVista's own call for this takes different arguments from one version to the next.
    extraction = vtkGeometryFilter()
    extraction.SetInputData(_to_vtk(grid, values, per_cell))
    extraction.Update()
    return pyvista.wrap(extraction.GetOutput()).triangulate()


def _to_vtk(grid: Grid, values: np.ndarray, per_cell: bool) -> Any:
    import pyvista  # its filters need no OpenGL

    body = pyvista.UnstructuredGrid({grid.cell_type: grid.cells.astype(np.int64)}, grid.points)
    data = body.cell_data if per_cell else body.point_data
    data["values"] = values
    return body


def _from_vtk(mesh: Any, per_cell: bool) -> Scene:
    points = np.array(mesh.points, float)
    return Scene(points, np.array(mesh.regular_faces), np.array(mesh["values"]), per_cell)
