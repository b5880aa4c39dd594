"""The p-Laplacian: its exact residual, and a Jacobian that does not vanish where u is flat."""

from collections.abc import Callable
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from hvi_dolfinx.models.assembly import Assembled, Residual
from hvi_dolfinx.models.space import Space
from hvi_dolfinx.parallel import largest
from hvi_dolfinx.solver.operators import stiffness_of

# The Jacobian's diffusivity is at least this share of the largest one.
_FLOOR = 1e-11


def p_laplacian(
    space: Space,
    u: fem.Function,
    exponent: float,
    conductivity: Any,
    dx: ufl.Measure,
    laplacian: ufl.Form,
    lower_order: ufl.Form,
    prepare: Callable[[float], None],
    loads: Callable[[float], np.ndarray],
) -> Residual:
    """`laplacian` is the bilinear form for p = 2, and `lower_order` that of the reaction and the velocity."""
    mesh, (w, v) = space.V.mesh, (ufl.TrialFunction(space.V), ufl.TestFunction(space.V))
    p, floor = fem.Constant(mesh, exponent), fem.Constant(mesh, 1.0)
    square = ufl.inner(ufl.grad(u), ufl.grad(u))
    diffusivity, flux = square ** ((p - 2) / 2), conductivity * ufl.grad(u)
    residual = diffusivity * ufl.inner(flux, ufl.grad(v)) * dx
    along = ufl.inner(ufl.grad(u), ufl.grad(w)) / ufl.max_value(square, 1e-300)
    jacobian = (
        ufl.inner(
            (diffusivity + floor) * conductivity * ufl.grad(w) + (p - 2) * diffusivity * along * flux,
            ufl.grad(v),
        )
        * dx
    )
    if not lower_order.empty():
        residual, jacobian = residual + ufl.action(lower_order, u), jacobian + lower_order
    linear = Assembled(space, laplacian)
    others = None if lower_order.empty() else Assembled(space, lower_order)
    sampled = fem.Expression(diffusivity, space.V.element.interpolation_points)
    cells = np.arange(mesh.topology.index_map(mesh.topology.dim).size_local, dtype=np.int32)

    now = 0.0

    def set_time(t: float) -> None:
        nonlocal now
        now = t
        prepare(t)

    def steepest() -> float:
        return largest(space.comm, sampled.eval(mesh, cells) if len(cells) else [])

    def flat() -> float:
        """A diffusivity for a flat state: the one at which the load would be in balance."""
        extent = max(
            largest(space.comm, axis, -np.inf) + largest(space.comm, -axis, -np.inf)
            for axis in mesh.geometry.x.T
        )
        load = np.abs(loads(now)) / stiffness_of(space.comm, linear())
        slope = (
            largest(space.comm, load)
            * space.V.dofmap.index_map.size_global ** (2 / mesh.topology.dim)
            / extent
        )
        return (slope or 1.0) ** ((exponent - 2) / (exponent - 1))

    def tangent() -> None:
        floor.value = _FLOOR * steepest() or flat()

    def scale() -> np.ndarray:
        own = (steepest() or flat()) * stiffness_of(space.comm, linear())
        return own if others is None else own + stiffness_of(space.comm, others())

    return Residual(
        space, residual, u, prepare=set_time, loads=loads, jacobian=jacobian, tangent=tangent, scale=scale
    )
