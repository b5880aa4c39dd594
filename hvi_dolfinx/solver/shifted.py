"""Laws and bounds as seen by a correction δ to a state.

The sum x + δ is never rounded to decide on which side of a bound or a break it lies. A correction thus
resolves differences far below the spacing of the numbers near x, which in a stiff part carry whole forces.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from hvi_dolfinx.laws.law import piece_of
from hvi_dolfinx.laws.polyline import Polyline
from hvi_dolfinx.solver.algebra import EPS
from hvi_dolfinx.solver.constraints import Constraints
from hvi_dolfinx.solver.nodal_law import NodalLaw, lookup


@dataclass(frozen=True, eq=False)
class ShiftedLaw(NodalLaw):
    """δ ↦ ∂j(origin + δ), with the origin among the `variables`. See `NodalLaw` for the members."""

    @cached_property
    def unshifted(self) -> NodalLaw:
        """The law in its own argument."""
        variables = {name: each for name, each in self.variables.items() if name != "origin"}
        return NodalLaw(self.law, self.nodes, self.weights, variables)

    @cached_property
    def kept(self) -> np.ndarray:
        """The breaks that are shifted. Each takes a row for all entries, so a table's kinks are left out."""
        law = self.unshifted
        if isinstance(self.law._graph, Polyline):
            return np.flatnonzero(law.stops.any(axis=1))
        return np.arange(len(law.breaks))

    @cached_property
    def breaks(self) -> np.ndarray:
        """The δ that reach the `kept` breaks."""
        return self.unshifted.breaks[self.kept] - self.variables["origin"]

    @cached_property
    def jumps(self) -> np.ndarray:
        """At the `kept` breaks."""
        return self.unshifted.jumps[self.kept]

    @cached_property
    def barriers(self) -> np.ndarray:
        """Among the `kept` breaks."""
        return self.unshifted.barriers[self.kept]

    @cached_property
    def stops(self) -> np.ndarray:
        """Among the `kept` breaks."""
        return self.unshifted.stops[self.kept]

    @cached_property
    def steepest_fall(self) -> float:
        """A shift does not change it."""
        return self.unshifted.steepest_fall

    def _located(self, u: np.ndarray, leftward: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The rounded argument, and the law's own piece that holds the exact one."""
        breaks = self.unshifted.breaks
        between = self.pieces(u, leftward)
        first = np.r_[0, self.kept + 1][between]
        last = np.r_[self.kept, len(breaks)][between]
        argument = self.variables["origin"] + u
        piece = np.clip(piece_of(breaks, argument, "right"), first, last)
        edge = np.full((1, breaks.shape[1]), np.inf)
        ends = np.vstack([-edge, breaks, edge])
        return np.clip(argument, lookup(ends, piece), lookup(ends, piece + 1)), piece

    def _remainder(self, u: np.ndarray, argument: np.ndarray) -> np.ndarray:
        """What the rounded argument lacks of the exact one."""
        return u - (argument - self.variables["origin"])

    def value(self, u: np.ndarray, leftward: np.ndarray) -> np.ndarray:
        """j' at the rounded sum, plus j'' times what the rounding has taken."""
        argument, piece = self._located(u, leftward)
        slope = np.nan_to_num(self._slope_on(argument, piece), posinf=0, neginf=0)
        return self._value_on(argument, piece) + slope * self._remainder(u, argument)

    def slope(self, u: np.ndarray, leftward: np.ndarray) -> np.ndarray:
        """j'' on the piece that holds the exact sum."""
        return self._slope_on(*self._located(u, leftward))

    def integral(self, start: np.ndarray, end: np.ndarray) -> np.ndarray:
        """Between the rounded ends, corrected to first order; over a tiny way, by the midpoint rule."""
        origin = self.variables["origin"]
        rising = end > start
        first = origin + start
        last = origin + end
        long_way = self.unshifted.integral(first, last)
        long_way += self.value(end, rising) * self._remainder(end, last)
        long_way -= self.value(start, ~rising) * self._remainder(start, first)
        short_way = (end - start) * self.value((start + end) / 2, rising)
        return np.where(np.abs(end - start) <= 1e4 * EPS * np.abs(first), short_way, long_way)


def shifted(constraints: Constraints, x: np.ndarray) -> Constraints:
    """The constraints on a correction to x."""
    laws: list[NodalLaw] = [
        ShiftedLaw(law.law, law.nodes, law.weights, law.variables | {"origin": x[law.nodes]})
        for law in constraints.laws
    ]
    discs = constraints.discs
    if discs:
        discs = replace(discs, centre=discs.centre - x[discs.vectors])
    return Constraints(constraints.lower - x, constraints.upper - x, laws, discs)


def corrected(constraints: Constraints, x: np.ndarray, correction: np.ndarray) -> np.ndarray:
    """x + correction, exactly on each bound, break and sticking point that the correction has reached."""
    result = x + correction
    for law in shifted(constraints, x).laws:
        assert isinstance(law, ShiftedLaw)
        for place, offset in zip(law.unshifted.breaks[law.kept], law.breaks, strict=True):
            reached = correction[law.nodes] == offset
            result[law.nodes[reached]] = np.broadcast_to(place, reached.shape)[reached]
    if discs := constraints.discs:
        reached = correction[discs.vectors] == discs.centre - x[discs.vectors]
        result[discs.vectors[reached]] = discs.centre[reached]
    for bound in (constraints.lower, constraints.upper):
        result = np.where(correction == bound - x, bound, result)
    return constraints.projected(result)
