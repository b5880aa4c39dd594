"""Bernstein coefficients as the unknowns of quadratic triangles and tetrahedra.

The vertex functions of these Lagrange elements have a zero or negative integral, so nodal quadrature can hold
no law. The Bernstein polynomials λᵢ² and 2 λᵢ λⱼ span the same space, and have equal, positive integrals. A
vertex keeps its value as its coefficient, and an edge from a to b with the value m at its middle has

    c = 2 m - (a + b) / 2 = m + O(h²).

A function lies between its least and its greatest coefficient, so a bound on them holds everywhere.
"""

from collections.abc import Callable, Sequence

import basix
import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from hvi_dolfinx.fem.parts import Component, components_of
from hvi_dolfinx.fem.space import Space, global_dofs
from hvi_dolfinx.solver.algebra import fetch

type Prescribed = list[tuple[np.ndarray, np.ndarray]]  # pairs of unknowns and their values


class Basis:
    """The basis of a space: Bernstein's for some of its parts, and its own elsewhere. Collective.

    Args:
        plain: The space before the change.
        paths: The numbers of the sub-spaces that lead to each part that changes; () is the whole space.
        prescribed: Flags the owned degrees of freedom that have a Dirichlet condition.

    Attributes:
        space: The space whose unknowns are the coefficients.
    """

    def __init__(self, plain: Space, paths: Sequence[tuple[int, ...]], prescribed: np.ndarray) -> None:
        self.paths = paths
        self.space = plain
        if not paths:
            return
        V = plain.V
        edges = [_edges(V, each) for each in components_of(V) if self.changes(each.path)]
        middles = np.concatenate([middle for middle, _ in edges])
        ends = np.concatenate([end for _, end in edges])
        # The coefficient of an edge is known only if its ends are, so a value prescribed alone stays a value.
        ends_known = fetch(plain.comm, prescribed, ends.ravel()).reshape(-1, 2).all(axis=1)
        changed = ends_known | ~prescribed[middles]
        embedding = _edge_map(plain, middles[changed], ends[changed], own=1 / 2, each_end=1 / 4)
        restriction = _edge_map(plain, middles[changed], ends[changed], own=2, each_end=-1 / 2)
        self.space = Space(V, embedding, restriction)

    def changes(self, path: tuple[int, ...]) -> bool:
        """Whether the part with this path has Bernstein coefficients."""
        return any(path[: len(each)] == each for each in self.paths)

    def converter(self, path: tuple[int, ...], dofs: np.ndarray) -> Callable[[np.ndarray], np.ndarray] | None:
        """The map from a part's values at `dofs` to its coefficients there; None if they are the same.

        With the middle of an edge, the `dofs` of all ranks must hold its ends. The map is collective.
        """
        if not self.changes(path):
            return None

        def coefficients(values: np.ndarray) -> np.ndarray:
            spread = np.zeros(self.space.owned)
            spread[dofs] = values
            return self.space.unknowns(spread)[dofs]

        return coefficients

    def prescribed(self, pairs: Prescribed) -> Prescribed:
        """Prescribed values as prescribed coefficients. Where two pairs meet, the later one holds."""
        if not self.paths:
            return pairs
        spread = np.zeros(self.space.owned)
        for dofs, values in pairs:
            spread[dofs] = values
        coefficients = self.space.unknowns(spread)
        return [(dofs, coefficients[dofs]) for dofs, _ in pairs]


def _edges(whole: fem.FunctionSpace, component: Component) -> tuple[np.ndarray, np.ndarray]:
    """The owned degrees of freedom at the middles of edges, and the global numbers of their ends."""
    V = component.V
    entity_dofs = V.element.basix_element.entity_dofs
    at_vertices = np.ravel(entity_dofs[0])
    dofs = component.dofs[V.dofmap.list]
    middles = dofs[:, np.ravel(entity_dofs[1])].ravel()
    ends = dofs[:, at_vertices[basix.topology(V.mesh.basix_cell())[1]]].reshape(-1, 2)
    middles, first = np.unique(middles, return_index=True)
    block = whole.dofmap.index_map_bs
    owned = middles < whole.dofmap.index_map.size_local * block
    nodes, entries = np.divmod(ends[first][owned], block)
    return middles[owned], global_dofs(whole)[nodes] * block + entries


def _edge_map(space: Space, middles: np.ndarray, ends: np.ndarray, own: float, each_end: float) -> PETSc.Mat:
    """The identity, but that the row of a middle takes `own` of itself and `each_end` of its two ends."""
    nodes = space.V.dofmap.index_map
    block = space.block
    every = np.arange(space.owned)
    diagonal = np.ones(space.owned)
    diagonal[middles] = own
    rows = np.r_[every, middles.repeat(2)]
    columns = np.r_[every + nodes.local_range[0] * block, ends.ravel()]
    values = np.r_[diagonal, np.full(ends.size, each_end)]
    return space.square_matrix(rows, columns, values)
