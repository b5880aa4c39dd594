"""A state seen from the smooth pieces that its nodes are on: the heart of the exact finish."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum, auto
from functools import cached_property

import numpy as np

from hvi_dolfinx.solver.algebra import EPS
from hvi_dolfinx.solver.constraints import Constraints

_STEEPEST = 1e30  # times the stiffness: stands in for an infinite slope


class Hold(Enum):
    """Which breaks a node that rests on one may not cross yet."""

    NOTHING = auto()
    BARRIERS = auto()
    EVERYTHING = auto()


@dataclass
class Curvature:
    """What the laws add to the Jacobian: a diagonal, and a symmetric coupling within each pair."""

    diagonal: np.ndarray
    pairs: np.ndarray
    coupling: np.ndarray

    @classmethod
    def of(cls, diagonal: np.ndarray) -> Curvature:
        return cls(diagonal, np.empty((0, 2), int), np.empty(0))

    def plus(self, diagonal: np.ndarray) -> Curvature:
        return Curvature(self.diagonal + diagonal, self.pairs, self.coupling)

    def normalised(self, negligible: np.ndarray | float) -> Curvature:
        """Scaled node by node to the size 1, or to 0 where it is `negligible`."""
        size = np.abs(self.diagonal)
        size[self.pairs] = size[self.pairs].max(axis=1, keepdims=True)
        share = np.where(size > np.maximum(negligible, 1e-300), 1 / np.maximum(size, 1e-300), 0)
        return Curvature(share * self.diagonal, self.pairs, share[self.pairs[:, 0]] * self.coupling)

    def times(self, x: np.ndarray) -> np.ndarray:
        result = self.diagonal * x
        result[self.pairs] += self.coupling[:, None] * x[self.pairs[:, ::-1]]
        return result


class Pieces:
    """Each node's closed piece at x, chosen by where its multiplier pushes it. Local to a rank.

    Attributes:
        low, high: The piece, within the bounds. These are the bounds that SNES is given.
        residual: F plus the laws' force on that piece.
        excess: The signed force by which each node misses the graph of the true law and the bounds.
            On top of a downward jump it is never zero, since one way or the other leads down.
        held_excess: The same, if the pieces' ends were bounds.
        slack: By how much the force could change, either way, before the node left its bound or its jump.
        barrier: The nodes on a break beyond which another local minimiser may lie.
    """

    low: np.ndarray
    high: np.ndarray

    def __init__(
        self,
        constraints: Constraints,
        x: np.ndarray,
        force: np.ndarray,
        stiffness: np.ndarray,
        previous: Pieces | None = None,
        hold: Hold = Hold.NOTHING,
    ) -> None:
        self.constraints, self.x, self.force, self.stiffness = constraints, x, force, stiffness
        self.law_force = constraints.force(x, np.zeros(len(x), bool))
        jump, self.barrier = constraints.jump(x)
        self.on_jump = jump != 0
        right = force + self.law_force
        left = right - jump
        # The energy's slopes for a move up and for a move down.
        upward = np.where(x < constraints.upper, right, np.inf)
        downward = np.where(x > constraints.lower, -left, np.inf)
        self.slack = np.minimum(upward, downward)
        up = np.minimum(upward, 0)
        down = -np.minimum(downward, 0)
        self.excess = np.where(down > -up, down, up)
        self.excess[~np.isfinite(right)] = np.nan

        # A tie on top of a downward jump is not left to rounding, which varies with the ranks.
        self.leftward = left + right > -1e-9 * np.minimum(jump, 0)
        if previous is not None and hold is not Hold.NOTHING:
            held = ((x == previous.low) | (x == previous.high)) & (self.barrier | (hold is Hold.EVERYTHING))
            self.leftward[held] = (x == previous.high)[held]
        self.leftward = (self.leftward | (x >= constraints.upper)) & (x > constraints.lower)
        self.low, self.high = constraints.interval(x, self.leftward)
        self.residual = np.where(self.leftward, left, right)
        self.law_force -= self.leftward * jump
        self.held_excess = np.where(self.resting(), 0, self.residual)

    @property
    def smooth_residual(self) -> np.ndarray:
        """The residual that SNES sees."""
        return self.residual

    @property
    def resistance(self) -> np.ndarray:
        """All the force that the laws exert on these pieces."""
        return self.residual - self.force

    def resting(self, margin: np.ndarray | float = 0.0) -> np.ndarray:
        """The nodes pressed against an end of their piece by more than `margin`."""
        at_low, at_high = self.x <= self.low, self.x >= self.high
        return (at_low & (at_high | (self.residual > margin))) | (at_high & (self.residual < -margin))

    @cached_property
    def slope(self) -> np.ndarray:
        limit = _STEEPEST * self.stiffness
        slope = self.constraints.slope(self.x, self.leftward)
        return np.where(np.isnan(slope), limit, np.clip(slope, -limit, limit))

    @cached_property
    def rounding(self) -> np.ndarray | float:
        """The force that a steep law changes by within the rounding of x, and that no x can resolve."""
        if not self.constraints.laws or not (self.slope > 100 * self.stiffness).any():
            return 0.0
        nudged = np.clip(self.x - np.sign(self.residual) * 4 * EPS * np.abs(self.x), self.low, self.high)
        return np.abs(self.constraints.force(nudged, nudged >= self.high) - self.law_force)

    def falls(self) -> bool:
        return bool((self.slope[~self.resting()] < 0).any())

    def curvature(self, convex: bool) -> Curvature:
        """The laws' part of the Jacobian; if `convex`, without their falling slopes."""
        return Curvature.of(np.maximum(self.slope, 0) if convex else self.slope.copy())

    @cached_property
    def reach(self) -> tuple[np.ndarray, np.ndarray]:
        """How far down and up each node can go: to the ends of its piece, or of both pieces at a kink."""
        kinks = self.barrier & ~self.on_jump
        if not kinks.any():
            return self.low, self.high
        low, high = self.constraints.interval(self.x, self.leftward ^ kinks)
        return np.minimum(low, self.low), np.maximum(high, self.high)

    def least_curvature(self, distance: np.ndarray | float) -> Curvature:
        """The curvature, with a chord over this distance wherever that is much softer than the tangent.

        A tangent is no guide next to a kink, or where the slope is infinite or changes its sign.
        """
        least = self.slope
        for end in self.reach if self.constraints.laws else ():
            y = self.x + np.clip(end - self.x, -distance, distance)
            rise = self.constraints.force(y, y > self.x) - self.law_force
            chord = (rise + np.copysign(8 * EPS * self.law_force, y - self.x)) / (y - self.x)
            least = np.where((y != self.x) & (chord < least - np.abs(least) / 2), chord, least)
        return Curvature.of(least.copy())

    def force_at(self, x: np.ndarray) -> np.ndarray:
        """The laws' force elsewhere on these pieces."""
        return self.constraints.force(x, x >= self.high)

    def advance(self, step: np.ndarray, convex: bool) -> tuple[np.ndarray, bool]:
        """The Newton step to subtract from x before clipping, and whether the laws cut it short.

        Where a law departs steeply from its tangent, the step's prediction of the force is better than
        its prediction of the value. Such a node is put on the graph along the line of its own stiffness.
        """
        target = self.x - step
        trial = np.clip(target, self.low, self.high)
        clipped = bool((trial != target).any())
        if not self.constraints.laws:
            return step, clipped
        slope = np.maximum(self.slope, 0) if convex else self.slope
        predicted = self.law_force - slope * step
        miss = self.constraints.force(trial, trial >= self.high) - self.law_force - slope * (trial - self.x)
        significant = 0.25 * self.stiffness * np.abs(step) + 64 * EPS * np.abs(predicted)
        steep = np.flatnonzero((np.abs(miss) > significant) & (step != 0) & (self.slope >= 0))
        if not len(steep):
            return step, clipped
        laws, high, stiffness = (
            self.constraints.taken(steep, with_discs=False),
            self.high[steep],
            self.stiffness[steep],
        )

        def beyond(y: np.ndarray) -> np.ndarray:
            return stiffness * (y - target[steep]) + laws.force(y, y >= high) - predicted[steep]

        # A law stiffer than its tangent stops the node on its way; a softer one lets it go further.
        stiffer = miss[steep] * step[steep] < 0
        other = np.where(
            stiffer, self.x[steep], np.clip(target - miss / self.stiffness, self.low, self.high)[steep]
        )
        a, b = np.minimum(trial[steep], other), np.maximum(trial[steep], other)
        found = (beyond(a) < 0) & (beyond(b) > 0)
        if found.any():
            step = step.copy()
            step[steep[found]] = (self.x[steep] - _root(beyond, a, b))[found]
        return step, clipped or bool(found.any())


def _root(function: Callable[[np.ndarray], np.ndarray], a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Bisection on the floats' bit patterns, which resolves a root of any magnitude in 64 halvings."""

    def ordered(bits: np.ndarray) -> np.ndarray:
        return np.where(bits < 0, np.iinfo(np.int64).min - bits, bits)

    low, high = ordered(a.view(np.int64)), ordered(b.view(np.int64))
    while (high - 1 > low).any():
        middle = (low >> 1) + (high >> 1) + (low & high & 1)
        above = ~(function(ordered(middle).view(float)) < 0)
        low, high = np.where(above, low, middle), np.where(above, middle, high)
    return ordered(high).view(float)
