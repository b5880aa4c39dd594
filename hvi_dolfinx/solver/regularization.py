"""The regularised Clarke subgradient that a solve follows to get close: Moreau and Yosida's.

Each node is tied by a spring of stiffness k to a point p on the true graph, its proximal point:

    k (x - p) ∈ Σ w ∂j(p) + N(p)

The spring's force is a continuous law in x of slope at most k. A jump becomes a ramp of width jump / k, an
infinite slope a finite one, and a bound a spring. The true law is evaluated only within its bounds.
"""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from hvi_dolfinx.solver.constraints import Constraints, Discs
from hvi_dolfinx.solver.pieces import Pieces

_ITERATIONS = 40  # for a proximal point: a few, and one for each break on the way


@dataclass(frozen=True)
class Proximal:
    """The proximal points of x, the regularised law's slope there, and the nodes on a ramp or a spring."""

    x: np.ndarray
    point: np.ndarray
    slope: np.ndarray
    active: np.ndarray


@dataclass(frozen=True, eq=False, kw_only=True)
class Regularized(Constraints):
    """The `true` constraints behind springs. `lower` and `upper` are the bounds that stay exact."""

    true: Constraints
    springs: np.ndarray
    _recent: list[Proximal] = field(default_factory=list)

    def proximal(self, x: np.ndarray) -> Proximal:
        """A Newton step asks about its two ends several times, so the last answers are kept."""
        for each in self._recent:
            if np.array_equal(each.x, x):
                return each
        self._recent[:] = [_proximal(self.true, self.springs, x.copy()), *self._recent[:1]]
        return self._recent[0]

    def force(self, x: np.ndarray, leftward: np.ndarray) -> np.ndarray:
        return self.springs * (x - self.proximal(x).point)

    def slope(self, x: np.ndarray, leftward: np.ndarray) -> np.ndarray:
        return self.proximal(x).slope

    def active(self, x: np.ndarray, resting: np.ndarray) -> np.ndarray:
        return (resting | self.proximal(x).active) & ~self.fixed

    def work(self, start: np.ndarray, end: np.ndarray) -> float:
        first = self.proximal(start).point
        last = self.proximal(end).point
        before = start - first
        after = end - last
        stored = float(self.springs * (after + before) @ (after - before)) / 2
        return stored + self.true.work(first, last) + super().work(start, end)


@dataclass(frozen=True, eq=False, kw_only=True)
class _RegularizedDiscs(Discs):
    true: Constraints
    springs: np.ndarray

    @cached_property
    def radial(self) -> Constraints:
        return Regularized(self.true.lower, self.largest, true=self.true, springs=self.springs)


def regularized(true: Constraints, springs: np.ndarray, exact_bounds: bool) -> Regularized:
    """With these springs. Unless `exact_bounds`, only the prescribed values are left for SNES to hold."""
    exact = true.fixed | exact_bounds
    discs = true.discs
    if discs:
        discs = _RegularizedDiscs(
            discs.vectors,
            discs.centre,
            discs.stretch,
            discs.laws,
            discs.upper if exact_bounds else None,
            true=discs.radial,
            springs=discs.radial_stiffness(springs),
        )
    return Regularized(
        np.where(exact, true.lower, -np.inf),
        np.where(exact, true.upper, np.inf),
        discs=discs,
        true=Constraints(true.lower, true.upper, true.laws),
        springs=springs,
    )


def tightened(constraints: Regularized, x: np.ndarray, factor: float) -> np.ndarray:
    """The state that keeps its multipliers when the springs stiffen by `factor`, which may be infinite."""
    proximal = constraints.proximal(x)
    result = np.where(proximal.active, proximal.point + (x - proximal.point) / factor, x)
    if discs := constraints.discs:
        assert isinstance(discs.radial, Regularized)
        radius = discs.slip(result)[1]
        share = tightened(discs.radial, radius, factor) / np.maximum(radius, 1e-300)
        moved = discs.centre + share[:, None] * (result[discs.vectors] - discs.centre)
        result[discs.vectors] = np.where(constraints.fixed[discs.vectors], result[discs.vectors], moved)
    return result


def _proximal(true: Constraints, springs: np.ndarray, x: np.ndarray) -> Proximal:
    """By Newton's method at each node, from piece to piece."""
    point = np.clip(x, true.lower, true.upper)
    active = point != x
    slope = springs * active
    pending = np.zeros(len(x), bool)
    for each in true.laws:
        pending[each.nodes] = True
    nodes = np.flatnonzero(pending & ~true.fixed)
    for _ in range(_ITERATIONS):
        if not len(nodes):
            break
        k = springs[nodes]
        pieces = Pieces(true.taken(nodes), point[nodes], k * (point[nodes] - x[nodes]), k)
        own = np.maximum(pieces.slope, -k / 2)
        resting = pieces.resting()
        slope[nodes] = np.where(resting, k, k * own / (k + own))
        active[nodes] = resting | (own > k / 10)
        unsolved = np.abs(pieces.excess) > 1e-8 * (np.abs(pieces.force) + np.abs(pieces.law_force))
        step = pieces.advance(np.where(unsolved, pieces.residual / (k + own), 0), convex=False)[0]
        point[nodes] = np.clip(pieces.x - step, pieces.low, pieces.high)
        nodes = nodes[point[nodes] != pieces.x]
    return Proximal(x, point, slope, active)
