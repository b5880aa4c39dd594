"""Fields for ParaView: binary VTU files, one per rank and snapshot, under one PVD index.

DOLFINx's writers keep one file open over the whole run. Separate files survive a kill, and let a resumed
run go on with another number of ranks.
"""

import html
import itertools
from functools import cached_property
from pathlib import Path

import basix.ufl
import numpy as np
from dolfinx import fem

from hvi_dolfinx.atomic import replacing, write_text, writing
from hvi_dolfinx.errors import InputError
from hvi_dolfinx.parallel import agreed

_VTK_TYPES = {"interval": 3, "triangle": 5, "quadrilateral": 9, "tetrahedron": 10, "hexahedron": 12}
_NAMES = {"f8": "Float64", "i4": "Int32", "i8": "Int64", "u1": "UInt8"}
_HEAD = (
    '<?xml version="1.0"?>\n'
    '<VTKFile type="{}" version="1.0" byte_order="LittleEndian" header_type="UInt64">\n'
)

type Sections = dict[str, dict[str, np.ndarray]]


def _linear_cells(V: fem.FunctionSpace) -> np.ndarray:
    """A cell of any degree cut into linear ones between its nodes, in VTK's order."""
    points = np.round(V.element.basix_element.points, 10)
    dim, degree = points.shape[1], V.ufl_element().degree
    if dim > 1 and V.mesh.ufl_cell().is_simplex:
        if degree == 1:
            return np.arange(dim + 1)[None]
        from scipy.spatial import Delaunay

        cells = Delaunay(points).simplices
        return cells[np.abs(np.linalg.det(points[cells[:, 1:]] - points[cells[:, :1]])) > 1e-9]
    lattice = np.lexsort(points.T[::-1]).reshape([degree + 1] * dim)
    corners = [(0, 0, 0), (1, 0, 0), (1, 1, 0), (0, 1, 0), (0, 0, 1), (1, 0, 1), (1, 1, 1), (0, 1, 1)][
        : 2**dim
    ]
    return np.column_stack(
        [lattice[tuple(slice(c, c + degree) for c in corner[:dim])].ravel() for corner in corners]
    )


def require_writable(V: fem.FunctionSpace) -> None:
    """Raise unless the functions of V can go into an output folder."""
    element = V.ufl_element()
    mesh = V.mesh
    lagrange = not element.is_mixed and element.family_name == "P" and not element.discontinuous
    if (
        not lagrange
        or V.value_shape not in ((), (mesh.geometry.dim,))
        or mesh.geometry.dim != mesh.topology.dim
    ):
        raise InputError(
            "an output folder needs a continuous Lagrange space of scalars or of vectors in space, on a flat "
            "domain. For a mixed space, use the problem's own solve() or steps()"
        )


class FieldWriter:
    def __init__(self, V: fem.FunctionSpace, folder: Path) -> None:
        self.V, self.comm, self.folder = V, V.mesh.comm, folder
        self._owned = V.mesh.topology.index_map(V.mesh.topology.dim).size_local

    @cached_property
    def _grid(self) -> Sections:
        parts = _linear_cells(self.V)
        self._parts, count = len(parts), self._owned * len(parts)
        cells = {
            "connectivity": self.V.dofmap.list[: self._owned][:, parts].ravel(),
            "offsets": np.arange(1, count + 1) * parts.shape[1],
            "types": np.full(count, _VTK_TYPES[self.V.mesh.topology.cell_type.name], np.uint8),
        }
        return {"Points": {"Points": self.V.tabulate_dof_coordinates()}, "Cells": cells}

    def _fitted(self, function: fem.Function) -> fem.Function:
        """The function on the element of V; a discontinuous one by its value at each cell's midpoint."""
        element = function.function_space.ufl_element()
        degree = 0 if element.discontinuous else self.V.ufl_element().degree
        if (element.family_name, element.degree) == ("P", degree):
            return function
        own = self.V.ufl_element()
        shape = function.ufl_shape
        scalar = own.sub_elements[0] if own.sub_elements else own
        wanted = (
            (basix.ufl.blocked_element(scalar, shape) if shape else scalar) if degree else ("DG", 0, shape)
        )
        result = fem.Function(fem.functionspace(self.V.mesh, wanted), name=function.name)
        result.interpolate(function)
        return result

    def write(self, step: int, functions: list[fem.Function]) -> str:
        """Onto the nodes of V, or if discontinuous the cells. Returns the file's name. Collective."""
        sections: Sections = {"PointData": {}, "CellData": {}} | self._grid
        for function in map(self._fitted, functions):
            space = function.function_space
            values = function.x.array.reshape(-1, space.dofmap.index_map_bs)
            if (
                len(space.value_shape) == 1 and values.shape[1] < 3
            ):  # ParaView's vectors have three components
                values = np.pad(values, ((0, 0), (0, 3 - values.shape[1])))
            if space.ufl_element().discontinuous:
                sections["CellData"][function.name] = np.repeat(
                    values[space.dofmap.list[: self._owned, 0]], self._parts, axis=0
                )
            else:
                at_nodes = np.empty((len(self._grid["Points"]["Points"]), values.shape[1]))
                at_nodes[self.V.dofmap.list] = values[space.dofmap.list]
                sections["PointData"][function.name] = at_nodes
        stem, alone = f"step_{step:07d}", self.comm.size == 1
        pieces = [f"{stem}.vtu"] if alone else [f"{stem}_{rank}.vtu" for rank in range(self.comm.size)]
        filled = list(itertools.compress(pieces, self.comm.allgather(self._owned)))
        with agreed(self.comm):
            with writing(self.folder / "fields"):
                (self.folder / "fields").mkdir(exist_ok=True)
            if self._owned:
                _write_piece(self.folder / "fields" / pieces[self.comm.rank], sections)
            if self.comm.rank == 0 and not alone:
                write_text(self.folder / "fields" / f"{stem}.pvtu", _parallel_index(sections, filled))
        return f"fields/{stem}.{'vtu' if alone else 'pvtu'}"


def _attributes(name: str, array: np.ndarray) -> str:
    components = array.shape[1] if array.ndim == 2 else 1
    return (
        f'type="{_NAMES[array.dtype.str[1:]]}" Name="{html.escape(name)}" NumberOfComponents="{components}"'
    )


def _write_piece(path: Path, sections: Sections) -> None:
    points, cells = len(sections["Points"]["Points"]), len(sections["Cells"]["types"])
    lines, offset = [f'<UnstructuredGrid><Piece NumberOfPoints="{points}" NumberOfCells="{cells}">'], 0
    for section, arrays in sections.items():
        lines.append(f"<{section}>")
        for name, array in arrays.items():
            lines.append(f'<DataArray {_attributes(name, array)} format="appended" offset="{offset}"/>')
            offset += 8 + array.nbytes
        lines.append(f"</{section}>")
    lines.append('</Piece></UnstructuredGrid>\n<AppendedData encoding="raw">\n_')
    with replacing(path) as file:
        file.write((_HEAD.format("UnstructuredGrid") + "\n".join(lines)).encode())
        for array in (each for arrays in sections.values() for each in arrays.values()):
            file.write(array.nbytes.to_bytes(8, "little"))
            file.write(np.ascontiguousarray(array).data)
        file.write(b"\n</AppendedData></VTKFile>\n")


def _parallel_index(sections: Sections, pieces: list[str]) -> str:
    lines = ['<PUnstructuredGrid GhostLevel="0">']
    for section in ("PointData", "CellData", "Points"):
        arrays = [f"<PDataArray {_attributes(name, array)}/>" for name, array in sections[section].items()]
        lines += [f"<P{section}>", *arrays, f"</P{section}>"]
    lines += [f'<Piece Source="{piece}"/>' for piece in pieces]
    return _HEAD.format("PUnstructuredGrid") + "\n".join(lines) + "\n</PUnstructuredGrid></VTKFile>\n"


def write_index(folder: Path, snapshots: list[dict]) -> None:
    lines = [f'<DataSet timestep="{each["time"]!r}" part="0" file="{each["fields"]}"/>' for each in snapshots]
    write_text(
        folder / "fields.pvd",
        _HEAD.format("Collection") + "\n".join(["<Collection>", *lines, "</Collection></VTKFile>\n"]),
    )
