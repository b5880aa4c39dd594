"""The size of an error: against a known solution, or between two discrete ones."""

from functools import cached_property
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from hvi_dolfinx.errors import InputError, under
from hvi_dolfinx.expressions import expression
from hvi_dolfinx.expressions.calculus import derivative
from hvi_dolfinx.expressions.tree import COORDINATES, located
from hvi_dolfinx.fem.data import Data, anything
from hvi_dolfinx.fem.space import Space
from hvi_dolfinx.meshing import Mesh
from hvi_dolfinx.parallel import anywhere, largest, lasting, total
from hvi_dolfinx.solver.algebra import dot, times

NORMS = ("H1", "L2", "max", "strain")


class Norm:
    """One of NORMS for the owned values of functions in V. Collective."""

    def __init__(self, V: fem.FunctionSpace, name: str) -> None:
        self.comm, self.gram = lasting(V.mesh.comm), None
        u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        if name == "strain":
            self.gram = Space(V).matrix(
                fem.form(ufl.inner(ufl.sym(ufl.grad(u)), ufl.sym(ufl.grad(v))) * ufl.dx)
            )
        elif name != "max":
            square = ufl.inner(u, v) + (ufl.inner(ufl.grad(u), ufl.grad(v)) if name == "H1" else 0)
            self.gram = Space(V).matrix(fem.form(square * ufl.dx))

    def __call__(self, values: np.ndarray) -> float:
        if self.gram is None:
            return largest(self.comm, np.abs(values))
        return max(dot(self.comm, values, times(self.gram, values)), 0) ** 0.5


class ExactError:
    """Errors against a formula, by Gauss quadrature. Collective."""

    def __init__(self, mesh: Mesh, space: Space, exact: Any) -> None:
        self.mesh, self.space, self.data = mesh, space, Data(mesh)
        self.u = fem.Function(space.V)
        with under("exact.u"):
            listed = isinstance(exact, list | tuple)
            if listed != bool(self.u.ufl_shape) or (listed and len(exact) != space.block):
                raise InputError(
                    f"expected {f'a list of {space.block} values' if self.u.ufl_shape else 'one value'}"
                )
            self.formulas = [expression(each) for each in (exact if listed else [exact])]
            self._values = [self.data.ufl(each) for each in self.formulas]
        if not any("t" in each.variables for each in self.formulas):
            self.data.require(self.formulas, anything, "", "exact.u")

    @cached_property
    def _form(self) -> fem.Form:
        """All the integrals in one pass over the cells, as the entries of a piecewise constant vector."""
        dim, u = self.mesh.dim, self.u if self.u.ufl_shape else ufl.as_vector([self.u])
        slopes = [derivative(each, axis) for each in self.formulas for axis in COORDINATES[:dim]]
        miss, slope = (
            u - ufl.as_vector(self._values),
            ufl.grad(u) - self.data.tensor(slopes, (len(self.formulas), dim)),
        )
        squares = [
            ufl.inner(each, each) for each in (miss, slope, *([ufl.sym(slope)] if self.u.ufl_shape else []))
        ]
        cells = ufl.TestFunction(fem.functionspace(self.mesh.dolfinx, ("DG", 0, (len(squares),))))
        return fem.form(
            ufl.dot(ufl.as_vector(squares), cells) * ufl.dx(degree=2 * self.space.V.ufl_element().degree + 4)
        )

    def interpolant(self, t: float) -> np.ndarray:
        """The owned values of the exact solution's interpolant."""
        points = self.space.points
        nodal = np.column_stack(
            [np.broadcast_to(each(located(points, t)), len(points)) for each in self.formulas]
        ).ravel()
        if anywhere(self.mesh.comm, not np.isfinite(nodal).all()):
            raise InputError(f"the value is not finite at every node when t = {t:g}", "exact.u")
        return nodal if self.u.ufl_shape else self.space.values(nodal)

    def __call__(self, x: np.ndarray, t: float) -> dict[str, float]:
        self.data.set_time(t)
        self.space.assign(self.u, x)
        parts = fem.assemble_vector(self._form)
        squares = total(
            self.mesh.comm,
            parts.array.reshape(-1, parts.block_size)[: parts.index_map.size_local].sum(axis=0),
        )
        miss = self.space.values(x) - self.interpolant(t)
        nodal = largest(self.mesh.comm, np.abs(miss if self.u.ufl_shape else self.space.unknowns(miss)))
        errors = {"L2": squares[0] ** 0.5, "H1": (squares[0] + squares[1]) ** 0.5, "nodal_max": nodal}
        return {
            name: float(value)
            for name, value in (errors | ({"strain": squares[2] ** 0.5} if self.u.ufl_shape else {})).items()
        }
