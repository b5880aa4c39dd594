"""XDMF files, as whole meshes. Their HDF5 arrays are read by h5py.

DOLFINx's reader trusts the file, and keeps one tag for an entity that has several. meshio's takes only one
grid, so none of DOLFINx's files with tags, and no second-order cells in a mixed topology.
"""

import math
import xml.etree.ElementTree as xml
from pathlib import Path

import numpy as np

from hvi_dolfinx.errors import InputError
from hvi_dolfinx.meshing.cells import Block, dimension, from_vtk_order
from hvi_dolfinx.meshing.memory import read_mesh_bytes, require_room_to_read
from hvi_dolfinx.meshing.readers import hdf5_guard
from hvi_dolfinx.meshing.readers.access import Access, named_at
from hvi_dolfinx.meshing.readers.cell_arrays import group_array, numbered_groups
from hvi_dolfinx.meshing.readers.xml_files import parse_xml
from hvi_dolfinx.meshing.whole import Marked, WholeMesh, assemble

# By its code in a mixed topology: each element's names, its cell and the number of its nodes.
_ELEMENTS = {
    1: (["polyvertex"], "point", 1),
    2: (["polyline"], "interval", 2),
    4: (["triangle"], "triangle", 3),
    5: (["quadrilateral"], "quadrilateral", 4),
    6: (["tetrahedron"], "tetrahedron", 4),
    9: (["hexahedron"], "hexahedron", 8),
    34: (["edge_3"], "interval", 3),
    35: (["quadrilateral_9", "quad_9"], "quadrilateral", 9),
    36: (["triangle_6", "tri_6"], "triangle", 6),
    37: (["quadrilateral_8", "quad_8"], "quadrilateral", 8),
    38: (["tetrahedron_10", "tet_10"], "tetrahedron", 10),
    48: (["hexahedron_20", "hex_20"], "hexahedron", 20),
    50: (["hexahedron_27", "hex_27"], "hexahedron", 27),
}
_CODES = {name: code for code, (names, _, _) in _ELEMENTS.items() for name in names}
_COUNTED = (1, 2)  # the codes that the number of nodes follows
_WINDOW = 1024  # elements of a mixed topology that are compared at once
_AGAIN = "copy or export it again"
_SUPPORTED = "write intervals, triangles, quadrilaterals, tetrahedra or hexahedra, of first or second order"


def read_xdmf(path: Path, access: Access) -> WholeMesh:
    """The one mesh of an XDMF file, with the tags of its own grid and of the grids beside it."""
    file = _File(path, access)
    grids = [grid for grid in file.root.findall("Domain/Grid") if grid.find("Topology/DataItem") is not None]
    meshes = [grid for grid in grids if grid.find("Geometry/DataItem") is not None]
    if len(meshes) != 1:
        raise InputError(f"it holds {len(meshes)} meshes: write one mesh, with its tags, to the file")
    x = _points(file, meshes[0])
    elements = _elements(file, meshes[0])
    groups: dict[tuple[int, int | None], Marked] = {}
    for grid in grids:
        item = _tags(grid)
        if item is None:
            continue
        for group in _groups(file, grid, item, elements if grid is meshes[0] else _elements(file, grid)):
            key = (dimension(group.blocks[0].cell), group.tag)
            if key in groups:
                raise InputError(
                    f"two sets of tags of one dimension use the number {group.tag}: renumber one"
                )
            groups[key] = group
    return assemble(x, [block for block, _ in elements], list(groups.values()))


class _File:
    """The XML of a file, and the arrays that it holds or names."""

    def __init__(self, path: Path, access: Access) -> None:
        self.root, self._lines = parse_xml(read_mesh_bytes(path), path)
        self._path = path
        self._access = access
        self._checked: set[Path] = set()
        self._numbers_read = 0

    def array(self, item: xml.Element, dtype: type, width: int = 1) -> np.ndarray:
        """The numbers of a DataItem, in rows of `width`."""
        place = f"{self._path}, line {self._lines[item]}"
        damaged = InputError(f"{place}: the data is damaged or cut short: {_AGAIN}")
        storage = _attribute(item, "Format", default="XML").upper()
        if storage not in ("XML", "HDF"):
            raise InputError(f"{place}: the data has the format {storage}: write it as HDF or XML")
        text = (item.text or "").strip()
        try:
            shape = [int(size) for size in _attribute(item, "Dimensions").split()]
            if 0 in shape:
                return np.empty((0, width), dtype)
            stored = np.array(text.split(), dtype) if storage == "XML" else self._dataset(text, place)
            values: np.ndarray = stored.astype(dtype, copy=False)
        except InputError:
            raise
        except (TypeError, ValueError, OverflowError):
            raise damaged from None
        has_rows = any(len(each) > 1 and each[-1] not in (1, width) for each in (shape, values.shape))
        if not shape or values.size != math.prod(shape) or values.size % width or has_rows:
            raise damaged
        if dtype is int and not np.array_equal(values, stored):
            raise damaged
        return values.reshape(-1, width)

    def _dataset(self, reference: str, place: str) -> np.ndarray:
        name, _, key = reference.rpartition(":")
        path = self._access.checked(self._path.parent / name, place)
        if not path.is_file():
            raise InputError(f"its data file {name} is missing: keep it beside the .xdmf file")
        with named_at(place):
            hdf5_guard.require_allowed_links(path, self._access, self._checked)
        with hdf5_guard.opened(path) as file:
            dataset = file[key]
            if not hasattr(dataset, "chunks") or dataset.dtype.kind not in "iuf":
                raise InputError(f"{place}: {reference} is not an array of numbers: {_AGAIN}")
            self._numbers_read += hdf5_guard.unpacked_size(dataset)
            require_room_to_read(self._numbers_read)
            return hdf5_guard.values_of(file, key)


def _attribute(element: xml.Element, *names: str, default: str = "") -> str:
    """The value of the first of these attributes that the element has, in any letter case."""
    values = {name.lower(): value.strip() for name, value in element.attrib.items()}
    return next((values[name.lower()] for name in names if name.lower() in values), default)


def _points(file: _File, grid: xml.Element) -> np.ndarray:
    axes = _attribute(grid.findall("Geometry")[0], "GeometryType", "Type", default="XYZ").upper()
    if axes not in ("XY", "XYZ"):
        raise InputError(f"its geometry is '{axes}': write the points as XY or XYZ")
    return file.array(grid.findall("Geometry/DataItem")[0], float, len(axes))


def _elements(file: _File, grid: xml.Element) -> list[tuple[Block, np.ndarray]]:
    """The grid's elements of each kind, with their positions in the grid."""
    topology = grid.findall("Topology")[0]
    item = grid.findall("Topology/DataItem")[0]
    name = _attribute(topology, "TopologyType", "Type")
    if _attribute(topology, "Order"):
        raise InputError("its topology has an Order of its own: write the nodes in XDMF's order")
    first = _attribute(topology, "BaseOffset", default="0")  # the number of the first node
    if not (first.isdecimal() and len(first) < 10):
        raise InputError(f"its BaseOffset is not the number of a node: {_AGAIN}")
    if name.lower() == "mixed":
        found = _unmixed(file.array(item, int).ravel())
        return [(Block(block.cell, block.nodes - int(first)), positions) for block, positions in found]
    if name.lower() not in _CODES:
        raise InputError(f"its topology is '{name}': {_SUPPORTED}")
    _, cell, width = _ELEMENTS[_CODES[name.lower()]]
    rows = file.array(item, int, width) - int(first)
    return [(from_vtk_order(cell, rows), np.arange(len(rows)))]


def _unmixed(data: np.ndarray) -> list[tuple[Block, np.ndarray]]:
    """The same for a mixed topology, which lists each element's code and then its nodes."""
    runs: dict[int, list[np.ndarray]] = {}
    positions: dict[int, list[np.ndarray]] = {}
    start = 0
    count = 0
    while start < len(data):
        code = int(data[start])
        if code not in _ELEMENTS:
            raise InputError(f"its mixed topology has elements of type {code}: {_SUPPORTED}")
        width = _ELEMENTS[code][2]
        header = [code, width] if code in _COUNTED else [code]
        stride = len(header) + width
        available = min((len(data) - start) // stride, _WINDOW)
        rows = data[start : start + available * stride].reshape(available, stride)
        alike = (rows[:, : len(header)] == header).all(axis=1)
        length = available if alike.all() else int(alike.argmin())
        if not length:
            raise InputError(f"its mixed topology is cut short, or has a line of several segments: {_AGAIN}")
        runs.setdefault(code, []).append(rows[:length, len(header) :])
        positions.setdefault(code, []).append(np.arange(count, count + length))
        start += length * stride
        count += length
    return [
        (from_vtk_order(_ELEMENTS[code][1], np.concatenate(runs[code])), np.concatenate(positions[code]))
        for code in runs
    ]


def _tags(grid: xml.Element) -> xml.Element | None:
    """The data of the attribute that holds the grid's groups."""
    found = {}
    for attribute in grid.findall("Attribute[DataItem]"):
        item = attribute.findall("DataItem")[0]
        is_integer = _attribute(item, "DataType", "NumberType").lower() != "float"
        if is_integer and _attribute(attribute, "Center").lower() == "cell":
            found[_attribute(attribute, "Name")] = item
    name = group_array(found)
    return None if name is None else found[name]


def _groups(
    file: _File, grid: xml.Element, item: xml.Element, elements: list[tuple[Block, np.ndarray]]
) -> list[Marked]:
    tags = file.array(item, int).ravel()
    count = sum(len(positions) for _, positions in elements)
    if len(tags) != count:
        raise InputError(f"'{_attribute(grid, 'Name')}' has {len(tags)} tags for {count} entities: {_AGAIN}")
    return numbered_groups([block for block, _ in elements], [tags[positions] for _, positions in elements])
