"""VTK's unstructured grids, as whole meshes. meshio reads them, from a copy that holds only the mesh."""

import base64
import re
import tempfile
import xml.etree.ElementTree as xml
from itertools import pairwise
from pathlib import Path

import numpy as np

from hvi_dolfinx.errors import InputError
from hvi_dolfinx.meshing.cells import Block, from_vtk_order
from hvi_dolfinx.meshing.memory import read_mesh_bytes, require_room_to_read
from hvi_dolfinx.meshing.readers import vtu_arrays
from hvi_dolfinx.meshing.readers.cell_arrays import group_array, numbered_groups
from hvi_dolfinx.meshing.readers.isolated import MEMORY_TO_START, run_isolated
from hvi_dolfinx.meshing.readers.xml_files import parse_xml
from hvi_dolfinx.meshing.whole import WholeMesh, assemble

# meshio's names of the elements of each cell, and the numbers of nodes at first and second order.
_ELEMENTS = {
    "point": (["vertex"], [1]),
    "interval": (["line", "line3", "VTK_LAGRANGE_CURVE"], [2, 3]),
    "triangle": (["triangle", "triangle6", "VTK_LAGRANGE_TRIANGLE"], [3, 6]),
    "quadrilateral": (["quad", "quad8", "quad9", "VTK_LAGRANGE_QUADRILATERAL"], [4, 8, 9]),
    "tetrahedron": (["tetra", "tetra10", "VTK_LAGRANGE_TETRAHEDRON"], [4, 10]),
    "hexahedron": (["hexahedron", "hexahedron20", "hexahedron27", "VTK_LAGRANGE_HEXAHEDRON"], [8, 20, 27]),
}
_COMPRESSORS = (None, "vtkZLibDataCompressor", "vtkLZMADataCompressor")
_RAW_DATA = re.compile(rb"""<AppendedData\s+encoding\s*=\s*["']raw["']\s*>\s*_""")
_SUPPORTED = "write intervals, triangles, quadrilaterals, tetrahedra or hexahedra, of first or second order"
# What meshio may allocate for each byte of the file, and for each point or cell that it declares.
_MEMORY_PER_BYTE = 30
_MEMORY_PER_ENTITY = 2000


def read_vtu(path: Path) -> WholeMesh:
    """The mesh of a `.vtu` file. An integer array on its elements numbers the groups."""
    root, raw = _parsed(path)
    piece = _only_piece(root)
    try:
        points = int(piece.attrib["NumberOfPoints"])
        cells = int(piece.attrib["NumberOfCells"])
        require_room_to_read(3 * (points + cells))
        if raw:
            _inline_raw_data(root, raw)
    except InputError:
        raise
    except (KeyError, ValueError):
        raise InputError("its sizes or offsets are damaged: copy or export it again") from None
    _keep_only_the_mesh(root, piece)
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, "mesh.vtu")
        xml.ElementTree(root).write(copy, encoding="utf-8")
        memory = MEMORY_TO_START + _MEMORY_PER_BYTE * copy.stat().st_size
        memory += _MEMORY_PER_ENTITY * max(points + cells, 0)
        found = run_isolated("meshio", vtu_arrays, {"file": copy.name}, Path(folder), memory=memory)
    blocks = [_block(name, rows) for name, rows in found["blocks"]]
    if sum(len(block.nodes) for block in blocks) != cells:  # meshio leaves out what it does not know
        raise InputError(f"some of its cells are of another kind: {_SUPPORTED}")
    name = group_array(found["arrays"])
    groups = [] if name is None else numbered_groups(blocks, found["arrays"][name])
    return assemble(found["x"], blocks, groups)


def _parsed(path: Path) -> tuple[xml.Element, bytes]:
    """The XML of the file, and the raw data that is appended to it, which is not XML."""
    data = read_mesh_bytes(path)
    appended = _RAW_DATA.search(data)
    if not appended:
        return parse_xml(data, path)[0], b""
    if not data.rstrip().endswith(b"</VTKFile>"):
        raise InputError("it is cut short: copy or export it again")
    if b"\r" in data[: appended.start()]:
        raise InputError("it is binary, and converting its line ends has damaged it: copy it unchanged")
    return parse_xml(data[: appended.start()] + b"</VTKFile>", path)[0], data[appended.end() :]


def _only_piece(root: xml.Element) -> xml.Element:
    pieces = root.findall("UnstructuredGrid/Piece")
    if len(pieces) != 1:  # meshio would return the last one
        raise InputError(f"it holds {len(pieces)} pieces of an unstructured grid: write it as one")
    if root.get("compressor") not in _COMPRESSORS:
        raise InputError(
            f"it is packed by {root.get('compressor')}: write it with ZLib, LZMA or no compressor"
        )
    return pieces[0]


def _inline_raw_data(root: xml.Element, raw: bytes) -> None:
    """Move appended raw data into its arrays, in base 64. meshio's own way mixes up arrays of some sizes."""
    arrays = root.findall(".//DataArray[@format='appended']")
    offsets = sorted(int(array.attrib["offset"]) for array in arrays)
    if len(set(offsets)) < len(offsets):
        raise ValueError("two arrays share their data")
    ends = dict(pairwise([*offsets, len(raw)]))
    word = 8 if root.get("header_type") == "UInt64" else 4
    for array in arrays:
        start = int(array.attrib.pop("offset"))
        data = raw[start : ends[start]]
        header = 0
        if root.get("compressor"):  # the count of blocks, two sizes, and each block's size are coded apart
            blocks = int.from_bytes(data[:word], "big" if root.get("byte_order") == "BigEndian" else "little")
            header = word * (3 + blocks)
        array.set("format", "binary")
        array.text = (base64.b64encode(data[:header]) + base64.b64encode(data[header:])).decode()


def _keep_only_the_mesh(root: xml.Element, piece: xml.Element) -> None:
    """Remove the results that the file may hold, so that they are not unpacked."""
    root.attrib.pop("version", None)  # meshio refuses those after 1.0, whose arrays are stored alike
    for parent in (root.findall("UnstructuredGrid")[0], piece):
        for child in parent.findall("FieldData") + parent.findall("PointData"):
            parent.remove(child)
    for cell_data in piece.findall("CellData"):
        cell_data[:] = [array for array in cell_data if "Int" in array.get("type", "")]


def _block(name: str, rows: np.ndarray) -> Block:
    for cell, (names, widths) in _ELEMENTS.items():
        if name in names and rows.shape[1] in widths:
            return from_vtk_order(cell, rows.astype(np.int64))
    raise InputError(f"it has cells of the kind {name}: {_SUPPORTED}")
