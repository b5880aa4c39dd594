"""A model on another mesh, or with another number of steps."""

from dataclasses import replace
from typing import Any

import dolfinx

from hvi_dolfinx.errors import InputError, under
from hvi_dolfinx.meshing import Mesh
from hvi_dolfinx.meshing.memory import require_room

type MeshChange = dict[str, Any]  # new values of `cells` or `refine`


def variant(model: Any, change: MeshChange, steps: int | None) -> Any:
    """The model, which is a dataclass, with its mesh changed and with so many steps. Collective."""
    with under("study"):
        mesh = _remade(model.mesh, change) if change else model.mesh
    return replace(model, mesh=mesh, time=model.time and replace(model.time, steps=steps, step=None))


def _remade(mesh: Mesh, change: MeshChange) -> Mesh:
    if mesh._recipe:
        return mesh._remade(**change)
    domain = mesh.dolfinx
    for _ in range(change["refine"]):
        for dim in range(1, mesh.dim):
            domain.topology.create_entities(dim)
        domain = dolfinx.mesh.uniform_refine(domain)
    return Mesh._around(domain, mesh.axisymmetric)


def require_remakable(mesh: Mesh, change: MeshChange) -> None:
    """Raise what `variant` would for this change, without building anything. Collective."""
    if mesh._recipe or not change:
        mesh._require_remakable(**change)
        return
    if mesh._grouped.sides or mesh._grouped.regions or mesh.dolfinx.geometry.cmaps[0].degree > 1:
        raise InputError(
            "only a built-in shape, a mesh file, or a mesh of DOLFINx with straight cells and no names can "
            "be refined",
            "refine",
        )
    count = mesh.dolfinx.topology.index_map(mesh.dim).size_global
    require_room(mesh.comm, count * 2.0 ** (mesh.dim * min(change["refine"], 100)), "refine")
