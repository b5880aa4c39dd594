"""A measured law: thousands of straight pieces at the cost of a few."""

from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from hvi_dolfinx.errors import InputError
from hvi_dolfinx.expressions import Expression, Value, number, variable
from hvi_dolfinx.laws.law import Law, Variables

# A fall by less than this share of the graph's height is noise, not a barrier worth stopping at.
_BARRIER = 0.05


class Polyline(Law):
    """The law through given points, held as arrays."""

    def __init__(self, arguments: ArrayLike, values: ArrayLike) -> None:
        u, g = np.asarray(arguments, dtype=float), np.asarray(values, dtype=float)
        if u.ndim != 1 or u.shape != g.shape or not len(u):
            raise InputError("a polyline needs as many values as arguments, and at least one")
        if not np.isfinite([u, g]).all():
            raise InputError("a polyline's points must be finite")
        if (np.diff(u) < 0).any():
            raise InputError(f"a polyline's arguments must not decrease, as after {u[np.argmin(np.diff(u))]}")
        self._knots, first, counts = np.unique(u, return_index=True, return_counts=True)
        self._left, self._right = g[first], g[first + counts - 1]
        # Piece k starts at (_start[k], _height[k]) and rises by _rate[k].
        self._start, self._height = np.r_[u[0], self._knots], np.r_[g[0], self._right]
        self._rate = np.r_[0, (self._left[1:] - self._right[:-1]) / np.diff(self._knots), 0]
        # Each piece is evaluated from its point nearest to 0, or rounding would drown a small argument.
        self._anchor = np.clip(0, np.r_[-np.inf, self._knots], np.r_[self._knots, np.inf])
        self._level = np.where(
            self._anchor == np.r_[self._knots, np.nan],
            np.r_[self._left, 0],
            self._height + self._rate * (self._anchor - self._start),
        )
        self._areas = np.r_[0, 0, np.cumsum((self._left[1:] + self._right[:-1]) / 2 * np.diff(self._knots))]
        self._written_in = frozenset()

    @cached_property
    def _breaks(self) -> list[Expression]:  # type: ignore[override]
        return [number(knot) for knot in self._knots]

    @cached_property
    def _pieces(self) -> list[Expression]:  # type: ignore[override]
        lines = zip(self._start.tolist(), self._height.tolist(), self._rate.tolist(), strict=True)
        return [height + rate * (variable("u") - start) for start, height, rate in lines]

    def regularized(self, width: Value) -> Law:
        jumps = self._left != self._right
        if not jumps.any():
            return self
        ramps = Law(self._knots[jumps].tolist(), [0] * (jumps.sum() + 1)).regularized(width)._breaks_at({})
        inside = np.searchsorted(ramps[:, 0], self._knots) % 2 == 1
        knots = np.union1d(self._knots[~inside], ramps)
        return Polyline(knots, self.limits(knots)[0])

    def __repr__(self) -> str:
        u, g = np.repeat(self._knots, 2), np.c_[self._left, self._right].ravel()
        return f"Law.from_points({u.tolist()}, {g.tolist()})"

    def _breaks_at(self, variables: Variables) -> np.ndarray:
        return self._knots[:, None]

    def _value(self, u: np.ndarray, piece: np.ndarray, variables: Variables) -> np.ndarray:
        return self._level[piece] + self._rate[piece] * (u - self._anchor[piece])

    def _slope(self, u: np.ndarray, piece: np.ndarray, variables: Variables) -> np.ndarray:
        return self._rate[piece]

    def _integral(
        self,
        start: np.ndarray,
        end: np.ndarray,
        breaks: np.ndarray,
        variables: Variables,
        precise: bool = False,
    ) -> np.ndarray:
        a, b = np.minimum(start, end), np.maximum(start, end)
        i, j = np.searchsorted(self._knots, a, "right"), np.searchsorted(self._knots, b, "right")
        after = np.minimum(i + 1, j)  # the first piece that is crossed whole, if there is one
        p, q = np.where(i < j, self._start[after], b), np.where(i < j, self._start[j], b)
        ends = (p - a) * self._value((a + p) / 2, i, {}) + (b - q) * self._value((q + b) / 2, j, {})
        return np.sign(end - start) * (ends + (self._areas[j] - self._areas[after]))

    def _sides(self, breaks: np.ndarray, variables: Variables, slopes: bool = False) -> list[np.ndarray]:
        pair = (self._rate[:-1], self._rate[1:]) if slopes else (self._left, self._right)
        return [side[:, None] for side in pair]

    def _peaks(self, breaks: np.ndarray, variables: Variables) -> np.ndarray:
        starts, ends = (np.flatnonzero(np.diff((self._rate < 0).astype(int)) == step) for step in (1, -1))
        deep = self._right[starts] - self._left[ends] > _BARRIER * np.ptp(self._height)
        return np.isin(np.arange(len(self._knots)), [starts[deep], ends[deep]])[:, None]

    def _mirrored(self) -> Law:
        ahead = self._knots > 0
        u = np.r_[0, np.repeat(self._knots[ahead], 2)]
        g = np.r_[self.limits(0.0)[1], np.c_[self._left, self._right][ahead].ravel()]
        return Polyline(np.r_[-u[::-1], u], np.r_[-g[::-1], g])
