"""A distributed mesh with its named parts: what every source of meshes delivers."""

from dataclasses import dataclass

import dolfinx
import numpy as np


@dataclass(frozen=True)
class Group:
    """A named or numbered set of facets or cells. Groups may overlap."""

    name: str | None
    tag: int | None
    entities: np.ndarray  # local indices, sorted; at least those that this rank owns


@dataclass(frozen=True)
class GroupedMesh:
    """Every rank lists the same groups in the same order, even where it holds none of their entities.

    The mesh's `original_cell_index`, and the order of each cell's vertices, do not depend on the number
    of ranks: checkpoints are keyed by them.
    """

    mesh: dolfinx.mesh.Mesh
    sides: list[Group]
    regions: list[Group]
