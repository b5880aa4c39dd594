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
from hvi_dolfinx.parallel import largest, smallest
from hvi_dolfinx.solver import Operator
from hvi_dolfinx.solver.algebra import differ

_FLAT = 1e-8  # of the steepest slope: a lesser one is within the error that is allowed in u
_TINY = 1e-300


class PLaplacian(Residual):
    """-div(κ |∇u|^(p-2) ∇u) plus the lower-order terms, less the loads. Collective.

    Args:
        space: That of u.
        u: The function in which the forms see the state.
        exponent: p.
        conductivity: κ, a scalar or a matrix in UFL.
        degree: Of the quadrature.
        laplacian: The bilinear form for p = 2.
        lower_order: That of the reaction and the velocity. It may be empty.
        prepare: Sets the coefficients to a time.
        loads: The load vector at a time.

    Attributes:
        target: a⁻¹(σ) at the quadrature points, the far end of the chord.
        step: The last Newton step.
        floor: The least diffusivity in D.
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
        self.target = fem.Function(fem.functionspace(mesh, element))
        self.step = fem.Function(space.V)
        self.floor = fem.Constant(mesh, 1.0)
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
        """The operator with its coefficients and loads at the time t."""
        self.prepare(t)
        return _PLaplaceOperator(self, t, self.loads(t))

    def _at_points(self, formula: fem.Expression) -> np.ndarray:
        """A vector field's values, a row for each quadrature point."""
        self._sampled.interpolate(formula)
        return self._sampled.x.array.reshape(-1, self.target.ufl_shape[0]).copy()

    def gradients(self) -> np.ndarray:
        """∇u, a row for each quadrature point."""
        return self._at_points(self._gradient)

    def flux_changes(self) -> np.ndarray:
        """D ∇(step), a row for each quadrature point."""
        return self._at_points(self._flux_change)


def _chord(gradient: Any, target: Any, p: Any, floor: Any) -> Callable[[Any], Any]:
    """D: the diffusivity of the longer gradient, and along that the slope of a's chord between the two."""
    longer = ufl.conditional(ufl.inner(gradient, gradient) >= ufl.inner(target, target), gradient, target)
    square = ufl.max_value(ufl.inner(longer, longer), _TINY)
    ratio = ufl.inner(gradient, target) / square
    # The slopes are relative to the diffusivity. Where the two nearly meet, the chord is the tangent.
    chord_slope = (1 - ufl.sign(ratio) * abs(ratio) ** (p - 1)) / ufl.max_value(1 - ratio, 1e-7)
    slope = ufl.conditional(ratio > 1 - 1e-7, p - 1, chord_slope)
    diffusivity = square ** ((p - 2) / 2)

    def times_d(vector: Any) -> Any:
        isotropic = ufl.max_value(diffusivity, floor) * vector
        along_gradient = (slope - 1) * diffusivity * ufl.inner(longer, vector) / square * longer
        return isotropic + along_gradient

    return times_d


def _gradient_for(flux: np.ndarray, exponent: float) -> np.ndarray:
    """a⁻¹(σ) = σ / |σ|^((p-2)/(p-1)) for each row σ of `flux`."""
    power = exponent - 2
    # The norm is taken of the scaled rows, whose squares cannot overflow.
    scale = np.abs(flux).max(axis=1, keepdims=True).clip(_TINY)
    norm = scale * np.linalg.norm(flux / scale, axis=1, keepdims=True).clip(1)
    return np.nan_to_num(flux / norm ** (power / (power + 1)), posinf=0, neginf=0)


class _PLaplaceOperator(FormOperator):
    """The operator at one time, which carries the predicted flux from one Newton step to the next."""

    source: PLaplacian

    def __init__(self, source: PLaplacian, t: float, load: np.ndarray) -> None:
        super().__init__(source, t, load)
        self._target: np.ndarray | None = None
        self._step_diffusivity = 0.0  # the one that goes with the last step's change of the flux
        self._damped = True  # whether the last matrix had that as a floor
        self._cached_state: np.ndarray | None = None
        self._cached_diffusivity = 0.0

    def _largest_diffusivity(self, x: np.ndarray) -> float:
        """max |∇u|^(p-2), which is 0 for a flat state."""
        comm = self.fields.comm
        if self._cached_state is None or differ(comm, x, self._cached_state):
            self.move(x)
            slope = largest(comm, np.linalg.norm(self.source.gradients(), axis=1))
            self._cached_state = x.copy()
            self._cached_diffusivity = float(np.float64(slope) ** (self.source.exponent - 2))
        return self._cached_diffusivity

    def _balancing_diffusivity(self) -> float:
        """Roughly the one at which the load would be in balance. It gives a flat state a scale."""
        source = self.source
        comm = self.fields.comm
        mesh = source.space.V.mesh
        extent = max(largest(comm, axis, -np.inf) - smallest(comm, axis) for axis in mesh.geometry.x.T)
        cells_across = source.space.V.dofmap.index_map.size_global ** (1 / mesh.topology.dim)
        # For p = 2, a Jacobi step times the squared number of cells across is about the size of u.
        jacobi_step = largest(comm, np.abs(self.load) / self.fields.stiffness(source.laplacian()))
        flux = jacobi_step * cells_across**2 / extent
        return (flux or 1.0) ** ((source.exponent - 2) / (source.exponent - 1))

    def linearise(self, x: np.ndarray) -> None:
        """Set the two ends of the chord, and the floor under the diffusivity."""
        source = self.source
        diffusivity = self._largest_diffusivity(x)
        flat = not diffusivity
        if flat:
            diffusivity = self._balancing_diffusivity()
        self.move(x)
        target = source.gradients() if self._target is None else self._target
        source.target.x.array[:] = target.ravel()
        floor = max(_FLAT ** (source.exponent - 2), 1e-100) * diffusivity
        if self._damped:
            # Without this a front would enter a flat zone by one cell a step.
            damping = diffusivity if flat else min(self._step_diffusivity, diffusivity) / 10
            floor = max(floor, 1e-11 * diffusivity, damping)
        source.floor.value = floor

    def _matrix(self, x: np.ndarray, damped: bool) -> PETSc.Mat:
        if damped != self._damped:
            self._damped = damped
            self.forget()
        return super().jacobian(x)

    def jacobian(self, x: np.ndarray) -> PETSc.Mat:
        """The matrix for Newton's method, with the damping."""
        return self._matrix(x, damped=True)

    def derivative(self, x: np.ndarray) -> PETSc.Mat:
        """The matrix for judging errors, without it."""
        return self._matrix(x, damped=False)

    def note_step(self, x: np.ndarray, step: np.ndarray) -> None:
        """Predict the flux σ = a(∇u) + D ∇(step), and aim the next chord at a⁻¹(σ)."""
        source = self.source
        self.linearise(x)
        source.space.assign(source.step, step)
        gradients = source.gradients()
        change = source.flux_changes()
        power = source.exponent - 2
        flux = np.linalg.norm(gradients, axis=1, keepdims=True) ** power * gradients
        self._target = _gradient_for(flux + change, source.exponent)
        self._step_diffusivity = largest(self.fields.comm, np.abs(change)) ** (power / (power + 1))
        self.forget()

    def stiffness(self, x: np.ndarray) -> np.ndarray:
        """That of the Laplacian with the largest diffusivity, plus that of the lower-order terms.

        Where u is flat the Jacobian's own diagonal would make any force look like a long way.
        """
        diffusivity = self._largest_diffusivity(x) or self._balancing_diffusivity()
        result = diffusivity * self.fields.stiffness(self.source.laplacian())
        if self.source.lower_order is not None:
            result += self.fields.stiffness(self.source.lower_order())
        return result
