"""XDMF files, as whole meshes.

DOLFINx's reader of whole meshes and tags trusts the file, and keeps one tag for an entity that has
several. So the arrays are read one at a time, and checked like those of any other source.
"""

import math
import xml.etree.ElementTree as xml
from pathlib import Path

import dolfinx
import numpy as np

from hvi_dolfinx.errors import InputError
from hvi_dolfinx.meshing import hdf5
from hvi_dolfinx.meshing.cells import Block, corners, topology, uniform
from hvi_dolfinx.meshing.whole import Marked, WholeMesh, assemble
from hvi_dolfinx.textfiles import read_bytes

_CELLS = {
    **{"polyvertex": "point", "polyline": "interval", "edge_3": "interval"},
    **dict.fromkeys(["triangle", "triangle_6"], "triangle"),
    **dict.fromkeys(["quadrilateral", "quadrilateral_8", "quadrilateral_9"], "quadrilateral"),
    **dict.fromkeys(["tetrahedron", "tetrahedron_10"], "tetrahedron"),
    **dict.fromkeys(["hexahedron", "hexahedron_20", "hexahedron_27"], "hexahedron"),
}
_AGAIN = "copy or export it again"


def read_xdmf(path: Path) -> WholeMesh:
    try:
        root = xml.fromstring(read_bytes(path))
    except xml.ParseError as error:
        raise InputError(f"it is cut short or is not XML ({error}): {_AGAIN}") from None
    grids = [grid for grid in root.findall("Domain/Grid") if grid.find("Topology/DataItem") is not None]
    meshes = [grid for grid in grids if grid.find("Geometry/DataItem") is not None]
    if len(meshes) != 1:
        raise InputError(f"it holds {len(meshes)} meshes: write one mesh, with its tags, to the file")
    axes = meshes[0].findall("Geometry")[0].get("GeometryType", "XYZ").upper()
    if axes not in hdf5.AXES:
        raise InputError(f"its geometry is '{axes}': write the points as XY or XYZ")
    x = _array(path, meshes[0].findall("Geometry/DataItem")[0], axes, len(axes))
    cell, cells = _entities(path, meshes[0], len(x))
    dim = _dimension(cell)
    if not dim or not len(cells):
        raise InputError(f"it has no cells: {_AGAIN}")
    groups: dict[int, dict[int, Marked]] = {dim - 1: {}, dim: {}}
    for grid in grids:
        if (item := _tags(grid)) is None:
            continue
        kind, rows = (cell, cells) if grid is meshes[0] else _entities(path, grid, len(x))
        if (found := groups.get(_dimension(kind))) is None or not len(rows):
            continue
        values = _array(path, item, "PolyVertex", 1).ravel()
        if len(values) != len(rows):
            raise InputError(
                f"'{grid.get('Name')}' has {len(values)} tags for {len(rows)} entities: {_AGAIN}"
            )
        for tag in np.unique(values).tolist():
            if tag in found:
                raise InputError(f"two sets of tags of one dimension use the number {tag}: renumber one")
            found[tag] = Marked(None, tag, [rows[values == tag, : corners(kind)]])
    x, (block,) = uniform(x, [Block(cell, cells, [])])
    return assemble(cell, x, block.nodes, list(groups[dim - 1].values()), list(groups[dim].values()))


def _dimension(cell: str) -> int:
    return 0 if cell == "point" else len(topology(cell)) - 1


def _tags(grid: xml.Element) -> xml.Element | None:
    """The data of the attribute that holds the grid's groups. meshio also writes Gmsh's entity numbers."""
    found = {}
    for attribute in grid.findall("Attribute[@Center='Cell'][DataItem]"):
        item = attribute.findall("DataItem")[0]
        if item.get("DataType", item.get("NumberType", "Int")) != "Float":
            found[attribute.get("Name", "")] = item
    if "gmsh:physical" in found:
        return found["gmsh:physical"]
    names = [name for name in found if not name.startswith("gmsh:")]
    if len(names) > 1:
        raise InputError(
            f"its groups could be any of {', '.join(names)}: keep one integer array on the cells"
        )
    return found[names[0]] if names else None


def _entities(path: Path, grid: xml.Element, nodes: int) -> tuple[str, np.ndarray]:
    """The kind of the grid's entities, and their nodes in Basix's order."""
    element = grid.findall("Topology")[0]
    name = element.get("TopologyType", element.get("Type", ""))
    if name.lower() not in _CELLS:
        raise InputError(
            f"its topology is '{name}': write cells of one kind and of first or second order, without the "
            "facets among them, or give the .msh file"
        )
    cell = _CELLS[name.lower()]
    width = int(name.partition("_")[2] or corners(cell))
    item = grid.findall("Topology/DataItem")[0]
    rows = _array(path, item, name, width)
    if rows.min(initial=0) < 0 or rows.max(initial=0) >= nodes:
        raise InputError(f"the {name} cells of '{grid.get('Name')}' do not fit its nodes: {_AGAIN}")
    if cell != "point" and item.get("Format") != "HDF":  # DOLFINx reorders what it reads
        rows = rows[:, dolfinx.cpp.io.perm_vtk(dolfinx.mesh.CellType[cell], width)]
    return cell, rows


def _array(path: Path, item: xml.Element, kind: str, width: int) -> np.ndarray:
    """A DataItem as rows of `width` entries; `kind` is an XDMF type of geometry or of topology."""
    text, stored = (item.text or "").strip(), item.get("Format", "XML")
    if stored not in ("XML", "HDF"):
        raise InputError(f"its data has the format {stored}: write it as HDF or XML")
    name, _, dataset = text.rpartition(":")
    if stored == "HDF" and not (path.parent / name).is_file():
        raise InputError(f"its data file {name} is missing: keep it beside the .xdmf file")
    try:
        shape = [int(size) for size in item.attrib["Dimensions"].split()]
        count = math.prod(shape) // width
        if stored == "HDF" and count:
            if shape == [count]:
                return hdf5.read_list(path.parent / name, dataset, count).reshape(count, 1)
            return hdf5.read_rows(path.parent / name, dataset, kind, (count, width)).reshape(count, width)
        return np.array(text.split() if count else [], float if kind in hdf5.AXES else int).reshape(
            count, width
        )
    except InputError:
        raise
    except (KeyError, RuntimeError, ValueError, OverflowError, MemoryError):
        raise InputError(f"its data at {text[:60]!r} is damaged or cut short: {_AGAIN}") from None
