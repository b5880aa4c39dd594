"""Gmsh's files and live models, as whole meshes.

Files are opened by a separate process, from checked copies in an empty folder. Gmsh can crash on a damaged
file, keeps global state that may be the user's, and runs any `.opt` file that lies beside what it opens.
"""

import json
import os
import pickle
import signal
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import dolfinx
import numpy as np

from hvi_dolfinx.errors import InputError
from hvi_dolfinx.meshing import gmsh_model
from hvi_dolfinx.meshing.cells import Block, corners, uniform
from hvi_dolfinx.meshing.geo_guard import Scripts
from hvi_dolfinx.meshing.msh_guard import copy_msh
from hvi_dolfinx.meshing.whole import Marked, WholeMesh, assemble

SECONDS = 600

# Gmsh's element types: the cell, and the number of nodes of the complete element of that order.
_TYPES = {
    **{1: ("interval", 2), 2: ("triangle", 3), 3: ("quadrilateral", 4)},
    **{4: ("tetrahedron", 4), 5: ("hexahedron", 8), 15: ("point", 1)},
    **{8: ("interval", 3), 9: ("triangle", 6), 10: ("quadrilateral", 9), 11: ("tetrahedron", 10)},
    **{12: ("hexahedron", 27), 16: ("quadrilateral", 9), 17: ("hexahedron", 27)},
}
_PRISMS_AND_PYRAMIDS = (6, 7, 13, 14, 18, 19)


def read_msh(path: Path) -> WholeMesh:
    with tempfile.TemporaryDirectory() as folder:
        version = copy_msh(path, Path(folder, "mesh.msh"))
        # Version 2 tags each element, while Gmsh groups by entity: other writers leave that tag at zero.
        return _whole(_run(folder, "mesh.msh", by_entity=version < 3))


def read_geo(path: Path, refine: int = 0) -> tuple[WholeMesh, bool]:
    """The mesh, refined onto the exact geometry, and whether that geometry is curved."""
    with tempfile.TemporaryDirectory() as folder:
        scripts = Scripts(Path(folder))
        name = scripts.copy(path)
        try:
            found = _run(folder, name, refine=refine)
        except InputError as error:
            raise InputError(scripts.in_original_terms(error.message)) from None
    return _whole(found), found["curved"]


def read_live(model: Any) -> WholeMesh:
    gmsh = gmsh_model.import_gmsh()
    if not hasattr(model, "getEntities") or not gmsh.isInitialized():
        raise InputError("pass gmsh.model on rank 0, between gmsh.initialize() and gmsh.finalize()")
    wanted = {"General.Terminal": 0, "General.AbortOnError": 2}
    before = {name: gmsh.option.getNumber(name) for name in wanted}
    try:
        for name, value in wanted.items():
            gmsh.option.setNumber(name, value)
        if not gmsh_model.meshed_dimension(model) and gmsh_model.model_dimension(model):
            model.mesh.generate(gmsh_model.model_dimension(model))
        found = gmsh_model.harvest(model, bool(gmsh.option.getNumber("Mesh.SaveAll")))
    except Exception as error:  # Gmsh raises nothing more specific
        raise InputError(str(error)) from None
    finally:
        for name, value in before.items():
            gmsh.option.setNumber(name, value)
    return _whole(found)


def _run(folder: str, file: str, by_entity: bool = False, refine: int = 0) -> dict[str, Any]:
    request = {"folder": folder, "file": file, "by_entity": by_entity, "refine": refine, "seconds": SECONDS}
    process = subprocess.run(
        [sys.executable, "-P", gmsh_model.__file__, json.dumps(request)],
        stdin=subprocess.DEVNULL,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
        env=os.environ | {"GMSH_HOME": folder, "PETSC_OPTIONS": ""},  # Gmsh has a PETSc of its own
        check=False,
    )
    if process.returncode == -signal.SIGALRM:
        raise InputError(
            f"Gmsh did not finish within {SECONDS} s: look for an endless loop or a tiny mesh size, or "
            "mesh it with Gmsh beforehand and give the binary .msh file"
        )
    if process.returncode or not Path(folder, "result").exists():
        raise InputError(
            "Gmsh crashed on it, so it is damaged or too large for the memory: check that it opens in Gmsh"
        )
    result = pickle.loads(Path(folder, "result").read_bytes())
    if isinstance(result, str):
        raise InputError(result)
    return result


def _whole(found: dict[str, Any]) -> WholeMesh:
    order = np.argsort(found["numbers"])
    numbers, x = found["numbers"][order], found["x"][order]
    blocks: list[Block] = []
    facets: dict[int, list[np.ndarray]] = {}
    for dim, kind, nodes, tags in found["blocks"]:
        cell, rows = _converted(kind, np.searchsorted(numbers, nodes))
        if dim == found["dim"]:
            blocks.append(Block(cell, rows, tags))
        else:
            for tag in tags:
                facets.setdefault(tag, []).append(rows[:, : corners(cell)])
    x, blocks = uniform(x, blocks)
    members: dict[int, list[np.ndarray]] = {}
    for block in blocks:
        for tag in block.tags:
            members.setdefault(tag, []).append(block.nodes[:, : corners(block.cell)])

    def marked(dim: int, groups: dict[int, list[np.ndarray]]) -> list[Marked]:
        return [Marked(found["names"][dim, tag] or None, tag, groups[tag]) for tag in sorted(groups)]

    cells = np.concatenate([block.nodes for block in blocks])
    return assemble(blocks[0].cell, x, cells, marked(found["dim"] - 1, facets), marked(found["dim"], members))


def _converted(kind: int, rows: np.ndarray) -> tuple[str, np.ndarray]:
    """The cell, and the nodes in Basix's order."""
    if kind in _PRISMS_AND_PYRAMIDS:
        raise InputError("it has prisms or pyramids: mesh it with tetrahedra only, or hexahedra only")
    if kind not in _TYPES:
        raise InputError(f"it has elements of Gmsh type {kind}: mesh it with Mesh.ElementOrder = 1 or 2")
    cell, complete = _TYPES[kind]
    if cell == "point":
        return cell, rows
    # Both orders list vertices and edges first, so an incomplete element's order is a prefix.
    order = dolfinx.cpp.io.perm_gmsh(dolfinx.mesh.CellType[cell], complete)
    return cell, rows[:, order[: rows.shape[1]]]
