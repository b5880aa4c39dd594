"""Laws, bounds and prescribed values placed on the unknowns, and the multipliers that come back."""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from functools import reduce
from itertools import pairwise
from typing import Any

import numpy as np
from dolfinx import fem

from hvi_dolfinx.errors import InputError, under, unknown
from hvi_dolfinx.expressions import Expression, expression
from hvi_dolfinx.expressions.convert import SPACE_TIME
from hvi_dolfinx.expressions.enclosures import enclose
from hvi_dolfinx.expressions.intervals import Interval
from hvi_dolfinx.expressions.tree import located
from hvi_dolfinx.laws import Law
from hvi_dolfinx.laws.law import piece_of
from hvi_dolfinx.models.data import position
from hvi_dolfinx.models.space import Space
from hvi_dolfinx.parallel import agreed, total
from hvi_dolfinx.solver import Constraints, NodalLaw, Solution
from hvi_dolfinx.solver.multipliers import selections


class NodalValues:
    """A value at some nodes of a scalar space: an expression, or a UFL expression, Function or Constant.

    `infinite` is the one infinity that is allowed: that of an absent bound.
    """

    def __init__(self, value: Any, space: Space, nodes: Any, key: str, infinite: float = 0.0) -> None:
        self.space, self.nodes, self.key, self.infinite = space, nodes, key, infinite
        self.points, self.steady = space.points[nodes], False
        self._evaluate: Callable[[float], np.ndarray]
        self._formula: Expression | None = None
        if hasattr(value, "ufl_shape"):
            if value.ufl_shape:
                raise InputError("expected a scalar", key)
            self._compiled = fem.Expression(value, space.V.element.interpolation_points, comm=space.comm)
            self._evaluate = self._interpolated
        else:
            with under(key):
                formula = expression(value)
            self.steady = "t" not in formula.variables
            self._formula = formula
            self._evaluate = lambda t: formula(located(self.points, t))

    def _interpolated(self, t: float) -> np.ndarray:
        function = fem.Function(self.space.V)
        function.interpolate(self._compiled)
        return self.space.unknowns(function.x.array)[self.nodes]

    def over(self, times: Interval) -> Interval:
        """Proven bounds on each node's value during these times. Collective."""
        if self._formula is None or self.steady or times.low == times.high:
            return Interval.point(self(float(times.low)))
        box = {name: Interval.point(values) for name, values in located(self.points).items()}
        # Short spans overestimate less.
        spans = pairwise(np.linspace(times.low, times.high, 33))
        found = reduce(
            Interval.hull, (enclose(self._formula, box | {"t": Interval(*each)}).value for each in spans)
        )
        return Interval(*(np.broadcast_to(end, len(self.points)) for end in (found.low, found.high)))

    def __call__(self, t: float) -> np.ndarray:
        """Collective."""
        values = np.broadcast_to(self._evaluate(t), len(self.points))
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


def checked_law(law: Any, variables: Collection[str], key: str) -> Law:
    if not isinstance(law, Law):
        raise InputError("expected a Law", key)
    if stray := sorted(law._written_in.difference(variables)):
        raise InputError(unknown("variable", stray[0], variables), key)
    return law


def require_sound(placed: NodalLaw, key: str) -> None:
    """Raise if a law's breaks are out of order or its limits undefined at some node. Not collective."""
    if not len(placed.nodes):
        return
    with np.errstate(all="ignore"):
        if not np.isfinite(placed.breaks).all() or (np.diff(placed.breaks, axis=0) < 0).any():
            raise InputError("the breaks must be finite and increase, at every node and time", key)
        if not np.isfinite(placed.law._sides(placed.breaks, placed.variables)).all():
            raise InputError("a piece is not finite at the break where it ends (NaN or infinite)", key)
        if not len(placed.breaks):
            probes = (np.full(len(placed.nodes), u) for u in (0.0, 1.0, -1.0, 1e3, 1e-3, -1e3))
            values = [
                placed.law._value(u, piece_of(placed.breaks, u, "right"), placed.variables) for u in probes
            ]
            if not np.isfinite(values).any(axis=0).all():
                raise InputError("the law is not finite (NaN or infinite)", key)


@dataclass(eq=False)
class Placed:
    """A law and bounds on some nodes of the scalar `space`, which are the solver's `unknowns`."""

    name: Any
    key: str
    space: Space
    dim: int  # of the set that it acts on
    nodes: np.ndarray
    unknowns: np.ndarray
    weights: np.ndarray
    law: Law | None
    lower: NodalValues | None
    upper: NodalValues | None

    @classmethod
    def of(
        cls,
        entry: Any,
        name: Any,
        key: str,
        space: Space,
        dim: int,
        weights: np.ndarray,
        numbers: np.ndarray | None = None,
    ) -> "Placed":
        nodes = np.flatnonzero(weights > 0)
        law = entry.law if entry.law is None else checked_law(entry.law, ("u", *SPACE_TIME), f"{key}.law")
        lower, upper = (
            None if value is None else NodalValues(value, space, nodes, f"{key}.{side}", absent)
            for value, side, absent in ((entry.lower, "lower", -np.inf), (entry.upper, "upper", np.inf))
        )
        return cls(
            name,
            key,
            space,
            dim,
            nodes,
            nodes if numbers is None else numbers[nodes],
            weights[nodes],
            law,
            lower,
            upper,
        )

    @property
    def steady(self) -> bool:
        return all(each is None or each.steady for each in (self.lower, self.upper)) and not (
            self.law and "t" in self.law._variables
        )

    def nodal_law(self, t: float) -> NodalLaw:
        assert self.law is not None
        given = located(self.space.points[self.nodes] if self.law._variables else np.empty((0, 3)), t)
        return NodalLaw(
            self.law, self.unknowns, self.weights, {name: given[name] for name in self.law._variables}
        )


class Placement:
    """All terms together: a prescribed value wins, laws add up, and the tightest bounds hold. Collective.

    `prescribe(t)` gives pairs of unknowns and their values; `steady` says that they never change.
    """

    def __init__(
        self,
        space: Space,
        terms: list[Placed],
        prescribe: Callable[[float], list[tuple[np.ndarray, np.ndarray]]],
        steady: bool,
    ) -> None:
        self.space, self.comm, self.terms, self.prescribe = space, space.comm, terms, prescribe
        self.steady = steady and all(term.steady for term in terms)
        self._last: Constraints | None = None

    def at(self, t: float) -> Constraints:
        if self._last is not None and self.steady:
            return self._last
        lower, upper = np.full(self.space.size, -np.inf), np.full(self.space.size, np.inf)
        # Which term each bound comes from, so that its multiplier goes to that term.
        self._holders = np.full((2, self.space.size), -1, np.int16)
        for k, term in enumerate(self.terms):
            for side, (bound, given, sign) in enumerate(((lower, term.lower, 1), (upper, term.upper, -1))):
                if given is not None:
                    values = given(t)
                    tighter = sign * values > sign * bound[term.unknowns]
                    bound[term.unknowns[tighter]] = values[tighter]
                    self._holders[side, term.unknowns[tighter]] = k
        self.prescribed = np.zeros(self.space.size, bool)
        for unknowns, values in self.prescribe(t):
            lower[unknowns] = upper[unknowns] = values
            self._holders[:, unknowns], self.prescribed[unknowns] = -1, True
        laws = []
        with agreed(self.comm):
            self._require_ordered(lower, upper, t)
            for term in self.terms:
                if term.law is not None:
                    laws.append(term.nodal_law(t))
                    require_sound(laws[-1], f"{term.key}.law")
        self._last = Constraints(lower, upper, laws)
        return self._last

    def _require_ordered(self, lower: np.ndarray, upper: np.ndarray, t: float) -> None:
        # Bounds that touch may cross by rounding.
        touching = (lower > upper) & (lower - upper <= 1e-14 * np.abs(lower[lower > -np.inf]).max(initial=0))
        upper[touching] = lower[touching]
        if len(crossed := np.flatnonzero(lower > upper)):
            i = crossed[0]
            below, above = (self.terms[k] for k in self._holders[:, i])
            place = position(
                below.space.points[below.nodes[below.unknowns == i][0]], self.space.V.mesh.geometry.dim
            )
            raise InputError(
                f"lower ({lower[i]:g}) is above {'upper' if above is below else above.key + '.upper'} "
                f"({upper[i]:g}) at {place}" + f" when t = {t:g}" * (not self.steady),
                f"{below.key}.lower",
            )

    def multipliers(self, solution: Solution | None) -> list[np.ndarray]:
        """For each term, the member of ∂j + N that the solution selects at its nodes. Zero without one."""
        if solution is None:
            return [np.zeros(len(term.nodes)) for term in self.terms]
        chosen, rest = selections(solution.constraints, solution.x, solution.force)
        holder, laws = np.where(rest < 0, *self._holders), iter(chosen)
        return [
            (next(laws) if term.law else 0)
            + np.where(holder[term.unknowns] == k, rest[term.unknowns] / term.weights, 0)
            for k, term in enumerate(self.terms)
        ]

    def functions(self, solution: Solution | None) -> dict[Any, fem.Function]:
        result = {}
        for term, values in zip(self.terms, self.multipliers(solution), strict=True):
            spread = np.bincount(term.nodes, values, term.space.size).astype(float)
            result[term.name] = term.space.function(spread, f"multiplier_{term.name}")
        return result

    def contact(self, x: np.ndarray) -> list[np.ndarray]:
        """For each term, which of its nodes lie on a bound."""
        assert self._last is not None
        result = []
        for k, term in enumerate(self.terms):
            at, holders = term.unknowns, self._holders[:, term.unknowns]
            low, high = x[at] <= self._last.lower[at], x[at] >= self._last.upper[at]
            result.append((low & (holders[0] == k)) | (high & (holders[1] == k)))
        return result

    def contact_measures(self, x: np.ndarray) -> np.ndarray:
        return total(
            self.comm, [term.weights @ on for term, on in zip(self.terms, self.contact(x), strict=True)]
        )
