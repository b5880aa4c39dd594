"""The p-Laplacian: its exact residual, and a linearisation that does not fail where u is flat.

With a(g) = |g|^(p-2) g, the tangent a'(∇u) vanishes with ∇u, and Newton's step then overshoots without limit.
Its prediction of the flux, σ = a(∇u) + D ∇(step), is in balance with the load all the same. So the next D is
the chord of a from ∇u to a⁻¹(σ), which becomes the tangent as the two meet: a primal-dual Newton method.
"""

from collections.abc import Callable
from typing import Any

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from hvi_dolfinx.fem.assembly import Assembled, FormOperator, Residual
from hvi_dolfinx.fem.space import Space
from hvi_dolfinx.parallel import largest
from hvi_dolfinx.solver import Operator
from hvi_dolfinx.solver.algebra import differ

_FLAT = 1e-8  # of the steepest slope: a lesser one is within the error that is allowed in u
_TINY = 1e-300


class PLaplacian(Residual):
    """-div(κ |∇u|^(p-2) ∇u) plus the lower-order terms, less the loads. Collective.

    Args:
        degree: Of the quadrature.
        laplacian: The bilinear form for p = 2.
        lower_order: That of the reaction and the velocity.
    """

    def __init__(
        self,
        space: Space,
        u: fem.Function,
        exponent: float,
        conductivity: Any,
        degree: int,
        laplacian: ufl.Form,
        lower_order: ufl.Form,
        prepare: Callable[[float], None],
        loads: Callable[[float], np.ndarray],
    ) -> None:
        mesh = space.V.mesh
        element = basix.ufl.quadrature_element(mesh.basix_cell(), (mesh.geometry.dim,), degree=degree)
        self.exponent = exponent
        self.target = fem.Function(fem.functionspace(mesh, element))  # a⁻¹(σ)
        self.step = fem.Function(space.V)
        self.floor = fem.Constant(mesh, 1.0)  # the least diffusivity in D
        p = fem.Constant(mesh, exponent)
        w = ufl.TrialFunction(space.V)
        v = ufl.TestFunction(space.V)
        dx = ufl.dx(mesh, degree=degree)
        flux = ufl.inner(ufl.grad(u), ufl.grad(u)) ** ((p - 2) / 2) * ufl.grad(u)
        chord = _chord(ufl.grad(u), self.target, p, self.floor)
        residual = ufl.inner(conductivity * flux, ufl.grad(v)) * dx
        jacobian = ufl.inner(conductivity * chord(ufl.grad(w)), ufl.grad(v)) * dx
        if not lower_order.empty():
            residual += ufl.action(lower_order, u)
            jacobian += lower_order
        super().__init__(space, residual, u, prepare=prepare, loads=loads, jacobian=jacobian)
        self.linearisation = jacobian
        self.laplacian = Assembled(space, laplacian)
        self.lower_order = None if lower_order.empty() else Assembled(space, lower_order)
        points = self.target.function_space.element.interpolation_points
        self._gradient = fem.Expression(ufl.grad(u), points)
        self._flux_change = fem.Expression(chord(ufl.grad(self.step)), points)
        self._sampled = fem.Function(self.target.function_space)

    def at(self, t: float) -> Operator:
        self.prepare(t)
        return _PLaplaceOperator(self, t, self.loads(t))

    def _at_points(self, formula: fem.Expression) -> np.ndarray:
        self._sampled.interpolate(formula)
        return self._sampled.x.array.reshape(-1, self.target.ufl_shape[0]).copy()

    def gradients(self) -> np.ndarray:
        """∇u, a row for each quadrature point."""
        return self._at_points(self._gradient)

    def flux_changes(self) -> np.ndarray:
        """D ∇(step), likewise."""
        return self._at_points(self._flux_change)


def _chord(gradient: Any, target: Any, p: Any, floor: Any) -> Callable[[Any], Any]:
    """D: the diffusivity of the longer gradient, and along that the slope of a's chord between the two."""
    longer = ufl.conditional(ufl.inner(gradient, gradient) >= ufl.inner(target, target), gradient, target)
    square = ufl.max_value(ufl.inner(longer, longer), _TINY)
    ratio = ufl.inner(gradient, target) / square
    slope = (1 - ufl.sign(ratio) * abs(ratio) ** (p - 1)) / ufl.max_value(1 - ratio, 1e-7)
    slope = ufl.conditional(ratio > 1 - 1e-7, p - 1, slope)
    diffusivity = square ** ((p - 2) / 2)
    return lambda g: (
        ufl.max_value(diffusivity, floor) * g
        + (slope - 1) * diffusivity * ufl.inner(longer, g) / square * longer
    )


class _PLaplaceOperator(FormOperator):
    source: PLaplacian

    def __init__(self, source: PLaplacian, t: float, load: np.ndarray) -> None:
        super().__init__(source, t, load)
        self._target: np.ndarray | None = None
        self._doubt = 0.0  # the diffusivity that goes with the last step's change of the flux
        self._damped = True  # whether the last matrix had that as a floor
        self._steepest: tuple[np.ndarray, float] | None = None

    def _diffusivity(self, x: np.ndarray) -> float:
        """The largest; for a flat state, the one at which the load would be in balance."""
        if self._steepest is None or differ(self.fields.comm, x, self._steepest[0]):
            self.move(x)
            slope = largest(self.fields.comm, np.linalg.norm(self.source.gradients(), axis=1))
            self._steepest = x.copy(), float(np.float64(slope) ** (self.source.exponent - 2))
        return self._steepest[1] or self._balancing()

    def _balancing(self) -> float:
        source = self.source
        comm = self.fields.comm
        mesh = source.space.V.mesh
        extent = max(
            largest(comm, axis, -np.inf) + largest(comm, -axis, -np.inf) for axis in mesh.geometry.x.T
        )
        cells_across = source.space.V.dofmap.index_map.size_global ** (1 / mesh.topology.dim)
        flux = (
            largest(comm, np.abs(self.load) / self.fields.stiffness(source.laplacian()))
            * cells_across**2
            / extent
        )
        return (flux or 1.0) ** ((source.exponent - 2) / (source.exponent - 1))

    def linearise(self, x: np.ndarray) -> None:
        source = self.source
        top = self._diffusivity(x)
        self.move(x)
        source.target.x.array[:] = (source.gradients() if self._target is None else self._target).ravel()
        floor = max(_FLAT ** (source.exponent - 2), 1e-100) * top
        if self._damped:
            # Without this a front would enter a flat zone by one cell a step.
            flat = self._steepest is not None and not self._steepest[1]
            floor = max(floor, 1e-11 * top, top if flat else min(self._doubt, top) / 10)
        source.floor.value = floor

    def _matrix(self, x: np.ndarray, damped: bool) -> PETSc.Mat:
        if damped != self._damped:
            self._damped = damped
            self.forget()
        return super().jacobian(x)

    def jacobian(self, x: np.ndarray) -> PETSc.Mat:
        return self._matrix(x, damped=True)

    def derivative(self, x: np.ndarray) -> PETSc.Mat:
        return self._matrix(x, damped=False)

    def note_step(self, x: np.ndarray, step: np.ndarray) -> None:
        source = self.source
        self.linearise(x)
        source.space.assign(source.step, step)
        gradients = source.gradients()
        change = source.flux_changes()
        power = source.exponent - 2
        flux = np.linalg.norm(gradients, axis=1, keepdims=True) ** power * gradients + change
        size = np.abs(flux).max(axis=1, keepdims=True).clip(_TINY)
        size *= np.linalg.norm(flux / size, axis=1, keepdims=True).clip(1)
        self._target = np.nan_to_num(flux / size ** (power / (power + 1)), posinf=0, neginf=0)
        self._doubt = largest(self.fields.comm, np.abs(change)) ** (power / (power + 1))
        self.forget()

    def stiffness(self, x: np.ndarray) -> np.ndarray:
        """Where u is flat the Jacobian's diagonal would make any force look like a long way."""
        own = self._diffusivity(x) * self.fields.stiffness(self.source.laplacian())
        others = self.source.lower_order
        return own if others is None else own + self.fields.stiffness(others())
