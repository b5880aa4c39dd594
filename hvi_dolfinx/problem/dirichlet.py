"""A user's Dirichlet conditions, on the one space of all their unknowns."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from dolfinx import fem

from hvi_dolfinx.errors import InputError
from hvi_dolfinx.fem.bernstein import Prescribed
from hvi_dolfinx.fem.parts import owned_size
from hvi_dolfinx.parallel import agreed, anywhere, lasting
from hvi_dolfinx.problem.blocks import Blocks


class DirichletConditions:
    """Reads the present values of DOLFINx's conditions. Where two meet, the later one holds. Collective.

    Attributes:
        prescribed: Flags the owned degrees of freedom that have a condition.
        condition_of: For each owned degree of freedom, the number of the condition that holds there, or -1.
    """

    def __init__(self, bcs: Sequence[fem.DirichletBC], blocks: Blocks) -> None:
        V = blocks.whole.function_space
        self.comm = lasting(V.mesh.comm)
        self.blocks = blocks
        with agreed(self.comm):
            numbers = [_blocks_of(bc, blocks, f"bcs[{i}]") for i, bc in enumerate(bcs)]
        self._placed = [(bc, k) for bc, own in zip(bcs, numbers, strict=True) for k in own]
        self.condition_of = np.full(owned_size(V), -1)
        for i, (bc, own) in enumerate(zip(bcs, numbers, strict=True)):
            for k in own:
                self.condition_of[blocks.dofs[k][_owned_dofs(bc)]] = i
        self.prescribed = self.condition_of >= 0

    def __call__(self) -> Prescribed:
        """The prescribed degrees of freedom and their values."""
        by_block = [np.full(len(dofs), np.nan) for dofs in self.blocks.dofs]
        for bc, k in self._placed:
            bc.set(by_block[k])
        whole = np.empty(len(self.blocks.whole.x.array))
        for dofs, values in zip(self.blocks.dofs, by_block, strict=True):
            whole[dofs] = values
        dofs = np.flatnonzero(self.prescribed)
        if anywhere(self.comm, not np.isfinite(whole[dofs]).all()):
            raise InputError("a prescribed value is not finite", "bcs")
        return [(dofs, whole[dofs])]


def _owned_dofs(bc: fem.DirichletBC) -> np.ndarray:
    dofs, owned = bc.dof_indices()
    return dofs[:owned]


def _blocks_of(bc: Any, blocks: Blocks, key: str) -> list[int]:
    """The numbers of the blocks that a condition is on: those whose space contains its own."""
    if not isinstance(bc, fem.DirichletBC):
        raise InputError("expected a DirichletBC", key)
    spaces = [each.function_space for each in blocks.functions]
    own = bc.function_space
    found = [k for k, V in enumerate(spaces) if V._cpp_object.contains(own)]
    if not found:  # an equal space that was made a second time has the same numbering
        found = [k for k, V in enumerate(spaces) if _numbered_alike(V, own)]
        found = found if len(found) == 1 else []
    if not found:
        raise InputError(
            "the condition is not on the space of u. For a part of a mixed space W, give it as "
            "dirichletbc(value, dofs, W.sub(i))",
            key,
        )
    return found


def _numbered_alike(V: fem.FunctionSpace, other: Any) -> bool:
    """Whether the space of a condition is V or one of its parts, but for being another object."""
    for i in other.component():
        if i >= V.num_sub_spaces:
            return False
        V = V.sub(i)
    return V.dofmap.bs == other.dofmap.bs and np.array_equal(V.dofmap.list, other.dofmap.map())
