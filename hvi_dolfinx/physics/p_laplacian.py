"""The p-Laplacian: its exact residual, and for p > 2 a linearisation that does not fail where u is flat.

With a(g) = |g|^(p-2) g, the tangent a'(∇u) vanishes with ∇u, and Newton's step then overshoots without limit.
Its prediction of the flux, σ = a(∇u) + D ∇(step), is in balance with the load all the same. So the next D is
the chord of a from ∇u to a⁻¹(σ), which becomes the tangent as the two meet: a primal-dual Newton method.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from itertools import count
from typing import Any

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from hvi_dolfinx.fem.assembly import Assembled, FormOperator, Residual
from hvi_dolfinx.fem.compiling import compiled_expression
from hvi_dolfinx.fem.sharing import kept_with, new_function
from hvi_dolfinx.fem.space import Space
from hvi_dolfinx.parallel import largest, smallest
from hvi_dolfinx.solver import Operator
from hvi_dolfinx.solver.algebra import differ

_FLAT = 1e-8  # of the steepest slope: a lesser one is within the error that is allowed in u
_TINY = 1e-300


class PowerLaw(Residual, ABC):
    """-div(κ |∇u|^(p-2) ∇u) plus the lower-order terms, less the loads, for any p > 1. Collective.

    Args:
        space: That of u.
        u: The function in which the forms see the state.
        exponent: p.
        conductivity: κ, a scalar or a matrix in UFL.
        degree: The least degree of the quadrature.
        laplacian: The bilinear form for p = 2.
        lower_order: That of the reaction and the velocity. It may be empty.
        prepare: Sets the coefficients to a time.
        loads: The load vector at a time.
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
        self.space = space
        self.u = u
        self.exponent = exponent
        self._conductivity = conductivity
        self._degree = _with_positive_weights(space.V.mesh.basix_cell(), degree)
        self._p = fem.Constant(space.V.mesh, exponent)
        square = ufl.inner(ufl.grad(u), ufl.grad(u))
        if exponent < 2:
            square = ufl.max_value(square, _TINY)  # so that a(0) is 0, and not ∞ · 0
        residual = self.work(square ** ((self._p - 2) / 2) * ufl.grad(u))
        jacobian = self.work(self.flux_change(ufl.grad(ufl.TrialFunction(space.V))))
        if not lower_order.empty():
            residual += ufl.action(lower_order, u)
            jacobian += lower_order
        super().__init__(space, residual, u, prepare=prepare, loads=loads, jacobian=jacobian)
        self.linearisation = jacobian
        self.laplacian = Assembled(space, laplacian)
        self.lower_order = None if lower_order.empty() else Assembled(space, lower_order)
        self._lower_order_form = lower_order
        self._sampled = self.point_function(rank=1)
        self._gradient = self.compiled_at_points(ufl.grad(u))

    @abstractmethod
    def flux_change(self, gradient: Any) -> Any:
        """D times a change of the gradient, in UFL: the change of the flux in Newton's method."""

    def work(self, flux: Any) -> ufl.Form:
        """∫ κ flux·∇v."""
        V = self.space.V
        density = ufl.inner(self._conductivity * flux, ufl.grad(ufl.TestFunction(V)))
        return density * ufl.dx(V.mesh, degree=self._degree)

    def point_function(self, rank: int) -> fem.Function:
        """A new Function with a vector (rank 1) or a matrix (rank 2) at each quadrature point."""
        mesh = self.space.V.mesh
        shape = (mesh.geometry.dim,) * rank
        element = basix.ufl.quadrature_element(mesh.basix_cell(), shape, degree=self._degree)
        return new_function(kept_with(self.space.V, element, lambda: fem.functionspace(mesh, element)))

    def compiled_at_points(self, vector: Any) -> fem.Expression:
        """A vector in UFL, compiled for `at_points`."""
        points = self._sampled.function_space.element.interpolation_points
        return compiled_expression(self.space.comm, vector, points)

    def at_points(self, vector: fem.Expression) -> np.ndarray:
        """A vector field's values, a row for each quadrature point."""
        self._sampled.interpolate(vector)
        return self._sampled.x.array.reshape(-1, self._sampled.ufl_shape[0]).copy()

    def gradients(self) -> np.ndarray:
        """∇u, a row for each quadrature point."""
        return self.at_points(self._gradient)

    def stiffness(self, diffusivity: float) -> np.ndarray:
        """That of the Laplacian with this diffusivity, plus that of the lower-order terms."""
        fields = self.space.fields
        result = diffusivity * fields.stiffness(self.laplacian())
        return result if self.lower_order is None else result + fields.stiffness(self.lower_order())

    @cached_property
    def extent(self) -> float:
        """The longest side of the mesh's bounding box."""
        comm = self.space.comm
        axes = self.space.V.mesh.geometry.x.T
        return max(largest(comm, axis, -np.inf) - smallest(comm, axis) for axis in axes)


class PLaplacian(PowerLaw):
    """The p-Laplacian for p > 2. The arguments are those of `PowerLaw`. Collective."""

    @cached_property
    def target(self) -> fem.Function:
        """a⁻¹(σ) at the quadrature points, the far end of the chord."""
        return self.point_function(rank=1)

    @cached_property
    def floor(self) -> fem.Constant:
        """The least diffusivity in D."""
        return fem.Constant(self.space.V.mesh, 1.0)

    def flux_change(self, gradient: Any) -> Any:
        """With the chord for D."""
        return _chord(ufl.grad(self.u), self.target, self._p, self.floor)(gradient)

    def at(self, t: float) -> Operator:
        """The operator with its coefficients and loads at the time t."""
        self.prepare(t)
        return _PLaplaceOperator(self, t, self.loads(t))

    def flux_changes(self, step: np.ndarray) -> np.ndarray:
        """D ∇(step), a row for each quadrature point."""
        self.space.assign(self._step, step)
        return self.at_points(self._flux_change)

    @cached_property
    def _step(self) -> fem.Function:
        return new_function(self.space.V)

    @cached_property
    def _flux_change(self) -> fem.Expression:
        return self.compiled_at_points(self.flux_change(ufl.grad(self._step)))


def _with_positive_weights(cell: basix.CellType, least: int) -> int:
    """The first degree from `least` whose rule has no negative weight, which would spoil monotonicity."""
    return next(degree for degree in count(least) if basix.make_quadrature(cell, degree)[1].min() > 0)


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


def lengths(vectors: np.ndarray) -> np.ndarray:
    """The length of each row, as a column. No square is formed, which could overflow or underflow."""
    return np.hypot.reduce(np.abs(vectors), axis=1, keepdims=True)


def gradient_for(flux: np.ndarray, exponent: float) -> np.ndarray:
    """a⁻¹(σ) = σ / |σ|^((p-2)/(p-1)) for each row σ of `flux`."""
    factor = lengths(flux).clip(_TINY) ** ((2 - exponent) / (exponent - 1))
    return np.nan_to_num(flux * factor, posinf=0, neginf=0)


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
        V = source.space.V
        cells_across = V.dofmap.index_map.size_global ** (1 / V.mesh.topology.dim)
        # For p = 2, a Jacobi step times the squared number of cells across is about the size of u.
        jacobi_step = largest(self.fields.comm, np.abs(self.load) / self.fields.stiffness(source.laplacian()))
        flux = jacobi_step * cells_across**2 / source.extent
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
        gradients = source.gradients()
        change = source.flux_changes(step)
        power = source.exponent - 2
        flux = np.linalg.norm(gradients, axis=1, keepdims=True) ** power * gradients
        self._target = gradient_for(flux + change, source.exponent)
        self._step_diffusivity = largest(self.fields.comm, np.abs(change)) ** (power / (power + 1))
        self.forget()

    def stiffness(self, x: np.ndarray) -> np.ndarray:
        """That of the Laplacian with the largest diffusivity, plus that of the lower-order terms.

        Where u is flat the Jacobian's own diagonal would make any force look like a long way.
        """
        return self.source.stiffness(self._largest_diffusivity(x) or self._balancing_diffusivity())
