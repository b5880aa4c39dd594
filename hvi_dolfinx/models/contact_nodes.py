"""Where a solid's contact entries meet its unknowns."""

import numpy as np
import scipy.sparse as sp
from dolfinx import fem
from petsc4py import PETSc

from hvi_dolfinx.errors import InputError
from hvi_dolfinx.models.data import position
from hvi_dolfinx.models.facets import Facets
from hvi_dolfinx.models.frames import build_frames, group_sides, side_axes
from hvi_dolfinx.models.space import Space, global_dofs
from hvi_dolfinx.parallel import agreed, anywhere, warn
from hvi_dolfinx.solver.algebra import deliver, from_rows


class ContactNodes:
    """Three nested sets, each on the rank that owns the node. Collective.

    A *corner* is one facet at one of its vertices: an entry of the nodal quadrature, with that facet's
    bonding. A *side* joins a node's corners that have nearly one normal. A *node* has a frame.
    """

    def __init__(
        self, V: fem.FunctionSpace, facets: list[Facets], rubs: list[bool], prescribed: np.ndarray
    ) -> None:
        """`prescribed` has a row of flags for each owned node of V."""
        self.comm, self.dim = V.mesh.comm, V.dofmap.index_map_bs
        self._per_facet = facets[0].dofs.shape[1]
        numbers = global_dofs(V)[np.concatenate([each.dofs.ravel() for each in facets])]
        starts = np.cumsum([0, *self.comm.allgather(V.dofmap.index_map.size_local)])
        self._owners = np.searchsorted(starts, numbers, "right") - 1
        numbers, entry, keys, weights, normals, points = deliver(
            self.comm,
            self._owners,
            numbers,
            np.repeat(np.arange(len(facets)), [each.dofs.size for each in facets]),
            np.concatenate([each.keys for each in facets]).repeat(self._per_facet),
            np.concatenate([each.weights.ravel() for each in facets]),
            np.concatenate([each.normals.reshape(-1, self.dim) for each in facets]),
            np.concatenate([each.points.reshape(-1, self.dim) for each in facets]),
        )
        self._order = order = np.lexsort((keys, entry, numbers))  # the same on any number of ranks
        self.entry, self.weights, self.points, normals = (
            entry[order],
            weights[order],
            points[order],
            normals[order],
        )
        self.nodes, node = np.unique(numbers[order] - starts[self.comm.rank], return_inverse=True)
        pairs, self.side = np.unique(
            np.column_stack([node, group_sides(node, self.entry, normals)]), axis=0, return_inverse=True
        )
        self.side_node, side_numbers = pairs.T

        # Two entries on one facet add their laws, but it has its area only once.
        once = np.zeros(len(node), bool)
        once[np.unique(np.column_stack([node, keys[order]]), axis=0, return_index=True)[1]] = True
        self.area = self.by_side(self.weights * once)
        self.normals = np.column_stack([self.by_side(self.weights * once * each) for each in normals.T])
        self.normals /= np.linalg.norm(self.normals, axis=1, keepdims=True)
        self.frames = build_frames(prescribed[self.nodes], self.side_node, side_numbers, self.normals)
        self.rubs = self.by_side(np.array(rubs, float)[self.entry]) > 0
        self.axes = side_axes(self.frames, self.side_node, self.normals, self.rubs)
        self.unknowns = self.nodes[self.side_node, None] * self.dim + np.arange(self.dim)  # of each side
        with agreed(self.comm):
            if (crowded := (self.axes.normal_slot == -2)[self.side]).any():
                i = int(np.argmax(crowded))
                raise InputError(
                    f"more sides meet at {position(self.points[i], self.dim)} than the node has directions: "
                    "round that tip, or leave a side out with `within`",
                    f"contact[{self.entry[i]}]",
                )
        if anywhere(self.comm, self.axes.reduced.any()):
            warn(
                self.comm,
                "where rubbing sides meet in an edge or an oblique corner, "
                "friction at those nodes resists only the slip along the edge",
            )
        self.space = Space(V, self._blocks(V, self.frames.inverse), self._blocks(V, self.frames.rows))

    def by_side(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self.side, values, len(self.side_node)).astype(float)

    def at_corners(self, per_facet: list[np.ndarray]) -> np.ndarray:
        """A value for each facet of each entry, brought to the corners."""
        return deliver(self.comm, self._owners, np.concatenate(per_facet).repeat(self._per_facet))[0][
            self._order
        ]

    def slots(self, components: np.ndarray) -> np.ndarray:
        """The unknowns that some prescribed Cartesian components became."""
        table = np.tile(np.arange(self.dim), (self.space.size // self.dim, 1))
        table[self.nodes] = self.frames.slots
        return components - components % self.dim + table.ravel()[components]

    def _blocks(self, V: fem.FunctionSpace, matrices: np.ndarray) -> PETSc.Mat:
        nodes = V.dofmap.index_map
        blocks = np.tile(np.eye(self.dim), (nodes.size_local, 1, 1))
        blocks[self.nodes] = matrices
        shape = (nodes.size_local * self.dim, nodes.size_global * self.dim)
        rows = sp.bsr_array(
            (blocks, np.arange(*nodes.local_range), np.arange(nodes.size_local + 1)), shape=shape
        )
        return from_rows(self.comm, rows.tocsr(), block=self.dim)
