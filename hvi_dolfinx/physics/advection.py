"""Advection: the cell Péclet number, and streamline-upwind Petrov-Galerkin (SUPG) stabilisation."""

from functools import cached_property
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from hvi_dolfinx.fem.assembly import Assembled
from hvi_dolfinx.fem.space import Space, nodal_maximum, nodes_on
from hvi_dolfinx.meshing import Mesh
from hvi_dolfinx.parallel import largest, smallest, warn
from hvi_dolfinx.solver.algebra import diagonal, times

STABILIZATIONS = ("none", "streamline")
_UNRESOLVED = 0.01  # of the spread of u: a second difference that Galerkin's method cannot carry


class Flow:
    """A velocity b on a mesh, with h the distance between nodes along it. Collective.

    Args:
        conductivity: A scalar or a matrix in UFL, of which the part along b counts as κ.
        dx: The measure for integrals with b.

    Attributes:
        peclet: |b| h / 2κ. Above 1, Galerkin's method oscillates wherever u is not resolved.
    """

    def __init__(self, mesh: Mesh, space: Space, velocity: Any, conductivity: Any, dx: ufl.Measure) -> None:
        self.mesh = mesh
        self.space = space
        self.velocity = velocity
        self.dx = dx
        crossing = ufl.dot(ufl.JacobianInverse(mesh.dolfinx), velocity)
        rates = [abs(crossing[i]) for i in range(mesh.dim)]
        # Either formula for |b| / h is the same however a cell's vertices are numbered.
        if mesh.dolfinx.ufl_cell().is_simplex:
            rate = (sum(rates) + abs(sum(crossing[i] for i in range(mesh.dim)))) / 2
        else:
            rate = rates[0]
            for each in rates[1:]:
                rate = ufl.max_value(rate, each)
        self._rate = ufl.max_value(space.V.ufl_element().degree * rate, 1e-150)
        square = ufl.dot(velocity, velocity)
        along = ufl.dot(velocity, conductivity * velocity) / ufl.max_value(square, 1e-300)
        self.peclet = square / ufl.max_value(2 * self._rate * along, 1e-300)
        self._warned = False

    def upwinding(self, v: Any) -> Any:
        """τ b·∇v, which SUPG adds to the test function. τ = h (coth Pe - 1/Pe) / 2|b| is exact in 1D."""
        peclet = ufl.max_value(self.peclet, 1e-3)
        share = ufl.conditional(self.peclet < 1e-3, self.peclet / 3, 1 / ufl.tanh(peclet) - 1 / peclet)
        return share / (2 * self._rate) * ufl.dot(self.velocity, ufl.grad(v))

    @cached_property
    def _roughness(self) -> Assembled:
        """Over its diagonal, this gives half the second differences along the flow."""
        w, v = (
            ufl.dot(self.velocity, ufl.grad(each(self.space.V)))
            for each in (ufl.TrialFunction, ufl.TestFunction)
        )
        return Assembled(
            self.space, w * v / ufl.max_value(ufl.dot(self.velocity, self.velocity), 1e-300) * self.dx
        )

    @cached_property
    def _inside(self) -> np.ndarray:
        outer = nodes_on(self.space.V, self.mesh._outer).astype(float)
        return self.space.unknowns(outer) < 0.5

    def warn_if_unresolved(self, x: np.ndarray) -> None:
        """Warn, once, if cells that are too wide for the flow hold a solution that is not smooth along it."""
        comm = self.space.comm
        if self._warned:
            return
        peclet = self._cell_numbers()
        if not (worst := largest(comm, peclet)) > 1.001:
            return
        wide = np.zeros(self.space.V.dofmap.index_map.size_local + self.space.V.dofmap.index_map.num_ghosts)
        wide[self.space.V.dofmap.list[: len(peclet)][peclet > 1.001]] = 1
        wide = self.space.unknowns(nodal_maximum(self.space.V, wide)) > 0.5
        matrix = self._roughness()
        differences = np.abs(times(matrix, x)) / np.maximum(diagonal(matrix), 1e-300)
        spread = largest(comm, x, -np.inf) - smallest(comm, x)
        if largest(comm, differences[wide & self._inside]) > max(
            _UNRESOLVED * spread, 1e-9 * largest(comm, np.abs(x))
        ):
            self._warned = True
            warn(
                comm,
                f"the cell Péclet number reaches {worst:.3g} where u is not resolved, so u may oscillate "
                f"along the "
                'velocity. Refine until it is below 1, or set diffusion.stabilization = "streamline"',
            )

    @cached_property
    def _sampled(self) -> fem.Expression:
        return fem.Expression(
            self.peclet, fem.functionspace(self.mesh.dolfinx, ("DG", 0)).element.interpolation_points
        )

    def _cell_numbers(self) -> np.ndarray:
        """The Péclet number at the midpoint of each owned cell."""
        expression = self._sampled
        cells = np.arange(self.mesh._owned(self.mesh.dim), dtype=np.int32)
        return expression.eval(self.mesh.dolfinx, cells).ravel() if len(cells) else np.empty(0)
