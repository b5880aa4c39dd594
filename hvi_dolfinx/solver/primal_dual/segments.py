"""The monotone graph of a law in a length, as smooth segments in series, and the projection onto it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hvi_dolfinx.expressions.tree import restricted
from hvi_dolfinx.laws.graph import Graph, Variables
from hvi_dolfinx.laws.law import piece_of
from hvi_dolfinx.solver.algebra import EPS
from hvi_dolfinx.solver.failures import deferrable
from hvi_dolfinx.solver.rows import LengthTerm

_MANY_BREAKS = 12  # beyond which mere kinks end no segment, so that a long table stays cheap
_ROOT_ITERATIONS = 100


@dataclass(frozen=True)
class GraphPoint:
    """A point on the graph of each group.

    Attributes:
        length: The argument.
        least, greatest: The values that the graph has there. They differ at 0, on a jump and on the bound.
        slope: That of the graph; infinite where the point rests at the end of a segment.
    """

    length: np.ndarray
    least: np.ndarray
    greatest: np.ndarray
    slope: np.ndarray


@deferrable(lambda graph, length, *_: (np.zeros(len(length)), np.zeros(len(length))))
def _value_and_slope(
    graph: Graph, length: np.ndarray, piece: np.ndarray, variables: Variables
) -> tuple[np.ndarray, np.ndarray]:
    return graph.value(length, piece, variables), graph.slope(length, piece, variables)


class Segments:
    """The intervals between 0, the breaks and the bound of each group. Local to a rank.

    A length is the sum of the parts that it covers of each segment. Since the law does not fall, the segments
    fill in their order if all carry the same force. The arrays have an entry for each segment of each group.

    Attributes:
        count: The number of groups.
        group: The one that the segment belongs to.
        start, width: Where it begins, and its extent, which may be infinite.
    """

    def __init__(self, term: LengthTerm) -> None:
        law = term.law
        self.count = len(term.upper)
        self._law = law
        ends = np.arange(len(law.breaks))
        if len(ends) > _MANY_BREAKS and not law.variables:
            ends = ends[law.stops.any(axis=1)]
        places = [np.broadcast_to(place, self.count) for place in (0.0, *law.breaks[ends], np.inf)]
        edges = np.clip(places, 0, term.upper)
        number, self.group = np.nonzero(edges[1:] > edges[:-1])
        self.start = edges[number, self.group]
        self._end = edges[number + 1, self.group]
        self.width = self._end - self.start
        self._first_piece = np.r_[0, ends + 1][number]
        self._last_piece = np.r_[ends, len(law.breaks)][number]
        self._has_kinks = len(ends) < len(law.breaks)
        self._variables = restricted(law.variables, self.group)

    def summed(self, values: np.ndarray) -> np.ndarray:
        """The sum over the segments of each group."""
        return np.bincount(self.group, values, self.count).astype(float, copy=False)

    def law_at(self, length: np.ndarray, chosen: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
        """j' and j'' at a length within each segment, or within each of the `chosen` ones."""
        index = slice(None) if chosen is None else chosen
        piece = self._first_piece[index]
        if self._has_kinks:
            piece = np.clip(piece_of(self._law.breaks, length, "right"), piece, self._last_piece[index])
        variables = self._variables if chosen is None else restricted(self._variables, chosen)
        return _value_and_slope(self._law.law._graph, length, piece, variables)

    @cached_property
    def _first_values(self) -> np.ndarray:
        return self.law_at(self.start)[0]

    @cached_property
    def _last_values(self) -> np.ndarray:
        bounded = np.flatnonzero(np.isfinite(self._end))
        result = np.full(len(self._end), np.inf)
        result[bounded] = self.law_at(self._end[bounded], bounded)[0]
        return result

    def projection(self, trial: np.ndarray, stiffness: np.ndarray) -> GraphPoint:
        """The proximal map: the length g of each group for which stiffness (trial - g) ∈ ∂j(g) + N(g)."""
        own_trial = trial[self.group]
        own_stiffness = stiffness[self.group]
        empty = own_stiffness * (own_trial - self.start) < self._first_values
        full = own_stiffness * (own_trial - self._end) >= self._last_values
        length = np.zeros(self.count)
        least = np.zeros(self.count)
        greatest = np.full(self.count, np.inf)
        np.maximum.at(length, self.group[full], self._end[full])
        np.maximum.at(least, self.group[full], self._last_values[full])
        np.minimum.at(greatest, self.group[empty], self._first_values[empty])

        inside = np.flatnonzero(~empty & ~full)
        moving = self.group[inside]
        roots = self._roots(inside, own_trial[inside], own_stiffness[inside])
        values, slopes = self.law_at(roots, inside)
        slope = np.full(self.count, np.inf)
        length[moving] = roots
        least[moving] = values
        greatest[moving] = values
        slope[moving] = np.where(np.isnan(slopes), np.inf, slopes)
        return GraphPoint(length, least, greatest, slope)

    def _roots(self, chosen: np.ndarray, trial: np.ndarray, stiffness: np.ndarray) -> np.ndarray:
        """Solve j'(g) = stiffness (trial - g) in the chosen segments, by Newton's method within a bracket."""
        start = self.start[chosen]
        low = start.copy()
        high = np.clip(trial - self._first_values[chosen] / stiffness, start, self._end[chosen])
        roots = high.copy()
        pending = np.arange(len(chosen))
        for _ in range(_ROOT_ITERATIONS):
            root = roots[pending]
            value, slope = self.law_at(root, chosen[pending])
            excess = root - trial[pending] + value / stiffness[pending]
            unsettled = ~(np.abs(excess) <= 8 * EPS * trial[pending])
            pending = pending[unsettled]
            if not len(pending):
                break
            root = root[unsettled]
            excess = excess[unsettled]
            below = low[pending] = np.where(excess < 0, root, low[pending])
            above = high[pending] = np.where(excess < 0, high[pending], root)
            newton = root - excess / (1 + slope[unsettled] / stiffness[pending])
            # Where the slope is infinite at the start, the root may be many decades nearer to it.
            share = np.where(below > start[pending], 0.5, 1e-2)
            roots[pending] = np.where(
                (below < newton) & (newton < above), newton, below + share * (above - below)
            )
            pending = pending[above - below > 4 * EPS * above]
        return roots
