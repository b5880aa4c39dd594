"""The geometry of boundary facets, on arrays."""

from functools import cached_property

import basix
import numpy as np
from dolfinx import fem

from hvi_dolfinx.errors import InputError
from hvi_dolfinx.meshing import Mesh
from hvi_dolfinx.meshing.revolution import is_axisymmetric, on_axis
from hvi_dolfinx.parallel import anywhere


def wants_bernstein(V: fem.FunctionSpace) -> bool:
    """Whether V is quadratic, and some nodes on its facets would have no weight.

    Those are the vertices of triangles, and the nodes on the axis of a body of revolution.
    """
    has_triangles = V.mesh.basix_cell() == basix.CellType.tetrahedron
    return V.ufl_element().embedded_subdegree == 2 and (has_triangles or is_axisymmetric(V.mesh))


class Facets:
    """Some owned facets of a mesh, seen by a Lagrange space.

    Args:
        mesh: That of V.
        V: The space.
        facets: Their local numbers.
        bernstein: The unknowns are Bernstein coefficients, whose basis functions all have the same integral.

    Attributes:
        dofs, points, weights, normals: A row per facet and a column per node on it: the local node, its
            position, its weight in nodal quadrature, and the facet's outward unit normal there.
        keys: A number for each facet that is the same on any number of ranks.
    """

    def __init__(self, mesh: Mesh, V: fem.FunctionSpace, facets: np.ndarray, bernstein: bool = False) -> None:
        self.mesh = mesh
        cell = mesh.dolfinx.basix_cell()
        element = V.element.basix_element
        self._cells, self._local = mesh._attached(facets).T
        self._vertices = basix.geometry(cell)[np.array(basix.topology(cell)[mesh.dim - 1])]
        closure = np.array(element.entity_closure_dofs[mesh.dim - 1])
        self.dofs = np.take_along_axis(V.dofmap.list[self._cells], closure[self._local], axis=1)
        original = np.asarray(mesh.dolfinx.topology.original_cell_index, np.int64)
        self.keys = original[self._cells] * len(self._vertices) + self._local
        self.points, areas, self.normals = self._mapped(element.points[closure])
        # A node's weight is the mean of its basis function over the facet, times the area.
        shares, weights = self._rule(2 * element.degree)
        means = weights @ element.tabulate(0, shares @ self._vertices[0])[0][:, closure[0], 0] / weights.sum()
        if bernstein or element.degree == 1:
            self.weights = areas / len(means)
        elif means.min() > 1e-12:
            self.weights = areas * means
        else:
            raise InputError(
                f"at degree {element.degree} some nodes of a triangle have no positive quadrature weight, so "
                "nothing can act on a normal or a slip there: use another degree, or hexahedra"
            )
        if mesh.axisymmetric:
            self.weights = self._ring_weights(element.embedded_subdegree, bernstein)

    def _ring_weights(self, degree: int, bernstein: bool) -> np.ndarray:
        """The weights of the rings that the nodes of an edge stand for: ∫ φ 2πx. Collective."""
        if degree > 1 and not bernstein:
            if anywhere(self.mesh.comm, on_axis(self.mesh.dolfinx, self.points.reshape(-1, 2)).any()):
                raise InputError(
                    f"at degree {degree} a node on the axis has no quadrature weight, so nothing can act on "
                    "a normal or a slip there: use degree 1 or 2"
                )
            return self.weights * 2 * np.pi * self.points[..., 0]
        shares, weights = self._rule(6)
        points, lengths, _ = self._mapped(shares @ self._vertices)
        functions = np.column_stack([shares**2, 2 * shares.prod(axis=1)]) if bernstein else shares
        return (2 * np.pi * points[..., 0] * lengths * weights) @ functions

    def _rule(self, degree: int) -> tuple[np.ndarray, np.ndarray]:
        """Gauss's on a facet: the vertices' shares in each point, and the weights."""
        kind = basix.cell.subentity_types(self.mesh.dolfinx.basix_cell())[-2][0]
        reference, weights = basix.make_quadrature(kind, degree)
        linear = basix.create_element(basix.ElementFamily.P, kind, 1)
        return linear.tabulate(0, reference)[0, :, :, 0], weights

    def _mapped(self, reference: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Position, area element and normal at some points on each facet of the reference cell."""
        dim = self.mesh.dim
        geometry = self.mesh.dolfinx.geometry
        cell = self.mesh.dolfinx.basix_cell()
        element = self.mesh.dolfinx.ufl_domain().ufl_coordinate_element().basix_element
        tables = np.array([element.tabulate(1, points)[..., 0] for points in reference])
        nodes = geometry.x[geometry.dofmaps[0][self._cells], :dim]
        points = np.einsum("fqn,fnd->fqd", tables[self._local, 0], nodes)
        jacobian = np.einsum("frqn,fnd->fqrd", tables[self._local, 1:], nodes - nodes[:, :1])
        spans = basix.cell.facet_jacobians(cell)
        scales = np.sqrt(np.linalg.det(spans.transpose(0, 2, 1) @ spans))
        sizes = scales * basix.cell.facet_reference_volumes(cell)
        outward = (basix.cell.facet_outward_normals(cell) * sizes[:, None])[self._local]
        # Nanson's formula: n da = |det J| J⁻ᵀ N dA.
        mapped = np.linalg.solve(jacobian, outward[:, None, :, None])[..., 0]
        scaled = mapped * np.abs(np.linalg.det(jacobian))[..., None]
        areas = np.linalg.norm(scaled, axis=2)
        return points, areas, scaled / areas[..., None]

    @cached_property
    def gauss(self) -> tuple[np.ndarray, ...]:
        """A rule for facet means: the vertices' shares in its points, the points, weights and normals."""
        shares, weights = self._rule(4)
        points, areas, normals = self._mapped(shares @ self._vertices)
        if self.mesh.axisymmetric:
            areas = areas * points[..., 0]
        return shares, points, areas * weights / (areas @ weights)[:, None], normals


def remoteness(corners: np.ndarray, points: np.ndarray) -> np.ndarray:
    """How far each point is from its facet, given by its `corners`, in widths of that facet."""
    dim = corners.shape[-1]
    edges = corners[..., 1:dim, :] - corners[..., :1, :]
    size = np.linalg.norm(edges, axis=-1).max(axis=-1)
    edges = edges / size[..., None, None]
    arm = (points - corners[..., 0, :]) / size[..., None]
    at = np.linalg.solve(edges @ np.swapaxes(edges, -1, -2), edges @ arm[..., None])[..., 0]
    beyond = (at.max(axis=-1) if corners.shape[-2] == 4 else at.sum(axis=-1)) - 1
    off = np.linalg.norm(arm - (at[..., None] * edges).sum(axis=-2), axis=-1)
    return off + np.maximum(np.maximum(-at.min(axis=-1), beyond), 0)
