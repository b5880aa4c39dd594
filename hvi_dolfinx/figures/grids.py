"""A snapshot's mesh and fields.

VTK's own reader logs damage instead of raising it, and trusts the indices it reads. The files are raw
arrays behind a short header, so they are read here.
"""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
from scipy.spatial import KDTree

from hvi_dolfinx.errors import InputError
from hvi_dolfinx.figures.reading import reading, require

_CELLS = {3: (1, 2), 5: (2, 3), 9: (2, 4), 10: (3, 4), 12: (3, 8)}  # VTK's type: dimension, corners


@dataclass(frozen=True)
class Grid:
    """Linear cells of one VTK type, `kind`."""

    points: np.ndarray
    cells: np.ndarray
    kind: int
    point_data: dict[str, np.ndarray]
    cell_data: dict[str, np.ndarray]

    @property
    def dim(self) -> int:
        return _CELLS[self.kind][0]

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self.points)

    def nodes_at(self, points: np.ndarray) -> tuple[np.ndarray, bool]:
        """The nearest node to each point, and whether all the points are nodes."""
        distances, nodes = self._tree.query(points)
        return nodes, bool(distances.max() <= 1e-12 * np.abs(self.points).max())

    @cached_property
    def edges(self) -> tuple[np.ndarray, np.ndarray]:
        """In 1D and 2D: the pairs of nodes, and which of them belong to one cell only."""
        if self.dim == 1:
            return self.cells, np.ones(len(self.cells), bool)
        a, b = self.cells.astype(np.int64), np.roll(self.cells, 1, axis=1)
        keys, counts = np.unique(
            np.minimum(a, b) * np.int64(len(self.points)) + np.maximum(a, b), return_counts=True
        )
        return np.column_stack(np.divmod(keys, len(self.points))), counts == 1


def first_twins(rows: np.ndarray) -> np.ndarray:
    """For each row, the first that equals it up to rounding."""
    twins = KDTree(rows).query_pairs(1e-13 * np.abs(rows).max(), output_type="ndarray")
    first = np.arange(len(rows))
    np.minimum.at(first, twins[:, 1], twins[:, 0])
    return first


def read_grid(path: Path, dim: int, solid: bool) -> Grid:
    with reading(path):
        if path.suffix == ".vtu":
            grid = _piece(path)
        else:
            names = [piece.attrib["Source"] for piece in ElementTree.parse(path).iter("Piece")]
            require(all(Path(name).name == name for name in names), "a piece lies outside fields/")
            grid = _joined([_piece(path.with_name(name)) for name in names])
        u = grid.point_data["u"]
        if u.ndim == 2 and "von_mises" not in grid.cell_data and not solid:
            raise InputError("of your own forms, a report draws only a scalar u: open fields.pvd in ParaView")
        require(
            grid.dim == dim and u.ndim == 1 + solid and np.isfinite(u).all(), "it does not fit summary.json"
        )
        require(not solid or "von_mises" in grid.cell_data, "it has no stress")
        return grid


def _piece(path: Path) -> Grid:
    with reading(path):
        head, found, data = path.read_bytes().partition(b'<AppendedData encoding="raw">\n_')
        require(found and data.rstrip().endswith(b"</VTKFile>"), "it is cut short")
        (piece,) = ElementTree.fromstring(head + b"</VTKFile>").iter("Piece")
        sections = {part.tag: {each.attrib["Name"]: _array(each, data) for each in part} for part in piece}
        points, kinds = sections["Points"]["Points"], sections["Cells"]["types"]
        cells = sections["Cells"]["connectivity"].reshape(len(kinds), _CELLS[int(kinds[0])][1])
        require(cells.min() >= 0 and cells.max() < len(points), "a cell has no points")
        require(points.shape[1] == 3 and np.isfinite(points).all(), "a point is not finite")
        for name, count in (("PointData", len(points)), ("CellData", len(cells))):
            require(all(len(each) == count for each in sections[name].values()), "a field is incomplete")
        return Grid(points, cells, int(kinds[0]), sections["PointData"], sections["CellData"])


def _array(element: ElementTree.Element, data: bytes) -> np.ndarray:
    start, components = int(element.attrib["offset"]), int(element.attrib["NumberOfComponents"])
    dtype = np.dtype(element.attrib["type"].lower())
    size = int.from_bytes(data[start : start + 8], "little")
    array = np.frombuffer(data, dtype, size // dtype.itemsize, start + 8).copy()
    return array if components == 1 else array.reshape(-1, components)


def _joined(pieces: list[Grid]) -> Grid:
    """One mesh of the ranks' pieces, so that their seams do not look like boundaries."""
    points = np.concatenate([piece.points for piece in pieces])
    starts = np.cumsum([0] + [len(piece.points) for piece in pieces])
    cells = np.concatenate([piece.cells + start for piece, start in zip(pieces, starts, strict=False)])
    point_data = {name: np.concatenate([p.point_data[name] for p in pieces]) for name in pieces[0].point_data}
    cell_data = {name: np.concatenate([p.cell_data[name] for p in pieces]) for name in pieces[0].cell_data}
    # The two faces of a slit share their places but not their values, and stay apart.
    marks = np.column_stack([each / (np.abs(each).max() or 1) for each in (points, point_data["u"])])
    first = first_twins(marks)
    kept, renumbered = np.unique(first[cells].ravel(), return_inverse=True)
    point_data = {name: values[kept] for name, values in point_data.items()}
    return Grid(points[kept], renumbered.reshape(cells.shape), pieces[0].kind, point_data, cell_data)
