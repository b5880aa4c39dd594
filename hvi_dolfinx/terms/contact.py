"""Gaps, normal laws and friction as nodal constraints, and the tractions that come back."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from hvi_dolfinx.errors import InputError
from hvi_dolfinx.expressions.convert import SPACE_TIME
from hvi_dolfinx.expressions.tree import located, restricted
from hvi_dolfinx.fem.facets import Facets
from hvi_dolfinx.fem.nodal_values import LiveValues, NodalValues
from hvi_dolfinx.laws import Law
from hvi_dolfinx.parallel import agreed
from hvi_dolfinx.solver import Constraints, Discs, NodalLaw, Solution
from hvi_dolfinx.solver.multipliers import disc_selections, selections
from hvi_dolfinx.terms.contact_nodes import ContactNodes
from hvi_dolfinx.terms.frames import PRESCRIBED
from hvi_dolfinx.terms.nodal import checked_law, require_sound


@dataclass(frozen=True, eq=False)
class ContactEntry:
    """On some facets: bounds and a law on the normal component, and a law on the length of the slip.

    Attributes:
        keys: For messages: the key of each of `lower`, `upper`, `normal` and `friction` that is given.
        variables: The range of each state variable that the laws may use. It has a value for each facet.
        multipliers: For "normal" and "friction", the name under which to report the multiplier, if any.
    """

    name: str
    keys: dict[str, str]
    facets: Facets
    lower: Any = None
    upper: Any = None
    normal: Law | None = None
    friction: Law | None = None
    variables: dict[str, tuple[float, float]] = field(default_factory=dict)
    multipliers: dict[str, Any] = field(default_factory=dict)

    @property
    def bounded(self) -> bool:
        return self.lower is not None or self.upper is not None


@dataclass
class _Use:
    """A law at some corners, whose argument is sign · stretch · (unknown - centre)."""

    key: str
    law: Law
    corners: np.ndarray
    normal: bool


@dataclass
class Tractions:
    """Per unit area. A row per side; for the laws' own `normal` and `friction`, one per corner."""

    pressure: np.ndarray  # -σ_ν; negative where glue pulls
    tangential: np.ndarray  # σ_τ
    closed: np.ndarray  # on the rigid limit
    un: np.ndarray
    ut: np.ndarray
    normal: np.ndarray
    friction: np.ndarray
    rigid: np.ndarray  # the part of the pressure that the rigid limit bears


class ContactTerms:
    """The entries as bounds and laws on the turned unknowns. Collective.

    Attributes:
        bounds: For each entry, its "lower" and "upper" bound at its corners, if it has them.
        follows_pressure: Whether a friction law does, as Coulomb's.
        pressure, tractions: Those of the loaded state.
    """

    def __init__(self, nodes: ContactNodes, entries: Sequence[ContactEntry]) -> None:
        self.nodes = nodes
        self.comm = nodes.comm
        self.entries = entries
        axes, every = nodes.axes, np.arange(len(nodes.side_node))
        self._given = nodes.frames.kinds[nodes.side_node] == PRESCRIBED
        self._pushed = nodes.unknowns[every, np.maximum(axes.normal_slot, 0)]
        self._rate = np.where(axes.normal_slot >= 0, axes.normal[every, axes.normal_slot], 0)
        self._lay_out_slip()
        self.uses: list[_Use] = []
        self.disc_uses: list[_Use] = []
        self.bounds = [self._bounds(k, entry) for k, entry in enumerate(entries)]
        for k, entry in enumerate(entries):
            self._add(k, entry)
        uses = self.uses + self.disc_uses
        self.keys = [use.key for use in uses]
        used = frozenset[str]().union(
            *(law._variables for entry in entries for law in (entry.normal, entry.friction) if law)
        )
        self.coefficients = LiveValues(used, nodes.vectors, nodes.corner_nodes)
        self.follows_pressure = "pressure" in used
        self.pressure = np.zeros(len(nodes.area))
        self.tractions: Tractions | None = None
        names = dict.fromkeys(name for entry in entries for name in entry.variables)
        self._by_facet = {name: [np.zeros(len(entry.facets.keys)) for entry in entries] for name in names}
        self._by_corner: dict[str, np.ndarray] = {}

    def _bounds(self, k: int, entry: ContactEntry) -> dict[str, NodalValues]:
        at = self.nodes.corner_nodes[self.nodes.entry == k]
        return {
            side: NodalValues(value, self.nodes.vectors, at, entry.keys[side], absent)
            for side, value, absent in (("lower", entry.lower, -np.inf), ("upper", entry.upper, np.inf))
            if value is not None
        }

    def _lay_out_slip(self) -> None:
        """Each side's slip in its tangent plane: up to two unknowns, each with a direction and a stretch."""
        nodes, axes = self.nodes, self.nodes.axes
        self._count = axes.moving.sum(axis=1) * nodes.rubs
        # A slip with one free component and one prescribed borrows a prescribed unknown for the latter.
        slots = np.argsort(np.where(axes.moving, 0, np.where(self._given, 1, 2)), axis=1, kind="stable")[
            :, :2
        ]
        self._slid = np.take_along_axis(nodes.unknowns, slots, axis=1)
        columns = np.take_along_axis(axes.slip, slots[:, None, :], axis=2).transpose(0, 2, 1)
        self._stretch = np.linalg.norm(columns, axis=2)
        self._along = columns / np.maximum(self._stretch, 1e-300)[..., None]
        self._disc = (self._count > 0) & (nodes.dim == 3) & ~axes.reduced
        if nodes.dim == 3:
            lone = self._disc & (self._count == 1)
            self._along[lone, 1], self._stretch[lone, 1] = (
                np.cross(nodes.normals[lone], self._along[lone, 0]),
                1,
            )
        self._stretch[np.abs(self._stretch - 1) < 1e-12] = 1

    def _add(self, k: int, entry: ContactEntry) -> None:
        nodes, own = self.nodes, self.nodes.entry == k
        state = entry.variables

        def use(key: str, law: Law, sides: np.ndarray, normal: bool) -> _Use:
            return _Use(key, law, np.flatnonzero(own & sides[nodes.side]), normal)

        for name, variables in (("normal", ("un", *state)), ("friction", ("ut", "pressure", *state))):
            if (law := getattr(entry, name)) is None:
                continue
            key = entry.keys[name]
            law = checked_law(law, (*variables, "u", *SPACE_TIME), key)
            if name == "normal":
                plain = (self._rate == 1) & ~(nodes.axes.normal * self._given).any(axis=1)
                choices = [
                    (law, plain),
                    (law._stretched(1), (self._rate > 0) & ~plain),
                    (law._stretched(-1), self._rate < 0),
                ]
            else:
                law, line = law._mirrored(), (self._count > 0) & ~self._disc
                plain = (self._stretch[:, 0] == 1) & ~(nodes.axes.slip.any(axis=1) & self._given).any(axis=1)
                choices = [(law, line & plain), (law._stretched(1), line & ~plain)]
                if nodes.dim == 3:
                    self.disc_uses.append(use(key, law, self._disc, False))
            for variant, sides in choices:
                each = use(key, variant, sides, name == "normal")
                if self.comm.allreduce(len(each.corners)):
                    self.uses.append(each)

    def load(self, name: str, entry: int, values: np.ndarray) -> None:
        """Give a state variable its value on each facet of an entry."""
        self._by_facet[name][entry] = values
        self._by_corner.pop(name, None)

    def at_corners(self, name: str) -> np.ndarray:
        """The loaded values of a state variable."""
        if name not in self._by_corner:
            self._by_corner[name] = self.nodes.at_corners(self._by_facet[name])
        return self._by_corner[name]

    def variables(self, t: float, pressure: np.ndarray) -> dict[str, Any]:
        """All that the laws may depend on, at the corners."""
        state = {name: self.at_corners(name) for name in self._by_facet}
        return (
            located(self.nodes.points, t)
            | self.coefficients()
            | state
            | {"pressure": pressure[self.nodes.side]}
        )

    def limits(self, t: float) -> tuple[np.ndarray, np.ndarray]:
        """The bounds on the normal component at the corners; infinite where there is none."""
        count = len(self.nodes.side)
        result = {"lower": np.full(count, -np.inf), "upper": np.full(count, np.inf)}
        for k, bounds in enumerate(self.bounds):
            for side, bound in bounds.items():
                result[side][self.nodes.entry == k] = bound(t)
        return result["lower"], result["upper"]

    def constraints(
        self, prescribed: Constraints, t: float, pressure: np.ndarray | None = None
    ) -> Constraints:
        """Add the entries to the other constraints. `pressure`, by side, replaces the loaded one."""
        nodes, side = self.nodes, self.nodes.side
        known = np.where(self._given, prescribed.lower[nodes.unknowns], 0)
        rate = np.where(self._rate == 0, 1, self._rate)
        normal_centre = -(nodes.axes.normal * known).sum(axis=1) / rate
        offset = np.einsum("skd,sdr,sr->sk", self._along, nodes.axes.slip, known)
        centre = -offset / np.maximum(self._stretch, 1e-300)
        lone = self._disc & (self._count == 1)
        centre[lone, 1] += prescribed.lower[self._slid[lone, 1]]

        lower, upper = prescribed.lower.copy(), prescribed.upper.copy()
        least = np.full(len(rate), -np.inf)
        most = np.full(len(rate), np.inf)
        for tighten, by_side, by_corner in zip(
            (np.maximum, np.minimum), (least, most), self.limits(t), strict=True
        ):
            tighten.at(by_side, side, by_corner)
        # The values of the unknowns at which the normal component meets its bounds.
        self._lower = normal_centre + least / rate
        self._upper = normal_centre + most / rate
        moves = self._rate != 0
        np.maximum.at(lower, self._pushed[moves], np.where(rate > 0, self._lower, self._upper)[moves])
        np.minimum.at(upper, self._pushed[moves], np.where(rate > 0, self._upper, self._lower)[moves])
        given = self.variables(t, self.pressure if pressure is None else pressure)

        def placed(use: _Use, unknowns: np.ndarray, stretch: np.ndarray, centre: np.ndarray) -> NodalLaw:
            own = restricted(given, use.corners) | {
                "stretch": stretch[side[use.corners]],
                "centre": centre[side[use.corners]],
            }
            law = NodalLaw(
                use.law,
                unknowns[side[use.corners]],
                nodes.weights[use.corners],
                {name: own[name] for name in use.law._variables},
            )
            require_sound(law, use.key)
            return law

        with agreed(self.comm):
            if (lower > upper).any():
                raise InputError(f"the gaps of two sides leave a node no room when t = {t:g}", "contact")
            pushing, sliding = (
                (self._pushed, np.abs(rate), normal_centre),
                (self._slid[:, 0], self._stretch[:, 0], centre[:, 0]),
            )
            laws = [placed(use, *(pushing if use.normal else sliding)) for use in self.uses]
            radial = [placed(use, np.cumsum(self._disc) - 1, *sliding[1:]) for use in self.disc_uses]
        discs = (
            Discs(self._slid[self._disc], centre[self._disc], self._stretch[self._disc], radial)
            if radial
            else None
        )
        return Constraints(lower, upper, [*prescribed.laws, *laws], discs)

    def tractions_of(self, solution: Solution) -> Tractions:
        """For a solution of the constraints last made. Not collective."""
        nodes, constraints, x, force = self.nodes, solution.constraints, solution.x, solution.force
        normal, friction = np.zeros(len(nodes.side)), np.zeros(len(nodes.side))
        resistance = np.zeros((len(nodes.side_node), 2))
        if constraints.discs:
            sizes, resistance[self._disc], _ = disc_selections(constraints, x, force)
            force = force.copy()
            force[constraints.discs.vectors] += resistance[self._disc] * constraints.discs.stretch
            for use, size in zip(self.disc_uses, sizes, strict=True):
                friction[use.corners] = size
        chosen, rest = selections(constraints, x, force)
        for use, values in zip(self.uses, chosen[len(chosen) - len(self.uses) :], strict=True):
            sides = nodes.side[use.corners]
            if use.normal:
                normal[use.corners] = values / self._rate[sides]
            else:
                friction[use.corners] = np.abs(values) / self._stretch[sides, 0]
                np.add.at(
                    resistance[:, 0], sides, nodes.weights[use.corners] * values / self._stretch[sides, 0]
                )
        on_lower = (self._rate != 0) & (x[self._pushed] == self._lower)
        on_upper = (self._rate != 0) & (x[self._pushed] == self._upper)
        closed = on_lower | on_upper
        sharing = np.bincount(self._pushed[closed], minlength=len(x))[self._pushed].clip(1)
        borne = rest[self._pushed] / np.where(closed, self._rate, 1) / sharing
        rigid = borne.clip(np.where(on_lower, -np.inf, 0), np.where(on_upper, np.inf, 0)) / nodes.area
        y = x[nodes.unknowns]
        slip = np.linalg.norm(np.einsum("sdr,sr->sd", nodes.axes.slip, y), axis=1)
        return Tractions(
            pressure=nodes.by_side(nodes.weights * normal) / nodes.area + rigid,
            tangential=-np.einsum("sk,skd->sd", resistance, self._along) / nodes.area[:, None],
            closed=closed | ((self._rate == 0) & (self._upper <= 0)),
            un=(nodes.axes.normal * y).sum(axis=1),
            ut=np.where(slip > 1e-14 * np.abs(y).max(axis=1), slip, 0),
            normal=normal,
            friction=friction,
            rigid=rigid,
        )
