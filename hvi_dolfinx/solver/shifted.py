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
    """δ ↦ ∂j(origin + δ), with the origin among the `variables`."""

    @cached_property
    def unshifted(self) -> NodalLaw:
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
        return self.unshifted.breaks[self.kept] - self.variables["origin"]

    @cached_property
    def jumps(self) -> np.ndarray:
        return self.unshifted.jumps[self.kept]

    @cached_property
    def barriers(self) -> np.ndarray:
        return self.unshifted.barriers[self.kept]

    @cached_property
    def stops(self) -> np.ndarray:
        return self.unshifted.stops[self.kept]

    @cached_property
    def steepest_fall(self) -> float:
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
        argument, piece = self._located(u, leftward)
        slope = np.nan_to_num(self._slope_on(argument, piece), posinf=0, neginf=0)
        return self._value_on(argument, piece) + slope * self._remainder(u, argument)

    def slope(self, u: np.ndarray, leftward: np.ndarray) -> np.ndarray:
        return self._slope_on(*self._located(u, leftward))

    def integral(self, start: np.ndarray, end: np.ndarray) -> np.ndarray:
        origin = self.variables["origin"]
        rising = end > start
        first = origin + start
        last = origin + end
        long = self.unshifted.integral(first, last)
        long += self.value(end, rising) * self._remainder(end, last)
        long -= self.value(start, ~rising) * self._remainder(start, first)
        short = (end - start) * self.value((start + end) / 2, rising)
        return np.where(np.abs(end - start) <= 1e4 * EPS * np.abs(first), short, long)


def shifted(constraints: Constraints, x: np.ndarray) -> Constraints:
    """The constraints on a correction to x."""
    laws: list[NodalLaw] = [
        ShiftedLaw(each.law, each.nodes, each.weights, each.variables | {"origin": x[each.nodes]})
        for each in constraints.laws
    ]
    discs = constraints.discs
    discs = discs and replace(discs, centre=discs.centre - x[discs.vectors])
    return Constraints(constraints.lower - x, constraints.upper - x, laws, discs)


def corrected(constraints: Constraints, x: np.ndarray, correction: np.ndarray) -> np.ndarray:
    """x + correction, exactly on each bound, break and sticking point that the correction has reached."""
    result = x + correction
    for each in shifted(constraints, x).laws:
        assert isinstance(each, ShiftedLaw)
        for at, offset in zip(each.unshifted.breaks[each.kept], each.breaks, strict=True):
            reached = correction[each.nodes] == offset
            result[each.nodes[reached]] = np.broadcast_to(at, reached.shape)[reached]
    if discs := constraints.discs:
        reached = correction[discs.vectors] == discs.centre - x[discs.vectors]
        result[discs.vectors[reached]] = discs.centre[reached]
    for bound in (constraints.lower, constraints.upper):
        result = np.where(correction == bound - x, bound, result)
    return constraints.projected(result)
