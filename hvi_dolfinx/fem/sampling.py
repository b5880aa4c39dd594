"""Evaluating functions at points that may lie on any rank."""

import numpy as np
import scipy.sparse as sp
from dolfinx import fem

from hvi_dolfinx.errors import InputError
from hvi_dolfinx.fem.data import position
from hvi_dolfinx.fem.parts import components_of
from hvi_dolfinx.fem.space import global_dofs
from hvi_dolfinx.meshing.locate import locate
from hvi_dolfinx.parallel import lasting, total
from hvi_dolfinx.solver.algebra import deliver

# In cell widths: a point on a curved boundary may lie this far outside the mesh.
_NEAR = 0.1


def _weights(
    V: fem.FunctionSpace, cells: np.ndarray, reference: np.ndarray, gradients: bool = False
) -> np.ndarray:
    """For each point, a row of the basis functions' values, and then one for each derivative."""
    element, geometry = V.element.basix_element, V.mesh.geometry
    if not len(cells):
        return np.empty((0, 1 + gradients * geometry.dim, element.dim))
    table = element.tabulate(int(gradients), reference)[..., 0].transpose(1, 0, 2)
    if gradients:
        shape = V.mesh.ufl_domain().ufl_coordinate_element().basix_element.tabulate(1, reference)[1:, :, :, 0]
        jacobian = np.einsum("rpn,pnd->prd", shape, geometry.x[geometry.dofmaps[0][cells], : geometry.dim])
        table[:, 1:] = np.linalg.solve(jacobian, table[:, 1:])
    return table


class Probes:
    """Points that every rank knows. Collective."""

    def __init__(self, V: fem.FunctionSpace, points: np.ndarray, exact: bool = False) -> None:
        """`exact` says that the mesh has the domain's very shape, so that no point may lie outside it."""
        self.comm = lasting(V.mesh.comm)
        cells, reference, outside = locate(V.mesh, points)
        every = np.array(self.comm.allgather(outside))
        if len(lost := np.flatnonzero(every.min(axis=0) > (1e-8 if exact else _NEAR))):
            raise InputError(f"the point {position(points[lost[0]], 3)} is outside the mesh")
        self.count, self.mine = len(points), np.flatnonzero(every.argmin(axis=0) == self.comm.rank)
        self._parts = []  # for each component, its degrees of freedom in each point's cell and their weights
        for each in components_of(V):
            if not each.lagrange:
                raise InputError("only Lagrange elements can be probed: interpolate u, or use its eval")
            weights = _weights(each.V, cells[self.mine], reference[self.mine])[:, 0]
            self._parts.append((each.dofs[each.V.dofmap.list[cells[self.mine]]], weights))

    def __call__(self, u: fem.Function) -> np.ndarray:
        """A row of components for each point, on every rank."""
        result = np.zeros((self.count, len(self._parts)))
        for k, (dofs, weights) in enumerate(self._parts):
            result[self.mine, k] = (weights * u.x.array[dofs]).sum(axis=1)
        return total(self.comm, result)


def interpolation_rows(V: fem.FunctionSpace, points: np.ndarray, gradients: bool = False) -> sp.csr_array:
    """The rows that evaluate V at this rank's own `points`, with global columns. Collective.

    With `gradients`, the derivatives follow each point's value.
    Each point is offered to the ranks whose box holds it, and the best cell wins.
    """
    mesh, comm = V.mesh, lasting(V.mesh.comm)
    x = mesh.geometry.x
    cell = np.ptp(x[mesh.geometry.dofmaps[0]], axis=1).max(initial=0)
    boxes = comm.allgather((x.min(axis=0, initial=np.inf) - cell, x.max(axis=0, initial=-np.inf) + cell))
    inside = [np.flatnonzero(((low <= points) & (points <= high)).all(axis=1)) for low, high in boxes]
    ranks, which = np.repeat(np.arange(comm.size), list(map(len, inside))), np.concatenate(inside)
    senders, which, asked = deliver(comm, ranks, np.full(len(which), comm.rank), which, points[which])
    cells, reference, outside = locate(mesh, asked, reach=1.0)
    found = np.isfinite(outside)
    answers = (
        outside[found],
        global_dofs(V)[V.dofmap.list[cells[found]]],
        _weights(V, cells[found], reference[found], gradients),
    )
    which, outside, columns, weights = deliver(comm, senders[found], which[found], *answers)
    order = np.lexsort((outside, which))
    best = order[np.unique(which[order], return_index=True)[1]]
    if comm.allreduce(len(points) - len(best)):
        raise InputError("the two meshes do not cover the same domain")
    weights, per_point = weights[best], weights.shape[1]
    weights[:, 0] *= np.abs(weights[:, 0]) > 1e-13
    count = len(points) * per_point
    entries = (
        weights.ravel(),
        columns[best].repeat(per_point, axis=0).ravel(),
        np.arange(count + 1) * columns.shape[1],
    )
    rows = sp.csr_array(entries, (count, V.dofmap.index_map.size_global))
    rows.eliminate_zeros()
    return sp.kron(rows, sp.eye_array(V.dofmap.index_map_bs), "csr") if V.dofmap.index_map_bs > 1 else rows
