"""A law under nodal quadrature: its values, breaks and potential at the unknowns that it acts on."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

from mpi4py import MPI

import numpy as np

from hvi_dolfinx.expressions.intervals import Interval
from hvi_dolfinx.expressions.tree import restricted
from hvi_dolfinx.laws.law import Law, piece_of
from hvi_dolfinx.laws.slopes import rough_steepest
from hvi_dolfinx.solver.failures import deferrable

# What stands in for the result of a law whose failure is deferred.
_or_zero = deferrable(lambda law: 0.0)
_or_zero_values = deferrable(lambda law, u, *_: np.zeros(len(u)))
_or_zero_table = deferrable(lambda law: np.zeros((len(law.law._graph.breaks), 1)))
_or_false_table = deferrable(lambda law: np.zeros(law.breaks.shape, bool))


@dataclass(frozen=True, eq=False)
class NodalLaw:
    """The term Σₑ weights[e] · j(x[nodes[e]]) of an energy. Local to a rank.

    The methods take and give a value for each entry e. The properties that describe the breaks are tables
    with a row for each break and a column for each entry, or one column if all entries agree.

    Attributes:
        law: The graph of ∂j.
        nodes: The owned unknown of each entry. An unknown may have several entries.
        weights: The quadrature weight of each entry.
        variables: What else the law depends on, by name: a scalar, or a value for each entry.
    """

    law: Law
    nodes: np.ndarray
    weights: np.ndarray
    variables: dict[str, Any] = field(default_factory=dict)

    @cached_property
    @_or_zero_table
    def breaks(self) -> np.ndarray:
        """Where the pieces meet."""
        return self.law._breaks_at(self.variables)

    @cached_property
    @_or_zero_table
    def jumps(self) -> np.ndarray:
        """The limit of j' from the right of each break, less that from the left."""
        return self.law._jumps(self.breaks, self.variables)

    @cached_property
    @_or_false_table
    def barriers(self) -> np.ndarray:
        """The breaks beyond which another local minimiser may lie: downward jumps, and ends of a fall."""
        beside_a_fall = self.law._peaks(self.breaks, self.variables)
        return (self.jumps < 0) | ((self.jumps == 0) & beside_a_fall)

    @cached_property
    @_or_false_table
    def stops(self) -> np.ndarray:
        """The breaks that end a smooth piece: jumps, barriers and infinite slopes, but no mere kinks."""
        left, right = self.law._sides(self.breaks, self.variables, slopes=True)
        return (self.jumps != 0) | self.barriers | np.isinf(left) | np.isinf(right)

    @cached_property
    def ends(self) -> tuple[np.ndarray, np.ndarray]:
        """The nearest stop below and above each piece, as two tables with a row for each piece."""
        stops = self.stops
        places = np.where(stops, self.breaks, np.nan) if stops.any() else np.full((len(stops), 1), np.nan)
        infinity = np.full((1, places.shape[1]), np.inf)
        below = np.fmax.accumulate(np.vstack([-infinity, places]))
        above = np.fmin.accumulate(np.vstack([places, infinity])[::-1])
        return below, above[::-1]

    @cached_property
    @_or_zero
    def steepest_fall(self) -> float:
        """A rough bound on -j'' within the pieces. Zero proves that none falls."""
        if not len(self.nodes):
            return 0.0
        box = {name: Interval(np.min(values), np.max(values)) for name, values in self.variables.items()}
        return rough_steepest(self.law, box)

    def pieces(self, u: np.ndarray, leftward: np.ndarray) -> np.ndarray:
        """The number of the piece that holds u; on a break, of the left one where `leftward`."""
        piece = piece_of(self.breaks, u, "right")
        entries = np.flatnonzero(leftward)
        if len(entries):
            piece[entries] = piece_of(columns(self.breaks, entries), u[entries], "left")
        return piece

    def value(self, u: np.ndarray, leftward: np.ndarray) -> np.ndarray:
        """j'(u): the limit from the left where `leftward`, and from the right elsewhere."""
        return self._value_on(u, self.pieces(u, leftward))

    def slope(self, u: np.ndarray, leftward: np.ndarray) -> np.ndarray:
        """j''(u), from the same side as `value`."""
        return self._slope_on(u, self.pieces(u, leftward))

    @_or_zero_values
    def _value_on(self, u: np.ndarray, piece: np.ndarray) -> np.ndarray:
        return self.law._value(u, piece, self.variables)

    @_or_zero_values
    def _slope_on(self, u: np.ndarray, piece: np.ndarray) -> np.ndarray:
        return self.law._slope(u, piece, self.variables)

    @_or_zero_values
    def integral(self, start: np.ndarray, end: np.ndarray) -> np.ndarray:
        """j(end) - j(start), well enough to tell a descent from an ascent."""
        return self.law._integral(start, end, self.breaks, self.variables)

    def potential(self, u: np.ndarray) -> np.ndarray:
        """j(u) to full accuracy, with j = 0 where the law's own argument is 0."""
        zero = np.zeros(len(u)) + self.variables.get("centre", 0)
        return self.law._integral(zero, u, self.breaks, self.variables, precise=True)

    def renumbered(self, numbers: np.ndarray) -> NodalLaw:
        """The law with node i called numbers[i], and without the entries whose new number is negative."""
        kept = np.flatnonzero(numbers[self.nodes] >= 0)
        return replace(
            self,
            nodes=numbers[self.nodes[kept]],
            weights=self.weights[kept],
            variables=restricted(self.variables, kept),
        )

    def gathered(self, comm: MPI.Comm, first_node: int) -> NodalLaw:
        """The entries of all ranks, with this one's nodes counted from `first_node`. Valid on rank 0.

        Collective.
        """

        def joined(array: Any) -> Any:
            return np.concatenate(comm.gather(array) or [array]) if np.ndim(array) else array

        return replace(
            self,
            nodes=joined(self.nodes + first_node),
            weights=joined(self.weights),
            variables={name: joined(self.variables[name]) for name in sorted(self.variables)},
        )


def columns(table: np.ndarray, entries: np.ndarray) -> np.ndarray:
    """The columns of some entries, from a table whose single column may stand for all."""
    return table if table.shape[1] == 1 else table[:, entries]


def lookup(table: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """table[rows[e], e] for each entry e, from a table whose single column may stand for all."""
    return table[:, 0][rows] if table.shape[1] == 1 else table[rows, np.arange(len(rows))]
