"""A residual and its derivative, summed from each cell's own fluxes and never through a matrix.

An entry of an assembled matrix is rounded by ε times the diagonal, so its rows no longer sum to zero. That is
a false reaction, and in a stiff part at 300 K it outweighs the true loads. Here a cell first takes the
gradient, and then hands out its flux: what rounding does to the flux leaves the cell's nodes in balance.
"""

from functools import cached_property

import numpy as np
import ufl
from dolfinx import fem

from hvi_dolfinx.fem.parts import components_of
from hvi_dolfinx.fem.sharing import new_function
from hvi_dolfinx.fem.space import Space
from hvi_dolfinx.parallel import maxima


class PreciseForms:
    """A residual and its derivative's action. Each is compiled when it is first needed. Collective.

    Args:
        space: The unknowns.
        form: The residual in u, or a bilinear form.
        derivative: Its derivative, a bilinear form.
        u: The unknown of the forms.
    """

    def __init__(self, space: Space, form: ufl.Form, derivative: ufl.Form, u: fem.Function) -> None:
        self.space = space
        self.form = form
        self.derivative = derivative
        self.u = u
        self._values = new_function(space.V)
        self._offset = fem.Constant(space.V.mesh, np.zeros(u.ufl_shape))

    @cached_property
    def _residual(self) -> fem.Form:
        # UFL knows that the offset has no gradient, so none is computed from it.
        unknown = self.form.arguments()[1] if len(self.form.arguments()) == 2 else self.u
        return self.space.compiled(ufl.replace(self.form, {unknown: self._values + self._offset}))

    @cached_property
    def _product(self) -> fem.Form:
        return self.space.compiled(ufl.action(self.derivative, self._values))

    @cached_property
    def _components(self) -> list[np.ndarray]:
        """The degrees of freedom of each component of u, if all are values at points."""
        found = [each.dofs for each in components_of(self.space.V) if each.lagrange]
        return found if len(found) == self._offset.value.size else []

    def residual(self, x: np.ndarray) -> np.ndarray:
        """F(x), with the offset of each component kept out of its gradient."""
        values = self.space.assign(self._values, x).x.array
        for k, dofs in enumerate(self._components):
            own = values[dofs]
            ends = maxima(self.space.comm, [-own.min(initial=np.inf), own.max(initial=-np.inf)])
            least = -ends[0]
            greatest = ends[1]
            # Subtracting is exact within a factor of two, and needless otherwise.
            near = abs(greatest - least) <= min(abs(least), abs(greatest))
            offset = least if near else 0
            self._offset.value.flat[k] = offset
            values[dofs] = own - offset
        return self.space.vector(self._residual)

    def product(self, direction: np.ndarray) -> np.ndarray:
        """F'(u) times a direction, at the present u."""
        self.space.assign(self._values, direction)
        return self.space.vector(self._product)
