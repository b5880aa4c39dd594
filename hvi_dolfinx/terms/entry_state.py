"""The state variables that an entry declares for its own laws and bounds: wear, damage, hysteresis."""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np

from hvi_dolfinx.errors import InputError, resolve, under
from hvi_dolfinx.expressions import Expression, Value, apply, variable
from hvi_dolfinx.expressions.collective import agreed_expression
from hvi_dolfinx.expressions.convert import SPACE_TIME
from hvi_dolfinx.expressions.intervals import EVERYTHING, Interval
from hvi_dolfinx.expressions.parser import CONSTANTS, VARIABLES
from hvi_dolfinx.expressions.tree import COORDINATES, located
from hvi_dolfinx.fem.data import position
from hvi_dolfinx.fem.nodal_values import LiveValues
from hvi_dolfinx.fem.space import Space
from hvi_dolfinx.laws import Law
from hvi_dolfinx.laws.cohesive import Zone
from hvi_dolfinx.parallel import agreed

# The names that formulas, the forms of a law inside the solver, and the output have of their own.
_BUILT_IN = {*VARIABLES, *CONSTANTS, "and", "or", "not", "free", "self", "friction"}
_BUILT_IN |= {"stretch", "centre", "slid", "duration", "reached"}
_BUILT_IN |= {"point", "status", "tangential_traction", "plug", "plastic"}
_BUILT_IN_FAMILIES = re.compile(r"u(_\d+)+|(contact|multiplier)(_.*)?|coefficient_\d+")


@dataclass(frozen=True, eq=False, kw_only=True)
class State:
    """A value s at each node of an entry, which its laws and bounds may use by name.

    A step is solved with the values that the last one left. Once it is accepted, all of the entry's variables
    change together. Their formulas see the new solution, the new time, and the old values of all of them.

    Args:
        initial: s at the start, in x, y and z.
        rate: ds/dt, so that a step of length k adds k times this.
        update: The new s, instead of a rate.
    """

    initial: Value = 0
    rate: Value | None = None
    update: Value | None = None

    @staticmethod
    def named(name: str) -> Expression:
        """The state variable of this name as a symbol, for a law's parameter or for a piece's function."""
        require_free_name(name)
        return variable(name)


def require_free_name(name: Any) -> None:
    """Raise unless a state variable may have this name."""
    if not isinstance(name, str) or not name.isidentifier():
        raise InputError("a name has only letters, digits and _")
    if name in _BUILT_IN or _BUILT_IN_FAMILIES.fullmatch(name):
        raise InputError(f"the name '{name}' is built in: choose another")


@dataclass(frozen=True)
class Declaration:
    """One law of an entry, and the `state` that came with it.

    Attributes:
        key: That of the user's entry or term.
        state: A `State` by name, or None.
        law_key: That of the law.
        aliases: What the names `u` and `multiplier` stand for, if they are other observed values.
    """

    key: str
    state: Any
    law: Any = None
    law_key: str = ""
    aliases: Mapping[str, str] = field(default_factory=dict)

    @property
    def zone(self) -> Zone | None:
        """The cohesive zone that the law is, if it is one."""
        return self.law._zone if isinstance(self.law, Law) else None

    @property
    def separation(self) -> Expression:
        """That of the zone, in the observed values."""
        argument = variable(self.aliases.get("u", "u"))
        return argument if self.zone and self.zone.sheared else -argument


@dataclass(frozen=True)
class Rule:
    """How one variable changes. `key` names the formula in messages."""

    key: str
    formula: Expression
    is_rate: bool


class EntryState:
    """The state variables of one entry, at its nodes. The methods are collective.

    An irreversible cohesive zone adds the one that it needs.

    Args:
        declarations: The entry's laws.
        observable: The names of what the entry can tell of a solution.
        space: A scalar or vector Lagrange space.
        nodes: An index into its `points`. A node may come several times.

    Attributes:
        rules: Those of the variables, by name.
        initial: Their values at the start.
        values: Those that the laws and bounds see. It is always the same dictionary.
        healing: The declarations whose law is a cohesive zone that heals.
    """

    def __init__(
        self,
        declarations: Sequence[Declaration],
        observable: Collection[str],
        space: Space,
        nodes: np.ndarray,
    ) -> None:
        self.key = declarations[0].key
        self.space = space
        self.nodes = nodes
        self.comm = space.comm
        self.healing = [each for each in declarations if each.zone and not each.zone.irreversible]
        self.rules: dict[str, Rule] = {}
        self.initial: dict[str, np.ndarray] = {}
        states = _declared(declarations)
        starts = {}
        for name, (key, state, aliases) in states.items():
            with under(f"{key}.initial"):
                starts[name] = agreed_expression(self.comm, state.initial, COORDINATES, keep_live=True)
            self.rules[name] = self._rule(name, key, state, (*observable, *aliases, *states), aliases)
        used = [rule.formula.variables for rule in self.rules.values()]
        used += [each.variables for each in starts.values()]
        used += [each.zone.variables for each in self.healing if each.zone]
        self.variables = frozenset[str]().union(*used)
        with under(f"{self.key}.state"):
            self._coefficients = LiveValues(self.variables, space, nodes)
        self.values: dict[str, np.ndarray] = {}
        for name, start in starts.items():
            self.initial[name] = self.finite(start, f"{states[name][0]}.initial", {})
        self.values.update(self.initial)

    def _rule(
        self, name: str, key: str, state: State, known: Collection[str], aliases: Mapping[str, str]
    ) -> Rule:
        is_rate = state.rate is not None
        if is_rate and state.update is not None:
            raise InputError("give either `rate` or `update`", key)
        key += ".rate" if is_rate else ".update"
        given = next(each for each in (state.rate, state.update, variable(name)) if each is not None)
        with under(key):
            formula = agreed_expression(self.comm, given, (*known, *SPACE_TIME), keep_live=True)
        return Rule(key, formula.substitute(**{a: variable(b) for a, b in aliases.items()}), is_rate)

    def evaluated(self, formula: Expression, observed: Mapping[str, Any]) -> np.ndarray:
        """The formula at the nodes, for the present `values` and these others."""
        given = located(self.space.points[self.nodes]) | self._coefficients() | self.values | dict(observed)
        with agreed(self.comm):
            return np.broadcast_to(formula(given), len(self.nodes)).copy()

    def finite(self, formula: Expression, key: str, observed: Mapping[str, Any]) -> np.ndarray:
        """The same, but an InputError for `key` where it is not finite."""
        values = self.evaluated(formula, observed)
        with agreed(self.comm):
            if len(bad := np.flatnonzero(~np.isfinite(values))):
                place = position(self.space.points[self.nodes[bad[0]]], self.space.V.mesh.geometry.dim)
                moment = f" when t = {observed['t']:g}" if "t" in observed else ""
                raise InputError(f"must be finite, but is {values[bad[0]]} at {place}{moment}", key)
        return values

    def ranges(self, law: Law, evolving: bool) -> dict[str, Interval]:
        """For a proof of the law's steepest slope: the values that each variable needs to be tried with."""
        if not evolving:
            return {name: Interval.point(values) for name, values in self.initial.items()}
        result = dict.fromkeys(self.rules, EVERYTHING)
        zone = law._zone
        if zone and zone.irreversible and zone.memory not in zone.variables:
            result[zone.memory] = Interval.point(0)  # a zone is steepest while it is intact
        return result


def _declared(declarations: Sequence[Declaration]) -> dict[str, tuple[str, State, Mapping[str, str]]]:
    """For each variable by name: its key, its description, and the aliases in its formulas."""
    result: dict[str, tuple[str, State, Mapping[str, str]]] = {}
    for each in declarations:
        if not isinstance(each.state, Mapping | None):
            raise InputError("expected a State for each name, in a dictionary", f"{each.key}.state")
        for name, given in (each.state or {}).items():
            key = f"{each.key}.state.{name}"
            with under(key):
                require_free_name(name)
                if name in result:
                    raise InputError("a term on the same facets has it already, and shares it with this one")
                result[name] = (key, _as_state(given), each.aliases)
    for each in declarations:
        if each.zone and each.zone.irreversible:
            name = each.zone.memory
            key, state, aliases = result.get(name, (each.law_key, State(), {}))
            if state.rate is None and state.update is None:
                state = replace(state, update=apply("max", variable(name), each.separation))
            result[name] = (key, state, aliases)
    return result


def _as_state(given: Any) -> State:
    if isinstance(given, Mapping):
        keys = [each.name for each in fields(State)]
        return State(**{resolve("key", key, keys): value for key, value in given.items()})
    if not isinstance(given, State):
        raise InputError("expected a State")
    return given
