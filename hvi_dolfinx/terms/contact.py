"""Gaps, normal laws and friction as nodal constraints, and the tractions that come back."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hvi_dolfinx.errors import InputError
from hvi_dolfinx.expressions.convert import SPACE_TIME
from hvi_dolfinx.expressions.tree import located, restricted
from hvi_dolfinx.fem.nodal_values import Converter, LiveValues, NodalValues
from hvi_dolfinx.laws import Law
from hvi_dolfinx.parallel import agreed, anywhere
from hvi_dolfinx.solver import Constraints, Discs, NodalLaw, Solution
from hvi_dolfinx.solver.multipliers import disc_selections, selections
from hvi_dolfinx.terms.checks import checked_law, require_sound
from hvi_dolfinx.terms.contact_entry import ContactEntry
from hvi_dolfinx.terms.contact_nodes import ContactNodes
from hvi_dolfinx.terms.side_maps import NormalMap, SlipMap, prescribed_slots

LAGGED = ("pressure", "un")  # what a friction law may take from the solution, besides its own argument


@dataclass
class _PlacedLaw:
    """A law at some corners. Its argument is sign · stretch · (unknown - centre), the sign being built in."""

    key: str
    law: Law
    corners: np.ndarray
    normal: bool


@dataclass
class Tractions:
    """What a solution has on the contact. Forces are per unit area.

    Attributes:
        pressure: For each side, -σ_ν. It is negative where glue pulls.
        rigid: The part of that which the rigid limit bears.
        tangential: For each side, the vector σ_τ.
        closed: Whether the side is on its rigid limit.
        un, ut: Its normal component and the length of its slip.
        normal, friction: For each corner, the value of that law.
    """

    pressure: np.ndarray
    rigid: np.ndarray
    tangential: np.ndarray
    closed: np.ndarray
    un: np.ndarray
    ut: np.ndarray
    normal: np.ndarray
    friction: np.ndarray

    def lagged(self) -> dict[str, np.ndarray]:
        """The values of `LAGGED`. Friction feels no tension."""
        return {"pressure": self.pressure.clip(0), "un": self.un}


class ContactTerms:
    """The entries as bounds and laws on the turned unknowns. The methods are collective.

    Args:
        nodes: Where the entries lie.
        entries: What holds there.
        converter: For some unknowns, the map from a bound's values there to its coefficients, if they differ.

    Attributes:
        bounds: For each entry, its "lower" and "upper" bound at its corners, if it has them.
        friction_laws: For each entry, its friction law as one of the slip, or None.
        keys: That of each law in the constraints, in their order.
        followed: Those of `LAGGED` that a friction law uses, as Coulomb's does the pressure.
        pressure, tractions: Those of the loaded state.
    """

    def __init__(
        self,
        nodes: ContactNodes,
        entries: Sequence[ContactEntry],
        converter: Callable[[np.ndarray], Converter | None] = lambda unknowns: None,
    ) -> None:
        self.nodes = nodes
        self.comm = nodes.comm
        self.entries = entries
        self.normal_map = NormalMap(nodes)
        self.slip_map = SlipMap(nodes)
        self.bounds = [self._bounds(k, converter) for k in range(len(entries))]
        self.friction_laws = [_friction_law(entry) for entry in entries]
        self._nodal_laws: list[_PlacedLaw] = []
        self.disc_laws: list[_PlacedLaw] = []
        for k in range(len(entries)):
            self._place_normal_law(k)
            self._place_friction_law(k)
        self.keys = [each.key for each in self._nodal_laws + self.disc_laws]
        laws = [*(entry.normal for entry in entries), *self.friction_laws]
        used = frozenset[str]().union(*(law._variables for law in laws if law))
        self.coefficients = LiveValues(used, nodes.vectors, nodes.corner_nodes)
        self.followed = [name for name in LAGGED if name in used]
        self.pressure = np.zeros(len(nodes.area))
        self.tractions: Tractions | None = None
        names = dict.fromkeys(name for entry in entries for name in entry.variables)
        self._by_facet = {name: [np.zeros(len(entry.facets.keys)) for entry in entries] for name in names}
        self._by_corner: dict[str, np.ndarray] = {}

    def _bounds(self, k: int, converter: Callable[[np.ndarray], Converter | None]) -> dict[str, NodalValues]:
        nodes = self.nodes
        entry = self.entries[k]
        own = nodes.entry == k
        convert = converter(nodes.unknowns[nodes.side[own], 0])
        return {
            side: NodalValues(
                value, nodes.vectors, nodes.corner_nodes[own], entry.keys[side], absent, convert
            )
            for side, value, absent in (("lower", entry.lower, -np.inf), ("upper", entry.upper, np.inf))
            if value is not None
        }

    def _corners(self, k: int, sides: np.ndarray) -> np.ndarray:
        """The corners of entry k on the flagged sides."""
        return np.flatnonzero((self.nodes.entry == k) & sides[self.nodes.side])

    def _place(self, k: int, part: str, law: Law, sides: np.ndarray) -> None:
        corners = self._corners(k, sides)
        if anywhere(self.comm, len(corners)):
            self._nodal_laws.append(_PlacedLaw(self.entries[k].keys[part], law, corners, part == "normal"))

    def _place_normal_law(self, k: int) -> None:
        entry = self.entries[k]
        if entry.normal is None:
            return
        key = entry.keys["normal"]
        law = checked_law(self.comm, entry.normal, ("un", *entry.variables, "u", *SPACE_TIME), key)
        if "un" in law._variables:
            raise InputError("a normal law has one argument, u or un, on which its breaks cannot depend", key)
        normal = self.normal_map
        self._place(k, "normal", law, normal.plain)
        self._place(k, "normal", law._stretched(1), (normal.rate > 0) & ~normal.plain)
        self._place(k, "normal", law._stretched(-1), normal.rate < 0)

    def _place_friction_law(self, k: int) -> None:
        if (given := self.friction_laws[k]) is None:
            return
        law = given._mirrored()
        slip = self.slip_map
        self._place(k, "friction", law, slip.on_line & slip.plain)
        self._place(k, "friction", law._stretched(1), slip.on_line & ~slip.plain)
        if self.nodes.dim == 3:
            key = self.entries[k].keys["friction"]
            self.disc_laws.append(_PlacedLaw(key, law, self._corners(k, slip.on_disc), normal=False))

    def load(self, name: str, entry: int, values: np.ndarray) -> None:
        """Give a state variable its value on each facet of an entry. Not collective."""
        self._by_facet[name][entry] = values
        self._by_corner.pop(name, None)

    def at_corners(self, name: str) -> np.ndarray:
        """The loaded values of a state variable."""
        if name not in self._by_corner:
            self._by_corner[name] = self.nodes.at_corners(self._by_facet[name])
        return self._by_corner[name]

    def variables(self, t: float, lagged: Mapping[str, np.ndarray] | None = None) -> dict[str, Any]:
        """All that the laws may depend on, at the corners. `lagged`, by side, replaces the loaded values."""
        un = self.tractions.un if self.tractions else np.zeros(len(self.pressure))
        by_side = {"pressure": self.pressure, "un": un, **(lagged or {})}
        result = located(self.nodes.points, t) | self.coefficients()
        result |= {name: self.at_corners(name) for name in self._by_facet}
        return result | {name: values[self.nodes.side] for name, values in by_side.items()}

    def limits(self, t: float) -> tuple[np.ndarray, np.ndarray]:
        """The bounds on the normal component at the corners; infinite where there is none."""
        count = len(self.nodes.side)
        result = {"lower": np.full(count, -np.inf), "upper": np.full(count, np.inf)}
        for k, bounds in enumerate(self.bounds):
            for side, bound in bounds.items():
                result[side][self.nodes.entry == k] = bound(t)
        return result["lower"], result["upper"]

    def constraints(
        self, others: Constraints, t: float, lagged: Mapping[str, np.ndarray] | None = None
    ) -> Constraints:
        """The other constraints, with the entries at the time t. `lagged` is as for `variables`."""
        nodes = self.nodes
        normal = self.normal_map
        slip = self.slip_map
        known = np.where(prescribed_slots(nodes), others.lower[nodes.unknowns], 0)
        normal_centre = normal.centre(known)
        slip_centre = slip.centre(known, others.lower)
        lower, upper = self._tightened(others, normal_centre, t)
        given = self.variables(t, lagged)

        def nodal_law(placed: _PlacedLaw, unknowns: np.ndarray) -> NodalLaw:
            sides = nodes.side[placed.corners]
            own = restricted(given, placed.corners)
            own["stretch"] = (np.abs(normal.divisor) if placed.normal else slip.stretch[:, 0])[sides]
            own["centre"] = (normal_centre if placed.normal else slip_centre[:, 0])[sides]
            used = {name: own[name] for name in placed.law._variables}
            law = NodalLaw(placed.law, unknowns[sides], nodes.weights[placed.corners], used)
            require_sound(law, placed.key)
            return law

        with agreed(self.comm):
            if (lower > upper).any():
                raise InputError(f"the gaps of two sides leave a node no room when t = {t:g}", "contact")
            laws = [
                nodal_law(each, normal.unknown if each.normal else slip.unknowns[:, 0])
                for each in self._nodal_laws
            ]
            radial = [nodal_law(each, np.cumsum(slip.on_disc) - 1) for each in self.disc_laws]
        discs = others.discs
        if radial:
            on = slip.on_disc
            discs = Discs(slip.unknowns[on], slip_centre[on], slip.stretch[on], radial)
        return replace(others, lower=lower, upper=upper, laws=[*others.laws, *laws], discs=discs)

    def _tightened(self, others: Constraints, centre: np.ndarray, t: float) -> tuple[np.ndarray, np.ndarray]:
        """The lower and upper bounds of all unknowns, with those that the limits on un give."""
        normal = self.normal_map
        lower_limits, upper_limits = self.limits(t)
        least = np.full(len(centre), -np.inf)
        most = np.full(len(centre), np.inf)
        np.maximum.at(least, self.nodes.side, lower_limits)
        np.minimum.at(most, self.nodes.side, upper_limits)
        # The values of the unknowns at which un meets its limits.
        self._at_least = centre + least / normal.divisor
        self._at_most = centre + most / normal.divisor
        rising = normal.divisor > 0
        moves = normal.moves
        lower = others.lower.copy()
        upper = others.upper.copy()
        np.maximum.at(lower, normal.unknown[moves], np.where(rising, self._at_least, self._at_most)[moves])
        np.minimum.at(upper, normal.unknown[moves], np.where(rising, self._at_most, self._at_least)[moves])
        return lower, upper

    def tractions_of(self, solution: Solution) -> Tractions:
        """Those of a solution of the constraints last made."""
        with agreed(self.comm):
            return self._tractions(solution.constraints, solution.x, solution.force)

    def _tractions(self, constraints: Constraints, x: np.ndarray, force: np.ndarray) -> Tractions:
        nodes = self.nodes
        slip = self.slip_map
        normal = np.zeros(len(nodes.side))
        friction = np.zeros(len(nodes.side))
        resistance = np.zeros((len(nodes.side_node), 2))  # the force against each component of z
        if self.disc_laws and (discs := constraints.discs):
            sizes, on_discs, _ = disc_selections(constraints, x, force)
            resistance[slip.on_disc] = on_discs
            force = force.copy()
            force[discs.vectors] += on_discs * discs.stretch
            for placed, size in zip(self.disc_laws, sizes, strict=True):
                friction[placed.corners] = size
        chosen, reaction = selections(constraints, x, force)
        for placed, values in zip(
            self._nodal_laws, chosen[len(chosen) - len(self._nodal_laws) :], strict=True
        ):
            sides = nodes.side[placed.corners]
            if placed.normal:
                normal[placed.corners] = values / self.normal_map.rate[sides]
            else:
                signed = values / slip.stretch[sides, 0]
                friction[placed.corners] = np.abs(signed)
                np.add.at(resistance[:, 0], sides, nodes.weights[placed.corners] * signed)
        rigid, closed = self._rigid_pressure(x, reaction)
        return Tractions(
            pressure=nodes.by_side(nodes.weights * normal) / nodes.area + rigid,
            rigid=rigid,
            tangential=-slip.tangential(resistance) / nodes.area[:, None],
            closed=closed,
            un=self.normal_map.values(x),
            ut=slip.lengths(x),
            normal=normal,
            friction=friction,
        )

    def _rigid_pressure(self, x: np.ndarray, reaction: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each side: its share of the bounds' reaction per unit area, and whether it is on a limit."""
        normal = self.normal_map
        on_lower = normal.moves & (x[normal.unknown] == self._at_least)
        on_upper = normal.moves & (x[normal.unknown] == self._at_most)
        closed = on_lower | on_upper
        sharing = np.bincount(normal.unknown[closed], minlength=len(x))[normal.unknown].clip(1)
        borne = reaction[normal.unknown] / np.where(closed, normal.rate, 1) / sharing
        pressure = borne.clip(np.where(on_lower, -np.inf, 0), np.where(on_upper, np.inf, 0)) / self.nodes.area
        held_closed = ~normal.moves & (self._at_most <= 0)
        return pressure, closed | held_closed


def _friction_law(entry: ContactEntry) -> Law | None:
    if entry.friction is None:
        return None
    variables = ("ut", *LAGGED, *entry.variables, "u", *SPACE_TIME)
    return checked_law(entry.facets.mesh.comm, entry.friction, variables, entry.keys["friction"])._of_slip()
