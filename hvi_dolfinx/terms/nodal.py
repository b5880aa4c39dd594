"""Laws, bounds and prescribed values placed on the unknowns, and the multipliers that come back."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from hvi_dolfinx.errors import InputError, under
from hvi_dolfinx.expressions.convert import SPACE_TIME
from hvi_dolfinx.expressions.tree import live, located
from hvi_dolfinx.fem.bernstein import Prescribed
from hvi_dolfinx.fem.corners import CornerRule, may_jump
from hvi_dolfinx.fem.data import position
from hvi_dolfinx.fem.nodal_values import Converter, LiveValues, NodalValues
from hvi_dolfinx.fem.rings import from_nearest
from hvi_dolfinx.fem.space import Space
from hvi_dolfinx.laws import Law
from hvi_dolfinx.meshing.revolution import is_axisymmetric, on_axis
from hvi_dolfinx.parallel import agreed
from hvi_dolfinx.solver import Constraints, NodalLaw, Solution
from hvi_dolfinx.solver.multipliers import selections
from hvi_dolfinx.terms.bernstein_laws import BERNSTEIN_NOTE, on_coefficients
from hvi_dolfinx.terms.checks import checked_law, in_shear, require_sound
from hvi_dolfinx.terms.entry_state import Declaration, EntryState
from hvi_dolfinx.terms.traces import Trace

_NO_TERM = -1


@dataclass(eq=False)
class NodalTerm:
    """Σᵢ wᵢ ∂j(xᵢ) and the bounds lower ≤ xᵢ ≤ upper, at some nodes. The methods are collective.

    Attributes:
        name: Its key among the multipliers.
        key: Names it in messages.
        space: The scalar space that has the nodes, and that its multiplier is a Function of.
        dim: Of the set that it acts on.
        nodes: An index into the points of `space`.
        unknowns: The solver's unknown at each node; for a term on a vector's size, a row of them.
        weights: The wᵢ of nodal quadrature.
        rule: If the law's data may jump from cell to cell: the corners, at each of which it has an entry.
        convert: If the unknowns are Bernstein coefficients, gives those of some values at the nodes.
        state: The variables that the law and the bounds may use.
    """

    name: Any
    key: str
    space: Space
    dim: int
    nodes: np.ndarray
    unknowns: np.ndarray
    weights: np.ndarray
    law: Law | None
    lower: NodalValues | None
    upper: NodalValues | None
    state: EntryState
    rule: CornerRule | None = None
    convert: Converter | None = None

    @classmethod
    def of(
        cls,
        entry: Any,
        name: Any,
        key: str,
        space: Space,
        dim: int,
        over: ufl.Measure,
        weights: np.ndarray,
        numbers: np.ndarray | None = None,
        convert: Converter | None = None,
    ) -> "NodalTerm":
        """The term of anything that has a `law`, a `lower`, an `upper` and a `state`.

        Args:
            entry: What the user gave.
            name, key, space, dim: As the attributes.
            over: The cells or facets.
            weights: For each point of `space`; zero where the term does not act.
            numbers: The unknown at each point of `space`, unless that is the point's own number.
            convert: Turns the bounds' values into those of the unknowns.
        """
        nodes = np.flatnonzero(weights > 0)
        law_key = f"{key}.law"
        of_vectors = numbers is not None and numbers.ndim > 1
        law = in_shear(space.comm, entry.law, law_key) if of_vectors else entry.law
        state = EntryState([Declaration(key, entry.state, law, law_key)], ("u", "multiplier"), space, nodes)
        if law is not None:
            law = checked_law(space.comm, law, ("u", *SPACE_TIME, *state.rules), law_key)
        if law is not None and law._of_size:  # friction opposes motion in either direction
            law = law._mirrored()

        corner_rule = cache(lambda: CornerRule.of(space, over, nodes))
        with under(f"{key}.law"):
            rule = corner_rule() if law and may_jump(name.source for name in live(law._variables)) else None

        def bound(side: str, absent: float) -> NodalValues | None:
            if (value := getattr(entry, side)) is None:
                return None
            return NodalValues(
                value, space, nodes, f"{key}.{side}", absent, convert, corner_rule, state.values
            )

        return cls(
            name=name,
            key=key,
            space=space,
            dim=dim,
            nodes=nodes,
            unknowns=nodes if numbers is None else numbers[nodes],
            weights=weights[nodes],
            law=law,
            lower=bound("lower", -np.inf),
            upper=bound("upper", np.inf),
            state=state,
            rule=rule,
            convert=convert,
        )

    @property
    def bounds(self) -> list[NodalValues]:
        """Those that are given."""
        return [each for each in (self.lower, self.upper) if each is not None]

    @property
    def live(self) -> bool:
        """Whether the law or a bound reads a user's Constant or Function."""
        return bool(self.law and live(self.law._variables)) or any(each.sources for each in self.bounds)

    @property
    def steady(self) -> bool:
        """Whether the law and the bounds never change."""
        law_in_time = self.law is not None and not self.law._variables.isdisjoint(("t", *self.state.rules))
        return not self.live and not law_in_time and all(each.steady for each in self.bounds)

    @property
    def entries(self) -> np.ndarray | slice:
        """For each entry of the law, the place of its node among the `nodes`."""
        return self.rule.places if self.rule else slice(None)

    def at_nodes(self, values: Any) -> np.ndarray:
        """Values at the law's entries, as their weighted mean at each node. Not collective."""
        return self.rule.means(values) if self.rule and np.ndim(values) else values

    @cached_property
    def _coefficients(self) -> LiveValues:
        corners = self.rule.corners if self.rule else None
        return LiveValues(self.law._variables if self.law else (), self.space, self.nodes, corners)

    def data(self) -> dict[str, Any]:
        """The position, and the law's Constants, Functions and state variables, at its entries."""
        needed = self.law is not None and self.law._variables
        points = self.space.points[self.nodes[self.entries]] if needed else np.empty((0, 3))
        state = {name: values[self.entries] for name, values in self.state.values.items()}
        with under(f"{self.key}.law"):
            return located(points) | self._coefficients() | state

    def nodal_law(self, t: float) -> NodalLaw:
        """The law at the nodes at this time."""
        assert self.law is not None
        given = self.data() | {"t": t}
        variables = {name: given[name] for name in self.law._variables}
        weights = self.weights[self.entries] * self.rule.shares if self.rule else self.weights
        law = NodalLaw(self.law, self.unknowns[self.entries], weights, variables)
        # Breaks that follow a state variable are coefficients already.
        following = any(not each.variables.isdisjoint(self.state.rules) for each in self.law._graph.breaks)
        if self.convert and not self.rule and self.unknowns.ndim == 1 and not following:
            return on_coefficients(self.space.comm, law, self.convert)
        return law

    def resolved(self, multipliers: np.ndarray) -> np.ndarray:
        """Above degree 1 a node on the axis may have next to no weight to divide its force by."""
        V = self.space.V
        if not is_axisymmetric(V.mesh) or V.ufl_element().embedded_superdegree == 1:
            return multipliers
        points = self.space.points[self.nodes]
        return from_nearest(self.space.comm, points, multipliers, on_axis(V.mesh, points))

    def function(self, multipliers: np.ndarray) -> fem.Function:
        """The field with these multipliers at the nodes, and zero elsewhere."""
        spread = np.zeros(self.space.size)
        spread[self.nodes] = self.resolved(multipliers)
        return self.space.function(spread, f"multiplier_{self.name}")

    def trace(self, argument: str, values: np.ndarray, multipliers: np.ndarray, t: float) -> Trace:
        """What the report draws of the term, whose `argument` has these values at the nodes."""
        given = self.data() | {"t": t}
        return Trace(
            name=str(self.name),
            argument=argument,
            dim=self.dim,
            law=self.law,
            points=self.space.points[self.nodes],
            values=values,
            multipliers=self.resolved(multipliers),
            lower=self.lower(t) if self.lower else np.full(len(self.nodes), -np.inf),
            upper=self.upper(t) if self.upper else np.full(len(self.nodes), np.inf),
            variables={
                name: self.at_nodes(given[name]) for name in (self.law._variables if self.law else ())
            },
        )


class NodalTerms:
    """All terms on nodal values: a prescribed value wins, laws add up, and the tightest bounds hold.

    The methods are collective.

    Args:
        space: The unknowns.
        terms: The laws and bounds.
        prescribe: Gives the Dirichlet conditions at a time.
        steady: Says that those never change.

    Attributes:
        time: That of the constraints last made.
        prescribed: Flags the unknowns that they prescribe.
    """

    def __init__(
        self, space: Space, terms: list[NodalTerm], prescribe: Callable[[float], Prescribed], steady: bool
    ) -> None:
        self.space = space
        self.comm = space.comm
        self.terms = terms
        self.prescribe = prescribe
        self.time: float | None = None
        self.steady = steady and all(term.steady for term in terms)
        self._last: Constraints | None = None

    def at(self, t: float) -> Constraints:
        """The bounds and the laws at this time."""
        if self._last is not None and self.steady:
            return self._last
        self.time = None
        # The number of the term that each bound comes from, so that its multiplier goes to that term.
        lower, self._lower_term = self._tightest([term.lower for term in self.terms], t, -np.inf, np.greater)
        upper, self._upper_term = self._tightest([term.upper for term in self.terms], t, np.inf, np.less)
        self.prescribed = np.zeros(self.space.size, bool)
        for unknowns, values in self.prescribe(t):
            lower[unknowns] = upper[unknowns] = values
            self._lower_term[unknowns] = self._upper_term[unknowns] = _NO_TERM
            self.prescribed[unknowns] = True
        with_law = [term for term in self.terms if term.law is not None]
        laws = [term.nodal_law(t) for term in with_law]
        with agreed(self.comm):
            self._require_ordered(lower, upper, t)
            for term, law in zip(with_law, laws, strict=True):
                require_sound(law, f"{term.key}.law")
        self.time = t
        self._last = Constraints(lower, upper, laws)
        return self._last

    def _tightest(
        self, bounds: list[NodalValues | None], t: float, absent: float, is_tighter: np.ufunc
    ) -> tuple[np.ndarray, np.ndarray]:
        """Of the terms' bounds on one side: the tightest at each unknown, and the number of its term."""
        result = np.full(self.space.size, absent)
        numbers = np.full(self.space.size, _NO_TERM, np.int16)
        for k, (term, bound) in enumerate(zip(self.terms, bounds, strict=True)):
            if bound is not None:
                values = bound(t)
                tighter = is_tighter(values, result[term.unknowns])
                result[term.unknowns[tighter]] = values[tighter]
                numbers[term.unknowns[tighter]] = k
        return result, numbers

    def _require_ordered(self, lower: np.ndarray, upper: np.ndarray, t: float) -> None:
        # Bounds that touch may cross by rounding.
        rounding = 1e-14 * np.abs(lower[lower > -np.inf]).max(initial=0)
        touching = (lower > upper) & (lower - upper <= rounding)
        upper[touching] = lower[touching]
        crossed = np.flatnonzero(lower > upper)
        if not len(crossed):
            return
        i = crossed[0]
        below = self.terms[self._lower_term[i]]
        above = self.terms[self._upper_term[i]]
        point = below.space.points[below.nodes[below.unknowns == i][0]]
        place = position(point, self.space.V.mesh.geometry.dim)
        other = "upper" if above is below else f"{above.key}.upper"
        moment = "" if self.steady else f" when t = {t:g}"
        note = BERNSTEIN_NOTE if below.convert else ""
        raise InputError(
            f"lower ({lower[i]:g}) is above {other} ({upper[i]:g}) at {place}{moment}{note}",
            f"{below.key}.lower",
        )

    def multipliers(self, solution: Solution | None) -> list[np.ndarray]:
        """For each term, the member of ∂j + N that the solution selects at its nodes. Zero without one."""
        if solution is None or not self.terms:
            return [np.zeros(len(term.nodes)) for term in self.terms]
        with agreed(self.comm):
            chosen, reaction = selections(solution.constraints, solution.x, solution.force)
        reacting = np.where(reaction < 0, self._lower_term, self._upper_term)
        of_laws = iter(chosen)
        result = []
        for k, term in enumerate(self.terms):
            of_bounds = np.where(reacting[term.unknowns] == k, reaction[term.unknowns] / term.weights, 0)
            result.append(of_bounds + term.at_nodes(next(of_laws)) if term.law else of_bounds)
        return result

    def on_bounds(self, x: np.ndarray) -> list[np.ndarray]:
        """For each term, which of its nodes lie on one of its bounds. Not collective."""
        assert self._last is not None
        result = []
        for k, term in enumerate(self.terms):
            at = term.unknowns
            on_lower = (x[at] <= self._last.lower[at]) & (self._lower_term[at] == k)
            on_upper = (x[at] >= self._last.upper[at]) & (self._upper_term[at] == k)
            result.append(on_lower | on_upper)
        return result

    def traces(self, x: np.ndarray, solution: Solution | None, t: float) -> list[Trace]:
        """The values and multipliers of each term."""
        result = []
        for term, multipliers in zip(self.terms, self.multipliers(solution), strict=True):
            # Under a prescribed value the reaction takes any force, so the law selects nothing.
            multipliers[self.prescribed[term.unknowns] | (solution is None)] = np.nan
            result.append(term.trace("u", x[term.unknowns], multipliers, t))
        return result
