"""Nodal quadrature, ∫ g(u) v ≈ Σᵢ wᵢ g(uᵢ) vᵢ with wᵢ = ∫ φᵢ, under which a law acts on each node alone."""

from typing import Any

import basix
import numpy as np
import ufl
from dolfinx import fem

from hvi_dolfinx.errors import InputError
from hvi_dolfinx.fem.bernstein import Basis
from hvi_dolfinx.fem.space import Space
from hvi_dolfinx.meshing.revolution import is_axisymmetric

_POSITIVE = 1e-12  # a weight on the reference cell below this is zero but for rounding
_AXIS_SHARE = 1e-8  # of ∫ φᵢ², as the weight of a node that would have none


def _reference_rule(V: fem.FunctionSpace, on_facets: bool) -> tuple[basix.CellType, np.ndarray, np.ndarray]:
    """The reference cell or facet, V's nodes on it, and the integrals of their basis functions."""
    cell = V.mesh.basix_cell()
    if on_facets:
        cell = basix.cell.subentity_types(cell)[-2][0]
    if cell == basix.CellType.point:
        return cell, np.zeros((1, 0)), np.ones(1)
    degree = V.ufl_element().embedded_superdegree
    element = basix.create_element(basix.ElementFamily.P, cell, degree, basix.LagrangeVariant.gll_warped)
    points, weights = basix.make_quadrature(cell, degree)
    return cell, element.points, weights @ element.tabulate(0, points)[0, :, :, 0]


def needs_bernstein(V: fem.FunctionSpace, on_facets: bool) -> bool:
    """Whether V is quadratic and has nodes of no positive weight, as on triangles and tetrahedra."""
    weights = _reference_rule(V, on_facets)[2]
    return V.ufl_element().embedded_superdegree == 2 and bool(weights.min() < _POSITIVE)


def nodal_weights(
    V: fem.FunctionSpace, over: ufl.Measure, for_law: bool = True, bernstein: bool = False
) -> np.ndarray:
    """The weights of the owned nodes of a scalar space; zero away from the measure. Collective.

    Args:
        V: A Lagrange space.
        over: Some cells or facets.
        for_law: Refuse nodes of no positive weight. Bounds hold whatever the weights, which then only scale
            their multipliers: each node gets an equal share.
        bernstein: The unknowns are Bernstein coefficients, whose basis functions all have the same integral.
    """
    cell, points, weights = _reference_rule(V, over.integral_type() != "cell")
    if bernstein or (weights.min() < _POSITIVE and not for_law):
        weights = np.full(len(weights), weights.mean())
    if weights.min() < _POSITIVE:
        raise InputError(
            f"at degree {V.ufl_element().embedded_superdegree} some nodes of a {cell.name} have no positive "
            "quadrature weight, so a law cannot be held there: use another degree, or quadrilaterals or "
            "hexahedra"
        )
    rule: dict[str, Any] = {}
    if cell != basix.CellType.point:
        rule = {"quadrature_rule": "custom", "quadrature_points": points, "quadrature_weights": weights}
    space = Space(V)
    if is_axisymmetric(V.mesh):
        return _ring_weights(space, over, rule, bernstein)
    return space.vector(space.compiled(ufl.TestFunction(V) * over(metadata=rule)))


def _ring_weights(space: Space, over: ufl.Measure, rule: dict[str, Any], bernstein: bool) -> np.ndarray:
    """The weights on a body of revolution, where a `rule` with its points at the nodes gives the axis none.

    Linear and Bernstein functions are positive, and so are their exact integrals. For the others, even the
    exact integral vanishes on the axis. Those nodes get a trace of a weight, so that their bounds still hold.
    """
    V = space.V
    degree = V.ufl_element().embedded_superdegree
    v = ufl.TestFunction(V)
    exact = over(metadata={"quadrature_degree": 2 * degree + 2})
    weights = space.vector(space.compiled(v * (exact if bernstein or degree == 1 else over(metadata=rule))))
    if degree == 1:
        return weights
    if bernstein:
        weights = Basis(space, [()], np.zeros(space.owned, bool)).space.dual(weights)
    squares = space.matrix(space.compiled(ufl.TrialFunction(V) * v * exact)).getDiagonal().array
    return np.maximum(weights, _AXIS_SHARE * squares)
