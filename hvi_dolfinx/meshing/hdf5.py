"""Single arrays from an HDF5 file, without a second HDF5 library.

DOLFINx reads HDF5 only through XDMF, so each array is presented to it as part of a small XDMF file.
"""

import os
import tempfile
import xml.etree.ElementTree as xml
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import ufl

from hvi_dolfinx.errors import InputError

AXES = ("XY", "XYZ")


def read_rows(file: Path, dataset: str, kind: str, shape: tuple[int, int]) -> np.ndarray:
    """Points, or entities in Basix's node order; `kind` is their XDMF type of geometry or of topology."""
    grid = xml.Element("Grid", Name="array")
    role = "Geometry" if kind in AXES else "Topology"
    _add(grid, role, {f"{role}Type": kind}, shape, "HDF", f"array.h5:{dataset}")
    with _opened(file, grid) as reader:
        return np.array((reader.read_geometry_data if kind in AXES else reader.read_topology_data)("array"))


def read_list(file: Path, dataset: str, count: int) -> np.ndarray:
    """A flat array of integers. DOLFINx takes one only as tags, here on the cells of a chain."""
    grid = xml.Element("Grid", Name="array")
    _add(grid, "Attribute", {"Name": "array"}, (count,), "HDF", f"array.h5:{dataset}")
    cells = np.arange(count)[:, None] + [0, 1]
    text = " ".join(map(str, cells.ravel().tolist()))
    _add(grid, "Topology", {"TopologyType": "PolyLine"}, (count, 2), "XML", text)
    domain = ufl.Mesh(basix.ufl.element("Lagrange", "interval", 1, shape=(1,)))
    chain = dolfinx.mesh.create_mesh(MPI.COMM_SELF, cells, domain, np.arange(count + 1.0)[:, None])
    with _opened(file, grid) as reader:
        tags = reader.read_meshtags(chain, "array")
    return tags.values[np.argsort(chain.topology.original_cell_index[tags.indices])]


def _add(
    grid: xml.Element, role: str, kind: dict[str, str], shape: tuple[int, ...], form: str, text: str
) -> None:
    holder = xml.SubElement(grid, role, kind)
    xml.SubElement(holder, "DataItem", Dimensions=" ".join(map(str, shape)), Format=form).text = text


@contextmanager
def _opened(file: Path, grid: xml.Element) -> Iterator[dolfinx.io.XDMFFile]:
    root = xml.Element("Xdmf", Version="3.0")
    xml.SubElement(root, "Domain").append(grid)
    with tempfile.TemporaryDirectory() as folder, _hdf5_messages(Path(folder, "log")):
        xml.ElementTree(root).write(Path(folder, "array.xdmf"))
        Path(folder, "array.h5").symlink_to(file.resolve())
        with dolfinx.io.XDMFFile(MPI.COMM_SELF, Path(folder, "array.xdmf"), "r") as reader:
            yield reader


@contextmanager
def _hdf5_messages(log: Path) -> Iterator[None]:
    """Keep HDF5's call stacks off the terminal. They are also its only way to say that it lacks a filter."""
    saved = os.dup(2)
    try:
        with log.open("w") as file:
            os.dup2(file.fileno(), 2)
        yield
    except RuntimeError:
        if b"required filter" not in log.read_bytes():
            raise
        raise InputError(
            "its data is compressed, and this DOLFINx cannot unpack it: write it uncompressed (in meshio, "
            "with compression=None), or give the .msh file"
        ) from None
    finally:
        os.dup2(saved, 2)
        os.close(saved)
