"""The parts of a vector or mixed space, and the numbers that their degrees of freedom have in it."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from hvi_dolfinx.errors import InputError
from hvi_dolfinx.fem.sharing import kept_with, new_function


def local_size(V: fem.FunctionSpace) -> int:
    """The number of this rank's degrees of freedom, ghosts included."""
    nodes = V.dofmap.index_map
    return (nodes.size_local + nodes.num_ghosts) * V.dofmap.index_map_bs


def owned_size(V: fem.FunctionSpace) -> int:
    """The number of degrees of freedom that this rank owns. They come before the ghosts."""
    return V.dofmap.index_map.size_local * V.dofmap.index_map_bs


def is_lagrange(V: fem.FunctionSpace) -> bool:
    """Whether V has a Lagrange element, continuous or not."""
    return getattr(V.ufl_element(), "family_name", "") == "P"


def has_nodal_values(V: fem.FunctionSpace) -> bool:
    """Whether V is a Lagrange space, or a continuous one that is enriched with further values at points."""
    element = V.ufl_element()
    if getattr(element, "family_name", "") == "custom":
        return element.sobolev_space == ufl.H1 and V.element.interpolation_ident
    return is_lagrange(V)


def cell_dofs(V: fem.FunctionSpace) -> np.ndarray:
    """A row for each local cell, with every degree of freedom of each of its nodes."""
    nodes = V.dofmap.list
    block = V.dofmap.bs
    return (nodes[:, :, None] * block + np.arange(block)).reshape(len(nodes), nodes.shape[1] * block)


def matching(source: np.ndarray, target: np.ndarray) -> np.ndarray:
    """For each number of the dofmap `source`, the one that the dofmap `target` has in the same place."""
    result = np.empty(source.max(initial=-1) + 1, np.intp)
    result[source] = target
    return result


@dataclass(frozen=True, eq=False)
class Part:
    """A sub-space as a space of its own.

    Attributes:
        path: The numbers of the sub-spaces that lead to it; empty for the whole space.
        V: The collapsed space.
        dofs: For each of V's local degrees of freedom, ghosts included, its number in the whole space.
    """

    path: tuple[int, ...]
    V: fem.FunctionSpace
    dofs: np.ndarray

    @property
    def owned(self) -> np.ndarray:
        """The `dofs` that this rank owns."""
        return self.dofs[: owned_size(self.V)]

    def of_argument(self, argument: Any) -> Any:
        """This part of a UFL test or trial function of the whole space."""
        element = argument.ufl_element()
        for i in self.path:
            argument = ufl.split(argument)[i] if element.is_mixed else argument[i]
            element = element.sub_elements[i]
        return argument

    def of(self, whole: fem.Function, name: str) -> fem.Function:
        """A copy of this part of a Function. Collective."""
        result = new_function(self.V, name)
        result.x.array[:] = whole.x.array[self.dofs]
        return result


def part_of(V: fem.FunctionSpace, path: tuple[int, ...]) -> Part:
    """The part V.sub(path[0]).sub(path[1])... Collective."""
    if not path:
        return Part((), V, np.arange(local_size(V)))

    def collapsed() -> Part:
        sub = V
        for i in path:
            if not 0 <= i < sub.num_sub_spaces:
                raise InputError(f"u has no component {path[0] if len(path) == 1 else path}")
            sub = sub.sub(i)
        space, dofs = sub.collapse()
        return Part(path, space, np.ravel(dofs))

    return kept_with(V, path, collapsed)


def blocks_of(V: fem.FunctionSpace, path: tuple[int, ...] = ()) -> list[Part]:
    """The parts below `path` that are not mixed, in the order of u's entries. Collective."""
    part = part_of(V, path)
    if not part.V.ufl_element().is_mixed:
        return [part]
    return [block for k in range(part.V.num_sub_spaces) for block in blocks_of(V, (*path, k))]


@dataclass(frozen=True)
class Component:
    """A scalar part of a space, or one that cannot be split further.

    Attributes:
        path: The numbers of the sub-spaces that lead to it.
        dofs: For each local node of V, ghosts included, the component's number in the whole space.
        V: The block that it belongs to.
    """

    path: tuple[int, ...]
    dofs: np.ndarray
    V: fem.FunctionSpace

    @cached_property
    def points(self) -> np.ndarray:
        """Where the degrees of freedom of a Lagrange component are."""
        return self.V.tabulate_dof_coordinates()

    @property
    def lagrange(self) -> bool:
        """Whether the degrees of freedom are values at points."""
        return has_nodal_values(self.V)


def components_of(V: fem.FunctionSpace) -> list[Component]:
    """The components, in the order of u's entries. Collective."""

    def split(block: Part) -> Iterator[Component]:
        size = block.V.dofmap.index_map_bs
        for k in range(size):
            path = (*block.path, k) if size > 1 else block.path
            yield Component(path, block.dofs[k::size], block.V)

    return [each for block in blocks_of(V) for each in split(block)]
