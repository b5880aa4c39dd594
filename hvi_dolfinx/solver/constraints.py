"""The non-smooth part of the inclusion: laws and bounds at the unknowns that a rank owns."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

from mpi4py import MPI

import numpy as np

from hvi_dolfinx.expressions.intervals import Interval
from hvi_dolfinx.expressions.tree import restricted
from hvi_dolfinx.laws.law import Law, piece_of
from hvi_dolfinx.laws.slopes import rough_steepest
from hvi_dolfinx.parallel import anywhere


@dataclass(frozen=True, eq=False)
class NodalLaw:
    """A law under nodal quadrature: entry e adds weights[e] · ∂j(x[nodes[e]]). A node may have several."""

    law: Law
    nodes: np.ndarray
    weights: np.ndarray
    variables: dict[str, Any] = field(default_factory=dict)  # scalars, or a value per entry

    @cached_property
    def breaks(self) -> np.ndarray:
        return self.law._breaks_at(self.variables)

    @cached_property
    def jumps(self) -> np.ndarray:
        return self.law._jumps(self.breaks, self.variables)

    @cached_property
    def barriers(self) -> np.ndarray:
        """The breaks beyond which another local minimiser may lie."""
        return (self.jumps < 0) | ((self.jumps == 0) & self.law._peaks(self.breaks, self.variables))

    @cached_property
    def stops(self) -> np.ndarray:
        """The breaks that end a smooth piece. An infinite slope holds a node as a jump does."""
        left, right = self.law._sides(self.breaks, self.variables, slopes=True)
        return (self.jumps != 0) | self.barriers | np.isinf(left) | np.isinf(right)

    @cached_property
    def ends(self) -> tuple[np.ndarray, np.ndarray]:
        """For each piece, the nearest stop below and above it. A mere kink is no stop."""
        stops = self.stops
        at = np.where(stops, self.breaks, np.nan) if stops.any() else np.full((len(stops), 1), np.nan)
        edge = np.full((1, at.shape[1]), np.inf)
        below = np.fmax.accumulate(np.vstack([-edge, at]))
        above = np.fmin.accumulate(np.vstack([at, edge])[::-1])
        return below, above[::-1]

    def pieces(self, u: np.ndarray, leftward: np.ndarray) -> np.ndarray:
        """The piece of each entry; on a break, the left one where `leftward`."""
        piece = piece_of(self.breaks, u, "right")
        if len(index := np.flatnonzero(leftward)):
            piece[index] = piece_of(columns(self.breaks, index), u[index], "left")
        return piece

    def value(self, u: np.ndarray, leftward: np.ndarray) -> np.ndarray:
        """j'(u): the limit from the left where `leftward`, and from the right elsewhere."""
        return self.law._value(u, self.pieces(u, leftward), self.variables)

    def slope(self, u: np.ndarray, leftward: np.ndarray) -> np.ndarray:
        return self.law._slope(u, self.pieces(u, leftward), self.variables)

    def integral(self, start: np.ndarray, end: np.ndarray) -> np.ndarray:
        """j(end) - j(start), well enough to tell a descent from an ascent."""
        return self.law._integral(start, end, self.breaks, self.variables)

    def potential(self, u: np.ndarray) -> np.ndarray:
        """j(u) to full accuracy, with j = 0 where the law's own argument is."""
        zero = np.zeros(len(u)) + self.variables.get("centre", 0)
        return self.law._integral(zero, u, self.breaks, self.variables, precise=True)

    @cached_property
    def steepest_fall(self) -> float:
        """A rough bound on the downward slope within the pieces. Zero proves that none falls."""
        if not len(self.nodes):
            return 0.0
        box = {name: Interval(np.min(each), np.max(each)) for name, each in self.variables.items()}
        return rough_steepest(self.law, box)

    def taken(self, index: np.ndarray, nodes: np.ndarray) -> NodalLaw:
        """Some of the entries, at new node numbers."""
        variables = restricted(self.variables, index)
        return replace(self, nodes=nodes, weights=self.weights[index], variables=variables)


def columns(table: np.ndarray, index: np.ndarray) -> np.ndarray:
    """Some entries of a table with a row per break, whose single column may stand for all entries."""
    return table if table.shape[1] == 1 else table[:, index]


def lookup(table: np.ndarray, rows: np.ndarray) -> np.ndarray:
    return table[:, 0][rows] if table.shape[1] == 1 else table[rows, np.arange(len(rows))]


@dataclass(frozen=True, eq=False)
class Discs:
    """Laws in the length of z = stretch · (x[pairs] - centre): friction in a tangent plane.

    The nodes of `laws` count the pairs. No unknown is in two pairs.
    """

    pairs: np.ndarray
    centre: np.ndarray
    stretch: np.ndarray
    laws: list[NodalLaw]

    @cached_property
    def radial(self) -> Constraints:
        return Constraints(np.zeros(len(self.pairs)), np.full(len(self.pairs), np.inf), self.laws)

    def slip(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """z and its length."""
        z = self.stretch * (x[self.pairs] - self.centre)
        z[np.abs(z) <= 1e-15 * np.abs(self.stretch * self.centre)] = 0
        return z, np.hypot(z[:, 0], z[:, 1])


@dataclass(frozen=True, eq=False)
class Constraints:
    """Bounds and laws. A prescribed value is a pair of equal bounds. Every rank lists the same laws."""

    lower: np.ndarray
    upper: np.ndarray
    laws: list[NodalLaw] = field(default_factory=list)
    discs: Discs | None = None

    @cached_property
    def fixed(self) -> np.ndarray:
        return self.lower == self.upper

    @cached_property
    def nonsmooth(self) -> np.ndarray:
        """The unknowns that are not prescribed, and carry a law or a bound."""
        marked = np.isfinite(self.lower) | np.isfinite(self.upper)
        for law in self.laws:
            marked[law.nodes] = True
        marked &= ~self.fixed
        if self.discs:
            marked[self.discs.pairs] = True  # a prescribed component still counts in the slip
        return marked

    @property
    def every_law(self) -> list[NodalLaw]:
        return self.laws + (self.discs.laws if self.discs else [])

    def force(self, x: np.ndarray, leftward: np.ndarray) -> np.ndarray:
        """Σ w j'(x), taking the limit from the left where `leftward` and from the right elsewhere."""
        return self._summed(x, leftward, lambda each: each.value)

    def slope(self, x: np.ndarray, leftward: np.ndarray) -> np.ndarray:
        return self._summed(x, leftward, lambda each: each.slope)

    def _summed(self, x: np.ndarray, leftward: np.ndarray, method: Callable[[NodalLaw], Any]) -> np.ndarray:
        result = np.zeros(len(x))
        for each in self.laws:
            values = method(each)(x[each.nodes], leftward[each.nodes])
            result += np.bincount(each.nodes, each.weights * values, len(x))
        return result

    def jump(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """By how much the force jumps at x, and whether x is on a barrier."""
        jump, barrier = np.zeros(len(x)), np.zeros(len(x), bool)
        for each in self.laws:
            u = x[each.nodes]
            left, right = (piece_of(each.breaks, u, side) for side in ("left", "right"))
            on = np.flatnonzero(left != right)
            for offset in range(int((right[on] - left[on]).max(initial=0))):  # breaks may coincide
                on = on[left[on] + offset < right[on]]
                rows = left[on] + offset
                np.add.at(jump, each.nodes[on], each.weights[on] * lookup(columns(each.jumps, on), rows))
                barrier[each.nodes[on[lookup(columns(each.barriers, on), rows)]]] = True
        return jump, barrier

    def interval(self, x: np.ndarray, leftward: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The closed interval around x, within the bounds, in which no law has a stop."""
        low, high = self.lower.copy(), self.upper.copy()
        for each in self.laws:
            piece = each.pieces(x[each.nodes], leftward[each.nodes])
            np.maximum.at(low, each.nodes, lookup(each.ends[0], piece))
            np.minimum.at(high, each.nodes, lookup(each.ends[1], piece))
        return np.minimum(low, x), np.maximum(high, x)

    def active(self, x: np.ndarray, resting: np.ndarray) -> np.ndarray:
        """The unknowns that a bound or a jump holds at x, of which `resting` are at the end of a piece."""
        return resting & ~self.fixed

    def work(self, start: np.ndarray, end: np.ndarray) -> float:
        """This rank's share of the change in Σ w j."""
        result = 0.0
        for each in self.laws:
            result += float(each.weights @ each.integral(start[each.nodes], end[each.nodes]))
        if self.discs:
            result += self.discs.radial.work(self.discs.slip(start)[1], self.discs.slip(end)[1])
        return result

    def potential(self, x: np.ndarray) -> float:
        """This rank's share of Σ w j(x)."""
        result = sum(float(each.weights @ each.potential(x[each.nodes])) for each in self.laws)
        return result + (self.discs.radial.potential(self.discs.slip(x)[1]) if self.discs else 0.0)

    @cached_property
    def jumps_downward(self) -> bool:
        """On this rank."""
        return any((each.jumps < 0).any() for each in self.every_law)

    @cached_property
    def may_fall(self) -> bool:
        """False proves that no piece of a law falls on this rank."""
        return any(each.steepest_fall > 0 for each in self.every_law)

    def monotone(self, comm: MPI.Comm) -> bool:
        """True proves that every law is. Collective."""
        return not anywhere(comm, self.jumps_downward or self.may_fall)

    def taken(self, unknowns: np.ndarray, with_discs: bool = True) -> Constraints:
        """The constraints of some unknowns, renumbered in that order. They must include every disc."""
        place = np.full(len(self.lower), -1)
        place[unknowns] = np.arange(len(unknowns))
        laws = []
        for each in self.laws:
            kept = np.flatnonzero(place[each.nodes] >= 0)
            laws.append(each.taken(kept, place[each.nodes[kept]]))
        discs = replace(self.discs, pairs=place[self.discs.pairs]) if self.discs and with_discs else None
        return Constraints(self.lower[unknowns], self.upper[unknowns], laws, discs)

    def regularized(self, width: float) -> Constraints:
        """With a straight ramp of this width across each break."""

        def smoothed(laws: list[NodalLaw]) -> list[NodalLaw]:
            return [replace(each, law=each.law.regularized(width)) for each in laws]

        discs = self.discs and replace(self.discs, laws=smoothed(self.discs.laws))
        return Constraints(self.lower, self.upper, smoothed(self.laws), discs)
