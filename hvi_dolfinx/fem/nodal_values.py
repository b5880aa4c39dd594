"""Data at the nodes of a space: bounds, prescribed values, and what a law takes from a user's Functions."""

from collections.abc import Collection
from functools import reduce
from itertools import pairwise
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from hvi_dolfinx.errors import InputError, under
from hvi_dolfinx.expressions import expression
from hvi_dolfinx.expressions.convert import present_values
from hvi_dolfinx.expressions.enclosures import enclose
from hvi_dolfinx.expressions.intervals import Interval
from hvi_dolfinx.expressions.tree import live, located
from hvi_dolfinx.fem.data import position
from hvi_dolfinx.fem.space import Space
from hvi_dolfinx.parallel import agreed


def _has_nodes_of(source: Any, V: fem.FunctionSpace) -> bool:
    """Whether it is a Function whose degrees of freedom are its values at the nodes of V."""
    element = V.ufl_element().sub_elements[0] if V.value_shape else V.ufl_element()
    return (
        isinstance(source, fem.Function)
        and source.function_space.mesh is V.mesh
        and source.ufl_element() == element
    )


class LiveValues:
    """The Constants and Functions among some variables, at some nodes of a space. Collective."""

    def __init__(self, variables: Collection[str], space: Space, nodes: Any) -> None:
        self.space = space
        self.nodes = nodes
        self._uniform = list(present_values(variables))
        # Interpolation would spread NaN around an infinite value, which a bound may well have.
        self._nodal = [name for name in live(variables) if _has_nodes_of(name.source, space.V)]
        self._compiled = {
            name: fem.Expression(
                ufl.as_vector([name.source] * space.block) if space.V.value_shape else name.source,
                space.V.element.interpolation_points,
                comm=space.comm,
            )
            for name in live(variables)
            if name not in self._uniform + self._nodal
        }

    def __call__(self) -> dict[str, Any]:
        """Their present values."""
        result: dict[str, Any] = dict(present_values(self._uniform))
        for name in self._nodal:
            dofs = self.space.V.dofmap.list
            values = np.empty(dofs.max(initial=-1) + 1)
            values[dofs] = name.source.x.array[name.source.function_space.dofmap.list]
            result[name] = (values if self.space.size == self.space.owned else self.space.unknowns(values))[
                self.nodes
            ]
        for name, compiled in self._compiled.items():
            function = fem.Function(self.space.V)
            function.interpolate(compiled)
            result[name] = self.space.unknowns(function.x.array)[:: self.space.block][self.nodes]
        return result


class NodalValues:
    """A value at some nodes of a space: an expression, or a UFL expression, Function or Constant.

    `infinite` is the one infinity that is allowed: that of an absent bound.
    """

    def __init__(self, value: Any, space: Space, nodes: Any, key: str, infinite: float = 0.0) -> None:
        self.space = space
        self.nodes = nodes
        self.key = key
        self.infinite = infinite
        self.points = space.points[nodes]
        with under(key):
            if getattr(value, "ufl_shape", ()):
                raise InputError("expected a scalar")
            self._formula = expression(value, keep_live=True)
        self._coefficients = LiveValues(self._formula.variables, space, nodes)
        self.live = bool(live(self._formula.variables))  # it may change without the time's doing so
        self.steady = not self.live and "t" not in self._formula.variables

    def over(self, times: Interval) -> Interval:
        """Proven bounds on each node's value during these times. Collective."""
        if self.steady or times.low == times.high:
            return Interval.point(self(float(times.low)))
        box = {
            name: Interval.point(values)
            for name, values in (located(self.points) | self._coefficients()).items()
        }
        # Short spans overestimate less.
        spans = pairwise(np.linspace(times.low, times.high, 33))
        found = reduce(
            Interval.hull, (enclose(self._formula, box | {"t": Interval(*each)}).value for each in spans)
        )
        return Interval(*(np.broadcast_to(end, len(self.points)) for end in (found.low, found.high)))

    def __call__(self, t: float) -> np.ndarray:
        """Collective."""
        values = np.broadcast_to(
            self._formula(located(self.points, t) | self._coefficients()), len(self.points)
        )
        with agreed(self.space.comm):
            bad = ~np.isfinite(values) & (values != self.infinite)
            if bad.any():
                i = int(np.argmax(bad))
                place = position(self.points[i], self.space.V.mesh.geometry.dim)
                raise InputError(
                    f"must be finite, but is {values[i]} at {place}" + f" when t = {t:g}" * (not self.steady),
                    self.key,
                )
        return values
