"""The graph of a measured law: thousands of straight pieces at the cost of a few."""

from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from hvi_dolfinx.errors import InputError
from hvi_dolfinx.expressions import Expression, Value, number, variable
from hvi_dolfinx.laws.graph import Graph, Variables, piece_of, ramp_ends

# A fall by less than this share of the graph's height is noise, not a barrier worth stopping at.
_LEAST_FALL = 0.05


class Polyline(Graph):
    """The piecewise linear graph through given points, constant beyond the first and the last.

    Args:
        arguments: The values of u, which must not decrease. A repeated one is a jump.
        values: j' at each.

    Attributes:
        knots: The distinct arguments, which are the breaks.
        slopes: That of each piece.
    """

    def __init__(self, arguments: ArrayLike, values: ArrayLike) -> None:
        u = np.asarray(arguments, dtype=float)
        g = np.asarray(values, dtype=float)
        if u.ndim != 1 or u.shape != g.shape or not len(u):
            raise InputError("a polyline needs as many values as arguments, and at least one")
        if not np.isfinite([u, g]).all():
            raise InputError("a polyline's points must be finite")
        if (np.diff(u) < 0).any():
            raise InputError(f"a polyline's arguments must not decrease, as after {u[np.argmin(np.diff(u))]}")
        self.knots, first, counts = np.unique(u, return_index=True, return_counts=True)
        self._left_limits = g[first]
        self._right_limits = g[first + counts - 1]

        widths = np.diff(self.knots)
        rises = self._left_limits[1:] - self._right_limits[:-1]
        self.slopes = np.r_[0, rises / widths, 0]
        # The point at which each piece starts. The unbounded first one takes its end instead.
        self._starts = np.r_[u[0], self.knots]
        self._start_values = np.r_[g[0], self._right_limits]
        trapezoids = (self._left_limits[1:] + self._right_limits[:-1]) / 2 * widths
        self._start_potentials = np.r_[0, 0, np.cumsum(trapezoids)]

        # Each piece is evaluated from its point nearest to 0, or rounding would drown a small argument.
        ends = np.r_[self.knots, np.inf]
        self._anchors = np.clip(0, np.r_[-np.inf, self.knots], ends)
        from_start = self._start_values + self.slopes * (self._anchors - self._starts)
        self._anchor_values = np.where(self._anchors == ends, np.r_[self._left_limits, 0], from_start)

    @cached_property
    def breaks(self) -> list[Expression]:
        """The knots, as formulas."""
        return [number(knot) for knot in self.knots]

    @cached_property
    def pieces(self) -> list[Expression]:
        """The straight lines, as formulas."""
        lines = zip(self._starts.tolist(), self._start_values.tolist(), self.slopes.tolist(), strict=True)
        return [value + slope * (variable("u") - start) for start, value, slope in lines]

    def breaks_at(self, variables: Variables) -> np.ndarray:
        """The knots, as one column."""
        return self.knots[:, None]

    def value(self, u: np.ndarray, piece: np.ndarray, variables: Variables) -> np.ndarray:
        """j'(u), by linear interpolation."""
        return self._anchor_values[piece] + self.slopes[piece] * (u - self._anchors[piece])

    def slope(self, u: np.ndarray, piece: np.ndarray, variables: Variables) -> np.ndarray:
        """j''(u), which is constant on each piece."""
        return self.slopes[piece]

    def integral(
        self, start: np.ndarray, end: np.ndarray, breaks: np.ndarray, variables: Variables, precise: bool
    ) -> np.ndarray:
        """j(end) - j(start), exactly: the parts in the first and the last piece, and the pieces between."""
        a = np.minimum(start, end)
        b = np.maximum(start, end)
        first = np.searchsorted(self.knots, a, "right")
        last = np.searchsorted(self.knots, b, "right")
        second = np.minimum(first + 1, last)
        end_of_first = np.where(first < last, self._starts[second], b)
        start_of_last = np.where(first < last, self._starts[last], b)
        in_first = (end_of_first - a) * self.value((a + end_of_first) / 2, first, {})
        in_last = (b - start_of_last) * self.value((start_of_last + b) / 2, last, {})
        between = self._start_potentials[last] - self._start_potentials[second]
        return np.sign(end - start) * (in_first + in_last + between)

    def limits_at_breaks(self, breaks: np.ndarray, variables: Variables, slopes: bool) -> list[np.ndarray]:
        """The first and the last value given at each knot, or the slopes on its two sides."""
        if slopes:
            return [self.slopes[:-1, None], self.slopes[1:, None]]
        return [self._left_limits[:, None], self._right_limits[:, None]]

    def ends_of_falls(self, breaks: np.ndarray, variables: Variables) -> np.ndarray:
        """The knots at the top and at the bottom of each run of falling pieces that is more than noise."""
        change = np.diff((self.slopes < 0).astype(int))
        tops = np.flatnonzero(change == 1)
        bottoms = np.flatnonzero(change == -1)
        depths = self._right_limits[tops] - self._left_limits[bottoms]
        deep = depths > _LEAST_FALL * np.ptp(self._start_values)
        result = np.zeros((len(self.knots), 1), bool)
        result[tops[deep]] = True
        result[bottoms[deep]] = True
        return result

    def regularized(self, width: Value) -> Graph:
        """A ramp at each jump, in place of the knots that it covers. Without jumps, this very graph."""
        jumps_at = self.knots[self._left_limits != self._right_limits]
        if not len(jumps_at):
            return self
        ramps = ramp_ends([number(knot) for knot in jumps_at], width)
        ends = np.array([float(end({})) for ramp in ramps for end in ramp])
        on_a_ramp = np.searchsorted(ends, self.knots) % 2 == 1
        knots = np.union1d(self.knots[~on_a_ramp], ends)
        return Polyline(knots, self._limit(knots, "left"))

    def odd_extension(self) -> Graph:
        """The points with u ≥ 0, and their images under u ↦ -u, j' ↦ -j'."""
        u, g = self._points()
        positive = u > 0
        u = np.r_[0, u[positive]]
        g = np.r_[self._limit(np.zeros(1), "right"), g[positive]]
        return Polyline(np.r_[-u[::-1], u], np.r_[-g[::-1], g])

    def describe(self) -> str:
        """The points, two at each knot."""
        u, g = self._points()
        return f"Law.from_points({u.tolist()}, {g.tolist()})"

    def _points(self) -> tuple[np.ndarray, np.ndarray]:
        """The arguments and the values: each knot with its left limit, and again with its right."""
        values = np.column_stack([self._left_limits, self._right_limits]).ravel()
        return np.repeat(self.knots, 2), values

    def _limit(self, u: np.ndarray, side: str) -> np.ndarray:
        return self.value(u, piece_of(self.breaks_at({}), u, side), {})
