"""The geometry of boundary facets, on arrays."""

from functools import cached_property

import basix
import numpy as np
from dolfinx import fem

from hvi_dolfinx.meshing import Mesh


class Facets:
    """Some owned facets of a mesh, seen by a space of degree 1.

    Attributes:
        dofs, points, weights, normals: A row per facet and a column per vertex: the local node, its position,
            its weight in nodal quadrature, and the facet's outward unit normal there.
        keys: A number for each facet that is the same on any number of ranks.
    """

    def __init__(self, mesh: Mesh, V: fem.FunctionSpace, facets: np.ndarray) -> None:
        self.mesh, cell = mesh, mesh.dolfinx.basix_cell()
        self._cells, self._local = mesh._attached(facets).T
        self._vertices = np.array(basix.topology(cell)[mesh.dim - 1])
        self.dofs = np.take_along_axis(V.dofmap.list[self._cells], self._vertices[self._local], axis=1)
        original = np.asarray(mesh.dolfinx.topology.original_cell_index, np.int64)
        self.keys = original[self._cells] * len(self._vertices) + self._local
        count = self._vertices.shape[1]
        self.points, areas, self.normals = self._mapped(np.eye(count))
        self.weights = areas / count

    def _mapped(self, shares: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Position, area element and normal at the points that are these averages of a facet's vertices."""
        dim, geometry, cell = self.mesh.dim, self.mesh.dolfinx.geometry, self.mesh.dolfinx.basix_cell()
        element = self.mesh.dolfinx.ufl_domain().ufl_coordinate_element().basix_element
        tables = np.array(
            [
                element.tabulate(1, shares @ corners)[..., 0]
                for corners in basix.geometry(cell)[self._vertices]
            ]
        )
        nodes = geometry.x[geometry.dofmaps[0][self._cells], :dim]
        points = np.einsum("fqn,fnd->fqd", tables[self._local, 0], nodes)
        jacobian = np.einsum("frqn,fnd->fqrd", tables[self._local, 1:], nodes - nodes[:, :1])
        spans = basix.cell.facet_jacobians(cell)
        sizes = np.sqrt(np.linalg.det(spans.transpose(0, 2, 1) @ spans)) * basix.cell.facet_reference_volumes(
            cell
        )
        outward = (basix.cell.facet_outward_normals(cell) * sizes[:, None])[self._local]
        # Nanson's formula.
        scaled = (
            np.linalg.solve(jacobian, outward[:, None, :, None])[..., 0]
            * np.abs(np.linalg.det(jacobian))[..., None]
        )
        areas = np.linalg.norm(scaled, axis=2)
        return points, areas, scaled / areas[..., None]

    @cached_property
    def gauss(self) -> tuple[np.ndarray, ...]:
        """A rule for facet means: the vertices' shares in its points, the points, weights and normals."""
        kind = basix.cell.subentity_types(self.mesh.dolfinx.basix_cell())[-2][0]
        reference, weights = basix.make_quadrature(kind, 4)
        shares = basix.create_element(basix.ElementFamily.P, kind, 1).tabulate(0, reference)[0, :, :, 0]
        points, areas, normals = self._mapped(shares)
        return shares, points, areas * weights / (areas @ weights)[:, None], normals


def remoteness(corners: np.ndarray, points: np.ndarray) -> np.ndarray:
    """How far each point is from its facet, given by its `corners`, in widths of that facet."""
    dim = corners.shape[-1]
    edges = corners[..., 1:dim, :] - corners[..., :1, :]
    size = np.linalg.norm(edges, axis=-1).max(axis=-1)
    edges, arm = edges / size[..., None, None], (points - corners[..., 0, :]) / size[..., None]
    at = np.linalg.solve(edges @ np.swapaxes(edges, -1, -2), edges @ arm[..., None])[..., 0]
    beyond = (at.max(axis=-1) if corners.shape[-2] == 4 else at.sum(axis=-1)) - 1
    off = np.linalg.norm(arm - (at[..., None] * edges).sum(axis=-2), axis=-1)
    return off + np.maximum(np.maximum(-at.min(axis=-1), beyond), 0)
