"""Corners, at which data that jumps from cell to cell is read. A corner is one cell at one of its nodes.

Under nodal quadrature each cell or facet of a measure brings its own weight to a node, and so its own data.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from ufl.corealg.traversal import unique_pre_traversal

from hvi_dolfinx.errors import InputError
from hvi_dolfinx.fem.data import position
from hvi_dolfinx.fem.nodal_quadrature import nodal_weights
from hvi_dolfinx.fem.sharing import kept_with
from hvi_dolfinx.fem.space import Space, global_dofs
from hvi_dolfinx.parallel import agreed, largest
from hvi_dolfinx.solver.algebra import deliver, fetch


def may_jump(sources: Iterable[Any]) -> bool:
    """False proves that these UFL expressions have one value at each point."""

    def jumps(node: Any) -> bool:
        if isinstance(node, ufl.Coefficient):
            return node.ufl_element().is_mixed or node.ufl_element() not in ufl.H1
        if isinstance(node, ufl.classes.GeometricQuantity):
            return not isinstance(node, ufl.SpatialCoordinate)
        return isinstance(node, ufl.classes.Derivative)

    return any(jumps(node) for source in sources for node in unique_pre_traversal(source))


def corner_numbers(V: fem.FunctionSpace, cells: np.ndarray, facets: np.ndarray | None = None) -> np.ndarray:
    """A row for each local cell, with the global numbers of its corners; or of those on one of its facets."""
    topology = V.mesh.topology
    count = V.dofmap.list.shape[1]
    first = count * topology.index_map(topology.dim).local_to_global(cells.astype(np.int32))
    if facets is None:
        return first[:, None] + np.arange(count)
    closure = np.array(V.element.basix_element.entity_closure_dofs[topology.dim - 1])
    return first[:, None] + closure[facets]


@dataclass(frozen=True, eq=False)
class Corners:
    """Some corners of any rank's cells. The methods are collective.

    Attributes:
        space: A scalar or vector Lagrange space.
        numbers: Those of `corner_numbers`.
        twins: Two rows of such numbers: corners that face each other across an inner facet.
    """

    space: Space
    numbers: np.ndarray
    twins: np.ndarray | None = None

    @cached_property
    def _cells(self) -> np.ndarray:
        return _owned_cells(self.space.V)

    @cached_property
    def _nodes(self) -> np.ndarray:
        V = self.space.V
        return fetch(self.space.comm, global_dofs(V)[V.dofmap.list[self._cells]].ravel(), self.numbers)

    def of_nodes(self, values: np.ndarray) -> np.ndarray:
        """Values at the owned nodes, as values at the corners."""
        return fetch(self.space.comm, values, self._nodes)

    def points(self) -> np.ndarray:
        """Where they are."""
        return self.of_nodes(self.space.points)

    def values(self, compiled: fem.Expression) -> np.ndarray:
        """The values of a scalar that is compiled for the element's nodes.

        Raises:
            InputError: If it has two values on an inner facet.
        """
        comm = self.space.comm
        owned = compiled.eval(self.space.V.mesh, self._cells).ravel()
        if self.twins is not None:
            self._require_equal(self.twins, owned)
        return fetch(comm, owned, self.numbers)

    def _require_equal(self, twins: np.ndarray, owned: np.ndarray) -> None:
        comm = self.space.comm
        one, other = (fetch(comm, owned, each) for each in twins)
        rounding = 1e-13 * largest(comm, np.abs(one[np.isfinite(one)]))
        differing = np.flatnonzero(~np.isclose(one, other, 1e-10, rounding, equal_nan=True))[:1]
        points = Corners(self.space, twins[0, differing]).points()
        with agreed(comm):
            for i, point in zip(differing, points, strict=True):
                place = position(point, self.space.V.mesh.geometry.dim)
                raise InputError(
                    f"a Function in it has two values, {one[i]:g} and {other[i]:g}, on the inner facet at "
                    f"{place}: give one that is the same on both sides"
                )

    def with_edge_ends(self) -> "Corners":
        """For degree 2 on simplices: these corners, then one end of the edge of each, then the other end.

        A vertex stands for both of its ends.
        """
        V = self.space.V
        entity_dofs = V.element.basix_element.entity_dofs
        count = V.dofmap.list.shape[1]
        ends = np.tile(np.arange(count)[:, None], 2)
        ends[np.ravel(entity_dofs[1])] = np.ravel(entity_dofs[0])[basix.topology(V.mesh.basix_cell())[1]]
        local = self.numbers % count
        others = self.numbers - local + ends[local].T
        return replace(self, numbers=np.r_[self.numbers, others.ravel()])


@dataclass(frozen=True, eq=False)
class CornerRule:
    """Nodal quadrature over a measure, with an entry for each corner, on the rank that owns its node.

    Attributes:
        corners: The entries.
        places: For each, the place of its node in the list of nodes.
        shares: For each, its part of that node's weight.
    """

    corners: Corners
    places: np.ndarray
    shares: np.ndarray

    @classmethod
    def of(cls, space: Space, over: ufl.Measure, nodes: np.ndarray) -> "CornerRule":
        """The rule of a scalar space, whose owned `nodes` are those of the measure. Collective."""
        if space.reduced:
            raise InputError("where the degree varies from cell to cell, a Function in it must be continuous")
        V = space.V
        degree = V.ufl_element().embedded_superdegree
        variant = basix.LagrangeVariant.gll_warped
        element = basix.ufl.element("P", V.mesh.basix_cell(), degree, variant, discontinuous=True)
        broken = kept_with(V, element, lambda: fem.functionspace(V.mesh, element))
        cells = _owned_cells(V)
        weights = nodal_weights(broken, over, for_law=False)[broken.dofmap.list[cells]]
        acting = weights > 0
        starts = np.cumsum([0, *space.comm.allgather(space.owned)])
        own_nodes = global_dofs(V)[V.dofmap.list[cells]][acting]
        owners = np.searchsorted(starts, own_nodes, "right") - 1
        own_nodes, numbers, weights = deliver(
            space.comm, owners, own_nodes - starts[owners], corner_numbers(V, cells)[acting], weights[acting]
        )
        kept = np.isin(own_nodes, nodes)
        places = np.searchsorted(nodes, own_nodes[kept])
        shares = weights[kept] / np.bincount(places, weights[kept])[places]
        return cls(Corners(space, numbers[kept], _twins(space, over)), places, shares)

    def means(self, values: np.ndarray) -> np.ndarray:
        """For each node, the weighted mean of the values at its corners. Not collective."""
        return np.bincount(self.places, self.shares * values).astype(float)


def _owned_cells(V: fem.FunctionSpace) -> np.ndarray:
    topology = V.mesh.topology
    return np.arange(topology.index_map(topology.dim).size_local, dtype=np.int32)


def _twins(space: Space, over: ufl.Measure) -> np.ndarray | None:
    """The `Corners.twins` of a measure. Only one that lists its facets can have inner ones. Collective."""
    if over.integral_type() == "cell" or not isinstance(over.subdomain_data(), list):
        return None
    V = space.V
    comm = space.comm
    topology = V.mesh.topology
    topology.create_connectivity(topology.dim, topology.dim - 1)
    local_facets = topology.connectivity(topology.dim, topology.dim - 1).array
    facets = topology.index_map(topology.dim - 1).local_to_global(local_facets)
    facets = facets.reshape(-1, V.mesh.ufl_cell().num_facets)
    listed = [each for number, each in over.subdomain_data() if np.isin(number, over.subdomain_id())]
    cells, sides = np.concatenate([np.empty(0, int), *map(np.ravel, listed)]).reshape(-1, 2).T
    chosen = np.concatenate(comm.allgather(facets[cells, sides]))

    # The two cells of a facet may be on two ranks, so their corners meet on a third.
    cells, sides = np.nonzero(np.isin(facets[_owned_cells(V)], chosen))
    numbers = corner_numbers(V, cells, sides)
    nodes = global_dofs(V)[V.dofmap.list[cells[:, None], numbers % V.dofmap.list.shape[1]]]
    keys = facets[cells, sides].repeat(numbers.shape[1])
    keys, nodes, numbers = deliver(comm, keys % comm.size, keys, nodes.ravel(), numbers.ravel())
    order = np.lexsort((nodes, keys))
    paired = (np.diff(keys[order]) == 0) & (np.diff(nodes[order]) == 0)
    return np.array([numbers[order[:-1][paired]], numbers[order[1:][paired]]])
