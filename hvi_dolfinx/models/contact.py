"""Gaps, normal laws and friction as nodal constraints, and the tractions that come back."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from hvi_dolfinx.errors import InputError, under
from hvi_dolfinx.expressions import expression
from hvi_dolfinx.expressions.convert import SPACE_TIME
from hvi_dolfinx.expressions.tree import located, restricted
from hvi_dolfinx.laws import Law
from hvi_dolfinx.models.contact_nodes import ContactNodes
from hvi_dolfinx.models.data import position
from hvi_dolfinx.models.entries import Contact
from hvi_dolfinx.models.frames import PRESCRIBED
from hvi_dolfinx.models.terms import checked_law, require_sound
from hvi_dolfinx.parallel import agreed
from hvi_dolfinx.solver import Constraints, Discs, NodalLaw, Solution
from hvi_dolfinx.solver.multipliers import disc_selections, selections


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


class ContactLaws:
    """Collective."""

    def __init__(self, nodes: ContactNodes, entries: Sequence[Contact]) -> None:
        self.nodes, self.comm, self.entries = nodes, nodes.comm, entries
        axes, every = nodes.axes, np.arange(len(nodes.side_node))
        self._given = nodes.frames.kinds[nodes.side_node] == PRESCRIBED
        self._pushed = nodes.unknowns[every, np.maximum(axes.normal_slot, 0)]
        self._rate = np.where(axes.normal_slot >= 0, axes.normal[every, axes.normal_slot], 0)
        self._lay_out_slip()
        self.uses: list[_Use] = []
        self.disc_uses: list[_Use] = []
        self.gaps: list[Any] = []
        for k, entry in enumerate(entries):
            with under(f"contact[{k}].gap"):
                self.gaps.append(None if entry.gap is None else expression(entry.gap))
            self._add(k, entry)
        self.coulomb = any(entry.friction and "pressure" in entry.friction._variables for entry in entries)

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

    def _add(self, k: int, entry: Contact) -> None:
        nodes, own = self.nodes, self.nodes.entry == k
        state = ["beta"] * (entry.bonding is not None)

        def use(key: str, law: Law, sides: np.ndarray, normal: bool) -> _Use:
            return _Use(key, law, np.flatnonzero(own & sides[nodes.side]), normal)

        for name, variables in (("normal", ("un", *state)), ("friction", ("ut", "pressure", *state))):
            if (law := getattr(entry, name)) is None:
                continue
            key = f"contact[{k}].{name}"
            if isinstance(law, Law) and "beta" in law._variables and not state:
                raise InputError("the law uses beta, but this entry has no `bonding`", key)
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

    def variables(self, t: float, beta: np.ndarray | float, pressure: np.ndarray) -> dict[str, Any]:
        """At the corners."""
        return located(self.nodes.points, t) | {"beta": beta, "pressure": pressure[self.nodes.side]}

    def gap(self, t: float) -> np.ndarray:
        """At the corners; infinite where there is no rigid limit."""
        nodes, result = self.nodes, np.full(len(self.nodes.side), np.inf)
        with agreed(self.comm):
            for k, gap in enumerate(self.gaps):
                if gap is not None:
                    result[nodes.entry == k] = gap(located(nodes.points[nodes.entry == k], t))
                    if not (result > -np.inf).all():
                        place = position(nodes.points[np.argmin(result > -np.inf)], nodes.dim)
                        raise InputError(
                            f"the gap is not a number at {place} when t = {t:g}", f"contact[{k}].gap"
                        )
        return result

    def constraints(
        self, prescribed: Constraints, t: float, beta: np.ndarray, pressure: np.ndarray
    ) -> Constraints:
        """Add the contact to the prescribed values. `beta` is by corner and `pressure` by side."""
        nodes, side = self.nodes, self.nodes.side
        known = np.where(self._given, prescribed.lower[nodes.unknowns], 0)
        rate = np.where(self._rate == 0, 1, self._rate)
        normal_centre = -(nodes.axes.normal * known).sum(axis=1) / rate
        offset = np.einsum("skd,sdr,sr->sk", self._along, nodes.axes.slip, known)
        centre = -offset / np.maximum(self._stretch, 1e-300)
        lone = self._disc & (self._count == 1)
        centre[lone, 1] += prescribed.lower[self._slid[lone, 1]]

        lower, upper = prescribed.lower.copy(), prescribed.upper.copy()
        self._limit = np.full(len(rate), np.inf)
        np.minimum.at(self._limit, side, self.gap(t))
        self._limit = normal_centre + self._limit / rate
        np.minimum.at(upper, self._pushed[self._rate > 0], self._limit[self._rate > 0])
        np.maximum.at(lower, self._pushed[self._rate < 0], self._limit[self._rate < 0])
        given = self.variables(t, beta, pressure)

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
        return Constraints(lower, upper, laws, discs)

    def tractions(self, solution: Solution) -> Tractions:
        """For a solution of the constraints last made. Not collective."""
        nodes, constraints, x, force = self.nodes, solution.constraints, solution.x, solution.force
        normal, friction = np.zeros(len(nodes.side)), np.zeros(len(nodes.side))
        resistance = np.zeros((len(nodes.side_node), 2))
        if constraints.discs:
            sizes, resistance[self._disc] = disc_selections(constraints, x, force)
            force = force.copy()
            force[constraints.discs.pairs] += resistance[self._disc] * constraints.discs.stretch
            for use, size in zip(self.disc_uses, sizes, strict=True):
                friction[use.corners] = size
        chosen, rest = selections(constraints, x, force)
        for use, values in zip(self.uses, chosen, strict=True):
            sides = nodes.side[use.corners]
            if use.normal:
                normal[use.corners] = values / self._rate[sides]
            else:
                friction[use.corners] = np.abs(values) / self._stretch[sides, 0]
                np.add.at(
                    resistance[:, 0], sides, nodes.weights[use.corners] * values / self._stretch[sides, 0]
                )
        closed = (self._rate != 0) & (x[self._pushed] == self._limit)
        sharing = np.bincount(self._pushed[closed], minlength=len(x))[self._pushed].clip(1)
        rigid = (
            np.where(closed, rest[self._pushed] / np.where(closed, self._rate, 1) / sharing, 0).clip(0)
            / nodes.area
        )
        y = x[nodes.unknowns]
        slip = np.linalg.norm(np.einsum("sdr,sr->sd", nodes.axes.slip, y), axis=1)
        return Tractions(
            pressure=nodes.by_side(nodes.weights * normal) / nodes.area + rigid,
            tangential=-np.einsum("sk,skd->sd", resistance, self._along) / nodes.area[:, None],
            closed=closed | ((self._rate == 0) & (self._limit <= 0)),
            un=(nodes.axes.normal * y).sum(axis=1),
            ut=np.where(slip > 1e-14 * np.abs(y).max(axis=1), slip, 0),
            normal=normal,
            friction=friction,
            rigid=rigid,
        )
