"""Interval arithmetic on arrays: each operation encloses its results for all members of its arguments.

Ends are rounded outward. They may be infinite, and 0 · ∞ is 0, since the members themselves are finite.
NaN stands for an empty interval: the formula is undefined for every member.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from hvi_dolfinx.expressions.tree import FUNCTIONS

_HUGE = float(np.finfo(float).max)
_ROUNDING = 4 * float(np.finfo(float).eps)  # NumPy's elementary functions are within four units


@dataclass(frozen=True)
class Interval:
    """The closed intervals [low, high], entry by entry. The ends are numbers or arrays that broadcast."""

    low: Any
    high: Any

    @classmethod
    def point(cls, value: Any) -> Interval:
        """The degenerate intervals [value, value]."""
        value = np.asarray(value, dtype=float)
        return cls(value, value)

    @property
    def size(self) -> np.ndarray:
        """The magnitude max |a| over the members a."""
        return np.maximum(np.abs(self.low), np.abs(self.high))

    def holds(self, value: float) -> np.ndarray:
        """Where `value` is a member."""
        return (self.low <= value) & (value <= self.high)

    def hull(self, other: Interval) -> Interval:
        """The smallest intervals that contain both these and `other`."""
        return Interval(np.fmin(self.low, other.low), np.fmax(self.high, other.high))

    def meet(self, other: Interval) -> Interval:
        """The intersection with `other`, which must enclose the same quantity."""
        return Interval(np.fmax(self.low, other.low), np.fmin(self.high, other.high))

    def __neg__(self) -> Interval:
        return Interval(-self.high, -self.low)

    def __add__(self, other: Interval) -> Interval:
        return _outward(self.low + other.low, self.high + other.high, _sum_is_exact(self, other))

    def __sub__(self, other: Interval) -> Interval:
        return self + -other

    def __mul__(self, other: Interval) -> Interval:
        corners = []
        for a in (self.low, self.high):
            for b in (other.low, other.high):
                corners.append(np.where((a == 0) | (b == 0), 0.0, a * b))
        return _spanning(corners)

    def __truediv__(self, other: Interval) -> Interval:
        return self * other.reciprocal()

    def __abs__(self) -> Interval:
        nearest_to_zero = np.maximum(np.maximum(self.low, -self.high), 0)
        return Interval(nearest_to_zero, self.size)

    def reciprocal(self) -> Interval:
        """An enclosure of 1/a: the whole line where 0 is an interior point."""
        low = np.where(self.high == 0, -np.inf, 1 / self.high)
        high = np.where(self.low == 0, np.inf, 1 / self.low)
        straddles_zero = (self.low < 0) & (self.high > 0)
        return choose(straddles_zero, EVERYTHING, _outward(low, high))

    def power(self, exponent: float) -> Interval:
        """An enclosure of a^exponent. A fractional exponent needs a base that is not negative."""
        if exponent < 0:
            return self.power(-exponent).reciprocal()
        base = abs(self) if exponent % 2 == 0 else self
        return _outward(np.power(base.low, exponent), np.power(base.high, exponent))

    def within(self, low: float, high: float) -> Interval:
        """The intersection with [low, high], which may be empty."""
        part = Interval(np.maximum(self.low, low), np.minimum(self.high, high))
        return choose(part.low <= part.high, part, Interval.point(np.nan))


EVERYTHING = Interval(-np.inf, np.inf)
ZERO = Interval.point(0)
ONE = Interval.point(1)


def choose(condition: Any, a: Interval, b: Interval) -> Interval:
    """The intervals `a` where `condition` holds and `b` elsewhere, as `numpy.where` does for numbers."""
    return Interval(np.where(condition, a.low, b.low), np.where(condition, a.high, b.high))


def _outward(low: Any, high: Any, exact: Any = False) -> Interval:
    """Round the ends outward, except where they are `exact`.

    Widening by a factor keeps signs and zeros. An overflow is beyond the largest number, not infinite.
    """
    margin = np.where(exact, 0.0, _ROUNDING)
    low = np.minimum(low, _HUGE)
    high = np.maximum(high, -_HUGE)
    return Interval(low * (1 - margin * np.sign(low)), high * (1 + margin * np.sign(high)))


def _sum_is_exact(a: Interval, b: Interval) -> Any:
    """For two points, such as a constant's terms, so that 1 + 2 - 3 is zero."""
    total = a.low + b.low
    both_points = (a.low == a.high) & (b.low == b.high)
    return both_points & (total - a.low == b.low) & (total - b.low == a.low)


def _spanning(values: list[np.ndarray]) -> Interval:
    """The hull of some rounded values."""
    stacked = np.array(np.broadcast_arrays(*values))
    return _outward(stacked.min(axis=0), stacked.max(axis=0))


def _reaches(a: Interval, phase: float, period: float) -> np.ndarray:
    """Whether the interval may hold phase + k · period for a whole k."""
    slack = _ROUNDING * (a.size + period)
    first = np.ceil((a.low - slack - phase) / period)
    last = np.floor((a.high + slack - phase) / period)
    return last >= first


def _wave(function: Callable[..., Any], crest: float) -> Callable[[Interval], Interval]:
    """The interval extension of sine or cosine, which has a maximum at `crest`."""

    def enclose(a: Interval) -> Interval:
        ends = _spanning([function(a.low), function(a.high)])
        low = np.where(_reaches(a, crest + np.pi, 2 * np.pi), -1, ends.low)
        high = np.where(_reaches(a, crest, 2 * np.pi), 1, ends.high)
        return Interval(np.maximum(low, -1), np.minimum(high, 1))

    return enclose


def _monotone(name: str, limit: float = np.inf) -> Callable[[Interval], Interval]:
    """The interval extension of a monotone function whose values lie within ±limit."""

    def enclose(a: Interval) -> Interval:
        result = _spanning([FUNCTIONS[name](a.low), FUNCTIONS[name](a.high)])
        return Interval(np.maximum(result.low, -limit), np.minimum(result.high, limit))

    return enclose


def has_pole(a: Interval) -> np.ndarray:
    """Where the interval `a` may hold a pole of the tangent."""
    return _reaches(a, np.pi / 2, np.pi)


# The functions of one argument, which must lie in their domain.
ELEMENTARY: dict[str, Callable[[Interval], Interval]] = {
    **{name: _monotone(name) for name in ("sqrt", "exp", "log", "asin", "acos", "atan", "sinh")},
    **{name: _monotone(name, 1) for name in ("tanh", "erf")},
    "sign": lambda a: Interval(np.sign(a.low), np.sign(a.high)),
    "abs": abs,
    "cosh": lambda a: _monotone("cosh")(abs(a)),
    "sin": _wave(np.sin, np.pi / 2),
    "cos": _wave(np.cos, 0),
    "tan": lambda a: choose(has_pole(a), EVERYTHING, _monotone("tan")(a)),
}
DOMAINS = {"sqrt": (0, np.inf), "log": (0, np.inf), "asin": (-1, 1), "acos": (-1, 1)}
