"""The arrays of a Gmsh model.

This file is also the script of the process in which Gmsh opens files, so it imports nothing from the
package: that process must not start MPI.
"""

import json
import os
import pickle
import signal
import sys
from pathlib import Path
from typing import Any

import numpy as np

DEBIAN_PACKAGES = "libglu1-mesa libgl1 libgomp1 libxcursor1 libxft2 libxinerama1"
_STRAIGHT = {"Point", "Line", "Plane", "Volume"}


def import_gmsh() -> Any:
    try:
        import gmsh
    except ImportError:
        raise RuntimeError("Gmsh is needed to read it: pip install gmsh") from None
    except OSError as error:
        raise RuntimeError(
            f"Gmsh lacks a system library ({error}). On Debian or Ubuntu: apt-get install {DEBIAN_PACKAGES}"
        ) from None
    return gmsh


def meshed_dimension(model: Any) -> int:
    return max((dim for dim in (1, 2, 3) if len(model.mesh.getElementTypes(dim))), default=0)


def model_dimension(model: Any) -> int:
    return max((dim for dim, _ in model.getEntities()), default=0)


def harvest(model: Any, everything: bool, by_entity: bool = False) -> dict[str, Any]:
    """The nodes, and the cells and facets as blocks (dimension, element type, nodes, physical tags).

    Unless `everything` is wanted, cells outside all groups are left out when any cell has a group, as
    when Gmsh saves a mesh. With `by_entity`, an entity's own tag is its physical tag.
    """
    top, expected = meshed_dimension(model), model_dimension(model)
    if top < max(expected, 1):
        kind = ("", "Curve", "Surface", "Volume")[expected]
        raise RuntimeError(
            f"the geometry is {expected}D but has no {expected}D cells: mesh it in {expected}D, and define "
            f"a Physical {kind}, since Gmsh saves only the elements of physical groups"
            if expected
            else "there are no cells: define a geometry (in Python, synchronize it) and mesh it"
        )
    blocks = []
    names: dict[tuple[int, int], str] = {}
    for dim, entity in model.getEntities(top) + model.getEntities(top - 1):
        if model.getParent(dim, entity)[0] > dim:  # a cut between partitions inherits the groups of cells
            continue
        found = [entity] if by_entity else model.getPhysicalGroupsForEntity(dim, entity)
        tags = sorted({abs(int(tag)) for tag in found} - {0})
        names |= {(dim, tag): model.getPhysicalName(dim, tag) for tag in tags}
        kinds, numbers, nodes = model.mesh.getElements(dim, entity)
        for kind, each, rows in zip(kinds, numbers, nodes, strict=True):
            if len(each):
                blocks.append((dim, int(kind), np.asarray(rows, np.int64).reshape(len(each), -1), tags))
    if not everything and any(dim == top and tags for dim, _, _, tags in blocks):
        blocks = [block for block in blocks if block[3]]
    numbers, x, _ = model.mesh.getNodes(returnParametricCoord=False)
    points = np.array(x).reshape(-1, 3)
    return {
        "dim": top,
        "numbers": np.asarray(numbers, np.int64),
        "x": points,
        "blocks": blocks,
        "names": names,
    }


def _open(gmsh: Any, file: str, by_entity: bool, refine: int) -> dict[str, Any]:
    model, option, script = gmsh.model, gmsh.option, file.endswith(".geo")
    option.setNumber("General.Terminal", 0)
    # Go on after an error and consult the log: the first error says most, and a script may set this too.
    option.setNumber("General.AbortOnError", 1)
    option.setNumber("Mesh.SwitchElementTags", by_entity)
    gmsh.logger.start()
    try:
        gmsh.open(file)
        _raise_logged(gmsh)
        if script and meshed_dimension(model) < model_dimension(model):
            model.mesh.generate(model_dimension(model))
        if refine:
            order = model.mesh.getElementProperties(model.mesh.getElementTypes(meshed_dimension(model))[0])[2]
            option.setNumber("Mesh.SubdivisionAlgorithm", 0)
            for _ in range(refine):
                model.mesh.refine()
            model.mesh.setOrder(order)
    finally:
        _raise_logged(gmsh)
    result = harvest(model, not script or bool(option.getNumber("Mesh.SaveAll")), by_entity)
    result["x"] *= option.getNumber("Mesh.ScalingFactor")
    shapes = {model.getType(*entity) for entity in model.getEntities(1) + model.getEntities(2)}
    exact = script and not any(shape.startswith(("Discrete", "Partition")) for shape in shapes)
    return result | {"curved": exact and bool(shapes - _STRAIGHT)}


def _raise_logged(gmsh: Any) -> None:
    for entry in gmsh.logger.get():
        if entry.startswith("Error"):
            cause = " ".join(entry.partition(":")[2].split())[:300]
            raise RuntimeError(
                f'Gmsh reports "{cause}": open the file in Gmsh to correct it or export it again'
            )


def _main(request: dict[str, Any]) -> None:
    signal.alarm(request["seconds"])  # ends this process even if its parent is gone
    os.chdir(request["folder"])
    result: dict[str, Any] | str
    try:
        gmsh = import_gmsh()
        gmsh.initialize(readConfigFiles=False, interruptible=False)
        result = _open(gmsh, request["file"], request["by_entity"], request["refine"])
    except Exception as error:
        result = str(error) or "Gmsh failed without a message: check that the file opens in Gmsh"
    Path("result").write_bytes(pickle.dumps(result))


if __name__ == "__main__":
    _main(json.loads(sys.argv[1]))
