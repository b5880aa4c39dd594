"""The groups that XDMF and VTU files give as an array of integers on their elements."""

from collections.abc import Collection

import numpy as np

from hvi_dolfinx.errors import InputError
from hvi_dolfinx.meshing.cells import Block, dimension
from hvi_dolfinx.meshing.whole import Marked

_MOST_GROUPS = 10_000


def group_array(names: Collection[str]) -> str | None:
    """Which of the integer arrays with these names numbers the groups, if any does.

    meshio also writes Gmsh's numbers of entities, and VTK has arrays of its own.

    Raises:
        InputError: If several could.
    """
    for name in names:
        if name.lower() == "gmsh:physical":
            return name
    candidates = [name for name in names if not name.lower().startswith(("gmsh:", "vtkghost", "vtkoriginal"))]
    if len(candidates) > 1:
        raise InputError(
            f"its groups could be any of {', '.join(candidates)}: keep one integer array on the cells"
        )
    return candidates[0] if candidates else None


def numbered_groups(blocks: list[Block], tags: list[np.ndarray]) -> list[Marked]:
    """A group for each dimension and number, given the number of each element of each block."""
    if tags and len(np.unique(np.concatenate(tags))) > _MOST_GROUPS:
        return []  # the array numbers the elements, and not groups of them
    members: dict[tuple[int, int], list[Block]] = {}
    for block, numbers in zip(blocks, tags, strict=True):
        for tag in np.unique(numbers).tolist():
            part = Block(block.cell, block.nodes[numbers == tag])
            members.setdefault((dimension(block.cell), tag), []).append(part)
    return [Marked(None, tag, members[dim, tag]) for dim, tag in sorted(members)]
