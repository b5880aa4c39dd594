"""Data at the nodes of a space: bounds, prescribed values, and what a law takes from a user's Functions."""

from collections.abc import Callable, Collection, Mapping
from functools import reduce
from itertools import pairwise
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import extract_coefficients

from hvi_dolfinx.errors import InputError, under
from hvi_dolfinx.expressions import expression
from hvi_dolfinx.expressions.collective import require_traced_alike
from hvi_dolfinx.expressions.convert import SPACE_TIME, present_values, require_declared
from hvi_dolfinx.expressions.enclosures import enclose
from hvi_dolfinx.expressions.intervals import EVERYTHING, Interval
from hvi_dolfinx.expressions.tree import live, located
from hvi_dolfinx.fem.compiling import compiled_expression
from hvi_dolfinx.fem.corners import CornerRule, Corners, may_jump
from hvi_dolfinx.fem.data import position
from hvi_dolfinx.fem.parts import matching
from hvi_dolfinx.fem.sharing import new_function
from hvi_dolfinx.fem.space import Space
from hvi_dolfinx.parallel import agreed, anywhere

type Converter = Callable[[np.ndarray], np.ndarray]  # from values at nodes to coefficients in another basis


def _has_nodes_of(source: Any, V: fem.FunctionSpace) -> bool:
    """Whether it is a Function whose degrees of freedom are its values at the nodes of V."""
    element = V.ufl_element().sub_elements[0] if V.value_shape else V.ufl_element()
    return (
        isinstance(source, fem.Function)
        and source.function_space.mesh is V.mesh
        and source.ufl_element() == element
    )


def require_readable(source: Any, V: fem.FunctionSpace) -> None:
    """Raise unless a UFL expression has values at the nodes of V."""
    if any(domain != V.mesh.ufl_domain() for domain in ufl.domain.extract_domains(source)):
        raise InputError("a Function in a law or a bound must be on the mesh of u")
    if V.ufl_element().is_quadrature:
        return
    if any(each.ufl_element().is_quadrature for each in extract_coefficients(source)):
        raise InputError(
            "a Function on a quadrature element has no values at the nodes, where this term acts: "
            "use a Lagrange or a DG element"
        )


class LiveValues:
    """The Constants and Functions among some variables, at some nodes of a space. Collective.

    Args:
        variables: The names in a formula or a law, live or not.
        space: A scalar or vector Lagrange space.
        nodes: An index into its `points`.
        corners: Replace the nodes, so that each value is that of one cell.
    """

    def __init__(
        self, variables: Collection[str], space: Space, nodes: Any, corners: Corners | None = None
    ) -> None:
        self.space = space
        self.nodes = nodes
        self.corners = corners
        self._uniform = list(present_values(variables))
        # Interpolation would spread NaN around an infinite value, which a bound may well have.
        self._nodal = [name for name in live(variables) if _has_nodes_of(name.source, space.V)]
        others = [name for name in live(variables) if name not in self._uniform + self._nodal]
        self._compiled = {name: self._compile(name.source) for name in others}

    def _compile(self, source: Any) -> fem.Expression:
        V = self.space.V
        require_readable(source, V)
        interpolated = V.value_shape and not self.corners
        formula = ufl.as_vector([source] * self.space.block) if interpolated else source
        return compiled_expression(self.space.comm, formula, V.element.interpolation_points)

    def __call__(self) -> dict[str, Any]:
        """Their present values, by name."""
        space = self.space
        result: dict[str, Any] = dict(present_values(self._uniform))
        for name in self._nodal:
            values = name.source.x.array[
                matching(space.V.dofmap.list, name.source.function_space.dofmap.list)
            ]
            if self.corners:
                result[name] = self.corners.of_nodes(values[: len(space.points)])
            else:
                result[name] = (space.unknowns(values) if space.reduced else values)[self.nodes]
        for name, compiled in self._compiled.items():
            if self.corners:
                result[name] = self.corners.values(compiled)
                continue
            function = new_function(space.V)
            function.interpolate(compiled)
            values = function.x.array[:: space.block]
            result[name] = (space.unknowns(values) if space.reduced else values)[self.nodes]
        return result


class NodalValues:
    """A value at some nodes of a space. Collective.

    Args:
        value: An expression in x, y, z and t, or a UFL expression, Function or Constant.
        space: A scalar or vector Lagrange space.
        nodes: An index into its `points`.
        key: Names the value in messages.
        infinite: The one infinity that is allowed: that of an absent bound.
        convert: Is applied to the values, if the unknowns are coefficients in another basis.
        rule: Gives the corners of the nodes, for a bound. If that jumps, a node takes its tightest value.
        state: The state variables that it may use, at these nodes. The mapping is read at each use.

    Attributes:
        sources: The UFL expressions that it reads. With any, it may change without the time's doing so.
        steady: Whether it never changes.
    """

    def __init__(
        self,
        value: Any,
        space: Space,
        nodes: Any,
        key: str,
        infinite: float = 0.0,
        convert: Converter | None = None,
        rule: Callable[[], CornerRule] | None = None,
        state: Mapping[str, np.ndarray] | None = None,
    ) -> None:
        self.space = space
        self.nodes = nodes
        self.key = key
        self.infinite = infinite
        self.convert = convert
        self.points = space.points[nodes]
        self._state = state or {}
        known = (*SPACE_TIME, *self._state)
        with under(key):
            if getattr(value, "ufl_shape", ()):
                raise InputError("expected a scalar")
            with agreed(space.comm):
                self._formula = expression(value, known, keep_live=True)
                require_declared(self._formula.variables, known)
            if anywhere(space.comm, live(self._formula.variables)):  # these are compiled together
                require_traced_alike(space.comm, [self._formula])
            variables = self._formula.variables
            self.sources = [name.source for name in live(variables)]
            self._rule = rule() if rule and may_jump(self.sources) else None
            if self._rule is None:
                self._read_at = self.points
                self._coefficients = LiveValues(variables, space, nodes)
            else:
                corners = self._rule.corners.with_edge_ends() if convert else self._rule.corners
                self._read_at = corners.points()
                self._coefficients = LiveValues(variables, space, None, corners)
        self._first_state = {name: each for name, each in self._state.items() if name in variables}
        self.steady = not anywhere(space.comm, self.sources or self._first_state or "t" in variables)

    def over(self, times: Interval) -> Interval:
        """Proven bounds on each node's value during these times."""
        if self.steady or times.low == times.high:
            return Interval.point(self(float(times.low)))
        if self.convert:
            return Interval(np.full(len(self.points), -np.inf), np.full(len(self.points), np.inf))
        given = self._variables()
        box = {name: Interval.point(values) for name, values in given.items()}
        box |= dict.fromkeys(self._first_state, EVERYTHING)
        # Short spans overestimate less.
        spans = [Interval(*ends) for ends in pairwise(np.linspace(times.low, times.high, 33))]
        with agreed(self.space.comm):
            found = reduce(Interval.hull, (enclose(self._formula, box | {"t": span}).value for span in spans))
        ends = (np.broadcast_to(end, len(self._read_at)) for end in (found.low, found.high))
        return Interval(*map(self._tightest, ends))

    def __call__(self, t: float) -> np.ndarray:
        """The values at the time t. Raises InputError where one is not finite."""
        values = self._read(t, self._state)
        if self.convert is None:
            return self._tightest(values)
        if self._rule is not None or not self._first_state:
            return self._converted(values)
        # State variables follow the coefficients, and so the change that they make is one of those already.
        first = self._read(t, self._first_state)
        change = np.subtract(values, first, out=values.copy(), where=np.isfinite(first))
        return self._converted(first) + change

    def _read(self, t: float, state: Mapping[str, np.ndarray]) -> np.ndarray:
        given = self._variables() | {"t": t}
        for name, values in state.items():  # the ends of a corner's edge take the corner's own
            given[name] = np.resize(values[self._rule.places], len(self._read_at)) if self._rule else values
        with agreed(self.space.comm), under(self.key):
            values = np.broadcast_to(self._formula(given), len(self._read_at))
            self._require_finite(values, t)
        return values

    def _converted(self, values: np.ndarray) -> np.ndarray:
        assert self.convert is not None
        absent = np.isinf(values)
        if not anywhere(self.space.comm, absent.any()):
            if self._rule is None:
                return self.convert(values)
            middle, one_end, other_end = values.reshape(3, -1)  # each cell has coefficients of its own
            return self._tightest(2 * middle - (one_end + other_end) / 2)
        if anywhere(self.space.comm, not absent.all()):
            raise InputError(
                "beside a law on quadratic triangles or tetrahedra, a bound must be finite everywhere or "
                "nowhere: give it a measure of its own",
                self.key,
            )
        return np.full(len(self.points), self.infinite)

    def _variables(self) -> dict[str, Any]:
        with under(self.key):
            return located(self._read_at) | self._coefficients()

    def _tightest(self, values: np.ndarray) -> np.ndarray:
        """Values at the corners, if it is read there, as values at the nodes."""
        if self._rule is None:
            return values
        result = np.full(len(self.points), self.infinite)
        (np.minimum if self.infinite > 0 else np.maximum).at(result, self._rule.places, values)
        return result

    def _require_finite(self, values: np.ndarray, t: float) -> None:
        bad = ~np.isfinite(values) & (values != self.infinite)
        if bad.any():
            i = int(np.argmax(bad))
            place = position(self._read_at[i], self.space.V.mesh.geometry.dim)
            moment = "" if self.steady else f" when t = {t:g}"
            raise InputError(f"must be finite, but is {values[i]} at {place}{moment}")
