"""The strain of a solid's displacement: as it is, or with its change of volume projected.

A nearly incompressible solid must keep tr ε ≈ 0. If that is asked at every point, too few displacements of
the mesh are left, and the solid *locks*. The cure is to ask it only of θ, the L² projection of tr ε onto the
linear polynomials of each cell, and to put

    ε̄ = ε + (θ - tr ε) I / d

in the place of ε, for u and for the test function (the B-bar method). For Hooke's law that is the mixed
method with a discontinuous linear pressure: Q2-P1 on quadrilaterals and hexahedra, and with bubbles that of
Crouzeix and Raviart on simplices. The pressure is eliminated, so the matrix stays positive definite.
"""

from typing import Any

import basix
import basix.ufl
import numpy as np
import scipy.sparse as sp
import ufl
from dolfinx import fem

from hvi_dolfinx.fem.compiling import compiled_expression
from hvi_dolfinx.fem.parts import cell_dofs, owned_size
from hvi_dolfinx.fem.rings import full_gradient
from hvi_dolfinx.fem.sharing import kept_with, new_function
from hvi_dolfinx.fem.space import Space, global_dofs, piecewise_constants
from hvi_dolfinx.meshing import Mesh
from hvi_dolfinx.parallel import anywhere
from hvi_dolfinx.solver.algebra import from_rows


class Strains:
    """ε(u), the symmetric gradient. On a body of revolution it is 3 × 3, with the hoop strain last.

    The methods are collective.

    Args:
        mesh: The mesh.
        V: The space of the displacement.

    Attributes:
        u: The Function in which the forms see the state.
    """

    def __init__(self, mesh: Mesh, V: fem.FunctionSpace) -> None:
        self.mesh = mesh
        self.V = V
        self.u = new_function(V)

    def of(self, w: Any) -> Any:
        """The strain of `u`, or of a test or a trial function of its space."""
        return ufl.sym(full_gradient(self.mesh.dolfinx, w, ufl.grad(w)))

    def of_known(self, displacement: fem.Function) -> Any:
        """The strain of a Function of V, or of its broken space. After a change to it, call `refresh`."""
        return Strains.of(self, displacement)

    def refresh(self) -> None:
        """Bring the strains of the known displacements up to date."""

    def space_of_forms(self, unknowns: Space) -> Space:
        """From some unknowns of V, the space that assembles the forms in `u` on them."""
        return unknowns


class ProjectedStrains(Strains):
    """ε̄(u). The forms see the pair of u and θ's coefficients, which a sparse matrix makes of the unknowns.

    In each cell θ = c₀ + c · (x - centre). It is linear in x itself, and not on the reference cell, which
    would lose an order on distorted quadrilaterals.

    Args:
        mesh, V: As for `Strains`.
        degree: That of a quadrature rule that is exact for tr ε times x.
    """

    def __init__(self, mesh: Mesh, V: fem.FunctionSpace, degree: int) -> None:
        super().__init__(mesh, V)
        domain = mesh.dolfinx
        self._linears = piecewise_constants(V, (1 + mesh.dim,))
        element = basix.ufl.mixed_element([V.ufl_element(), self._linears.ufl_element()])
        self.u = new_function(kept_with(mesh, element, lambda: fem.functionspace(domain, element)))
        self._cells = np.arange(mesh._owned(mesh.dim), dtype=np.int32)
        self._points, weights = basix.make_quadrature(domain.basix_cell(), degree)
        self._centres = new_function(piecewise_constants(V, (mesh.dim,)))
        self._projector = self._make_projector(weights)
        self._known: list[_KnownDilatation] = []

    def of(self, w: Any) -> Any:
        """See `Strains.of`."""
        displacement, coefficients = ufl.split(w)
        return self._with_dilatation(super().of(displacement), coefficients)

    def of_known(self, displacement: fem.Function) -> Any:
        """See `Strains.of_known`."""
        strain = super().of(displacement)
        known = _KnownDilatation(displacement, self._compiled(ufl.tr(strain)), new_function(self._linears))
        self._known.append(known)
        return self._with_dilatation(strain, known.coefficients)

    def refresh(self) -> None:
        """Project the dilatation of each known displacement that has changed."""
        for known in self._known:
            values = known.displacement.x.array
            if anywhere(self.mesh.comm, not np.array_equal(values, known.seen)):
                projected = self._projector @ self._sampled(known.at_points, 1)
                self._assign(known.coefficients, projected[:, :, 0])
                known.seen = values.copy()

    def space_of_forms(self, unknowns: Space) -> Space:
        """See `Strains.space_of_forms`."""
        embedding = from_rows(unknowns.comm, self._embedding(), unknowns.owned)
        embedding.setBlockSizes(1, unknowns.block)
        if unknowns.embedding is not None:
            embedding = embedding.matMult(unknowns.embedding)
        return Space(self.u.function_space, embedding)

    def _with_dilatation(self, strain: Any, coefficients: Any) -> Any:
        """The strain, with its trace replaced by the linear polynomial of these coefficients."""
        arm = ufl.SpatialCoordinate(self.mesh.dolfinx) - self._centres
        dilatation = coefficients[0] + sum(coefficients[1 + i] * arm[i] for i in range(self.mesh.dim))
        size = strain.ufl_shape[0]
        return strain + (dilatation - ufl.tr(strain)) / size * ufl.Identity(size)

    def _make_projector(self, reference_weights: np.ndarray) -> np.ndarray:
        """Set the centres, and return each cell's matrix from values at the points to coefficients."""
        domain = self.mesh.dolfinx
        formula = ufl.as_vector([abs(ufl.JacobianDeterminant(domain)), *ufl.SpatialCoordinate(domain)])
        geometry = self._sampled(self._compiled(formula), 1 + self.mesh.dim)
        points = geometry[:, :, 1:]
        weights = reference_weights * geometry[:, :, 0]
        if self.mesh.axisymmetric:
            weights *= points[:, :, 0]
        weights /= weights.sum(axis=1, keepdims=True)
        centres = np.einsum("cq,cqd->cd", weights, points)
        self._assign(self._centres, centres)
        # About the centre, the constant is orthogonal to the coordinates.
        arms = points - centres[:, None]
        weighted_arms = (weights[:, :, None] * arms).transpose(0, 2, 1)
        slopes = np.linalg.solve(weighted_arms @ arms, weighted_arms)
        return np.concatenate([weights[:, None], slopes], axis=1)

    def _embedding(self) -> sp.csr_array:
        """The owned rows of the map from V to the pairs, with global column numbers."""
        V = self.V
        pairs = self.u.function_space
        nodes, components = np.divmod(cell_dofs(V), self.mesh.dim)
        columns = global_dofs(V)[nodes] * self.mesh.dim + components
        width = columns.shape[1]
        shape = (owned_size(pairs), V.dofmap.index_map.size_global * self.mesh.dim)

        rows, first = np.unique(pairs.dofmap.list[:, :width], return_index=True)
        owned = rows < shape[0]
        copied = sp.coo_array((np.ones(owned.sum()), (rows[owned], columns.ravel()[first[owned]])), shape)

        traces = self._compiled(ufl.tr(super().of(ufl.TestFunction(V))))
        entries = self._projector @ self._sampled(traces, width)
        places = np.broadcast_arrays(pairs.dofmap.list[self._cells, width:, None], columns[self._cells, None])
        projected = sp.coo_array((entries.ravel(), tuple(each.ravel() for each in places)), shape)
        return sp.csr_array(copied + projected)

    def _compiled(self, formula: Any) -> fem.Expression:
        return compiled_expression(self.mesh.comm, formula, self._points)

    def _sampled(self, formula: fem.Expression, size: int) -> np.ndarray:
        """The `size` values of a formula, by owned cell and quadrature point. Not collective."""
        shape = (len(self._cells), len(self._points), size)
        if not len(self._cells):
            return np.empty(shape)
        return formula.eval(self.mesh.dolfinx, self._cells).reshape(shape)

    def _assign(self, function: fem.Function, rows: np.ndarray) -> None:
        """Give a piecewise constant vector a row of values in each owned cell."""
        function.x.array[cell_dofs(function.function_space)[self._cells]] = rows
        function.x.scatter_forward()


class _KnownDilatation:
    """The `coefficients` of θ for a displacement, as it was `seen`. `at_points` evaluates its tr ε."""

    def __init__(
        self, displacement: fem.Function, at_points: fem.Expression, coefficients: fem.Function
    ) -> None:
        self.displacement = displacement
        self.at_points = at_points
        self.coefficients = coefficients
        self.seen = np.empty(0)
