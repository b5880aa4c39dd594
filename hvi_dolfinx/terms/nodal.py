"""Laws, bounds and prescribed values placed on the unknowns, and the multipliers that come back."""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from dolfinx import fem

from hvi_dolfinx.errors import InputError, unknown
from hvi_dolfinx.expressions.callables import explaining_errors
from hvi_dolfinx.expressions.convert import SPACE_TIME
from hvi_dolfinx.expressions.tree import live, located
from hvi_dolfinx.fem.data import position
from hvi_dolfinx.fem.nodal_values import LiveValues, NodalValues
from hvi_dolfinx.fem.space import Space
from hvi_dolfinx.laws import Law
from hvi_dolfinx.laws.law import piece_of
from hvi_dolfinx.parallel import agreed, total
from hvi_dolfinx.solver import Constraints, NodalLaw, Solution
from hvi_dolfinx.solver.multipliers import selections
from hvi_dolfinx.terms.traces import Trace


def checked_law(law: Any, variables: Collection[str], key: str) -> Law:
    if not isinstance(law, Law):
        raise InputError("expected a Law", key)
    if stray := sorted(law._written_in.difference(variables, live(law._variables))):
        raise InputError(unknown("variable", stray[0], variables), key)
    return law


def require_sound(placed: NodalLaw, key: str) -> None:
    """Raise if a law's breaks are out of order or its limits undefined at some node. Not collective."""
    if not len(placed.nodes):
        return
    with np.errstate(all="ignore"), explaining_errors():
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
class NodalTerm:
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
    ) -> "NodalTerm":
        nodes = np.flatnonzero(weights > 0)
        law = entry.law if entry.law is None else checked_law(entry.law, ("u", *SPACE_TIME), f"{key}.law")
        if law is not None and law._of_size:  # friction opposes motion in either direction
            law = law._mirrored()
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
        """Whether the law and the bounds never change."""
        changing_law = self.law and ("t" in self.law._variables or live(self.law._variables))
        return not changing_law and all(each is None or each.steady for each in (self.lower, self.upper))

    @property
    def live(self) -> bool:
        """Whether the law or a bound reads a user's Constant or Function."""
        return bool(self.law and live(self.law._variables)) or any(
            each and each.live for each in (self.lower, self.upper)
        )

    @cached_property
    def coefficients(self) -> LiveValues:
        """The Constants and Functions in the law."""
        return LiveValues(self.law._variables if self.law else (), self.space, self.nodes)

    def nodal_law(self, t: float) -> NodalLaw:
        """The law at the nodes at this time. Collective."""
        assert self.law is not None
        given = located(self.space.points[self.nodes] if self.law._variables else np.empty((0, 3)), t)
        given |= self.coefficients()
        return NodalLaw(
            self.law, self.unknowns, self.weights, {name: given[name] for name in self.law._variables}
        )


class NodalTerms:
    """All terms together: a prescribed value wins, laws add up, and the tightest bounds hold. Collective.

    `prescribe(t)` gives pairs of unknowns and their values; `steady` says that they never change.
    """

    def __init__(
        self,
        space: Space,
        terms: list[NodalTerm],
        prescribe: Callable[[float], list[tuple[np.ndarray, np.ndarray]]],
        steady: bool,
    ) -> None:
        self.space = space
        self.comm = space.comm
        self.terms = terms
        self.prescribe = prescribe
        self.time: float | None = None  # of the constraints last made
        self.steady = steady and all(term.steady for term in terms)
        self._last: Constraints | None = None

    def at(self, t: float) -> Constraints:
        """The bounds and the laws at this time."""
        if self._last is not None and self.steady:
            return self._last
        self.time = None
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
        with_law = [term for term in self.terms if term.law is not None]
        laws = [term.nodal_law(t) for term in with_law]
        with agreed(self.comm):
            self._require_ordered(lower, upper, t)
            for term, law in zip(with_law, laws, strict=True):
                require_sound(law, f"{term.key}.law")
        self.time = t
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

    def on_bounds(self, x: np.ndarray) -> list[np.ndarray]:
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
            self.comm, [term.weights @ on for term, on in zip(self.terms, self.on_bounds(x), strict=True)]
        )

    def traces(self, x: np.ndarray, solution: Solution | None, t: float) -> list[Trace]:
        """The values and multipliers of each term."""
        result = []
        for term, multipliers in zip(self.terms, self.multipliers(solution), strict=True):
            lower = term.lower(t) if term.lower else np.full(len(term.nodes), -np.inf)
            upper = term.upper(t) if term.upper else np.full(len(term.nodes), np.inf)
            variables = dict(term.nodal_law(t).variables) if term.law else {}
            # Under a prescribed value the reaction takes any force, so the law selects nothing.
            multipliers[self.prescribed[term.unknowns] | (solution is None)] = np.nan
            points = term.space.points[term.nodes]
            values = x[term.unknowns]
            result.append(
                Trace(
                    str(term.name),
                    "u",
                    term.dim,
                    term.law,
                    points,
                    values,
                    multipliers,
                    lower,
                    upper,
                    variables,
                )
            )
        return result
