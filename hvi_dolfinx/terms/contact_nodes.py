"""Where terms on a normal or a slip meet the unknowns."""

import numpy as np
import scipy.sparse as sp
from dolfinx import fem
from petsc4py import PETSc

from hvi_dolfinx.errors import InputError
from hvi_dolfinx.fem.data import position
from hvi_dolfinx.fem.facets import Facets
from hvi_dolfinx.fem.space import Space, global_dofs
from hvi_dolfinx.parallel import agreed, anywhere, lasting, warn
from hvi_dolfinx.solver.algebra import deliver, from_rows
from hvi_dolfinx.terms.frames import build_frames, group_sides, side_axes


class ContactNodes:
    """Three nested sets, each on the rank that owns the node. Collective.

    A *corner* is one facet at one of its nodes: an entry of the nodal quadrature, with that facet's
    state. A *side* joins a node's corners that have nearly one normal. A *node* has a frame.

    Args:
        whole: The space of u.
        V: That of the vector, which is u or a part of it.
        dofs: For each owned node of V, the degrees of freedom that it has in `whole`.
        facets, has_friction, entry_keys: For each entry.
        prescribed: Flags the owned degrees of freedom of `whole`.
    """

    def __init__(
        self,
        whole: fem.FunctionSpace,
        V: fem.FunctionSpace,
        dofs: np.ndarray,
        facets: list[Facets],
        has_friction: list[bool],
        prescribed: np.ndarray,
        entry_keys: list[str],
    ) -> None:
        self.vectors = Space(V)
        self.comm, self.dim = lasting(V.mesh.comm), V.dofmap.index_map_bs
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
        self.dofs = dofs[self.nodes]
        self.corner_nodes = self.nodes[self.side_node[self.side]]

        # Two entries on one facet add their laws, but it has its area only once.
        once = np.zeros(len(node), bool)
        once[np.unique(np.column_stack([node, keys[order]]), axis=0, return_index=True)[1]] = True
        self.area = self.by_side(self.weights * once)
        self.normals = np.column_stack([self.by_side(self.weights * once * each) for each in normals.T])
        self.normals /= np.linalg.norm(self.normals, axis=1, keepdims=True)
        self.prescribed = prescribed[self.dofs]  # by Cartesian component
        self.frames = build_frames(self.prescribed, self.side_node, side_numbers, self.normals)
        self.rubs = self.by_side(np.array(has_friction, float)[self.entry]) > 0
        self.axes = side_axes(self.frames, self.side_node, self.normals, self.rubs)
        self.unknowns = self.dofs[self.side_node]  # of each side
        with agreed(self.comm):
            if (crowded := (self.axes.normal_slot == -2)[self.side]).any():
                i = int(np.argmax(crowded))
                raise InputError(
                    f"more sides meet at {position(self.points[i], self.dim)} than the node has directions: "
                    "round that tip, or leave a side out with `within`",
                    entry_keys[self.entry[i]],
                )
        if anywhere(self.comm, self.axes.reduced.any()):
            warn(
                self.comm,
                "where rubbing sides meet in an edge or an oblique corner, "
                "friction at those nodes resists only the slip along the edge",
            )
        self.space = Space(
            whole, self._turning(whole, self.frames.inverse), self._turning(whole, self.frames.rows)
        )

    def by_side(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self.side, values, len(self.side_node)).astype(float)

    def at_corners(self, per_facet: list[np.ndarray]) -> np.ndarray:
        """A value for each facet of each entry, brought to the corners."""
        return deliver(self.comm, self._owners, np.concatenate(per_facet).repeat(self._per_facet))[0][
            self._order
        ]

    def slots(self, components: np.ndarray) -> np.ndarray:
        """The unknowns that some prescribed Cartesian components became."""
        table = np.arange(self.space.size)
        table[self.dofs] = np.take_along_axis(self.dofs, self.frames.slots, axis=1)
        return table[components]

    def side_keys(self) -> np.ndarray:
        """A number for each side that is the same on any number of ranks."""
        number = np.arange(len(self.side_node)) - np.searchsorted(self.side_node, self.side_node)
        return self.vectors.node_keys[self.nodes[self.side_node]] * 16 + number

    def _turning(self, whole: fem.FunctionSpace, matrices: np.ndarray) -> PETSc.Mat:
        """The identity, but for one of these matrices at each node."""
        nodes = whole.dofmap.index_map
        block = whole.dofmap.index_map_bs
        others = np.setdiff1d(np.arange(nodes.size_local * block), self.dofs)
        rows = np.r_[others, self.dofs.repeat(self.dim)]
        columns = np.r_[others, np.tile(self.dofs, self.dim).ravel()] + nodes.local_range[0] * block
        values = np.r_[np.ones(len(others)), matrices.ravel()]
        matrix = sp.csr_array(
            (values, (rows, columns)), (nodes.size_local * block, nodes.size_global * block)
        )
        if block > 1:  # with whole blocks stored, so that products keep them
            matrix = matrix.tobsr((block, block)).tocsr()
        return from_rows(self.comm, matrix, block=block)
