"""A proven upper bound on a function over boxes, tightened by branch and bound."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from hvi_dolfinx.expressions.enclosures import Box
from hvi_dolfinx.expressions.intervals import Interval

_SHARPNESS = 1e-7  # the bound is final once it is within this share of a value that is attained
_MAX_LEVELS = 160  # rounds of bisection
_BATCH = 8000  # boxes that are bisected in one round, the highest first
_BUDGET = 400_000  # boxes that are bisected in all
_CHUNK = 4000  # entries that are searched together

type IntervalExtension = Callable[[Box], Interval]


def hull_of(entries: Box) -> Box:
    """The smallest single box that contains all the boxes in `entries`."""
    return {name: Interval(np.min(each.low), np.max(each.high)) for name, each in entries.items()}


def upper_bound(function: IntervalExtension, entries: Box, floor: float = -np.inf) -> float:
    """The `supremum` over very many boxes, such as one for each node of a mesh.

    The bound over their hull is cheap, and mostly sharp. So the boxes themselves are searched in chunks,
    and only until one of them shows that it is.

    Args:
        function: Encloses the function over boxes.
        entries: For each variable, a finite interval in each box.
        floor: The least bound that is of interest.
    """
    over_hull = supremum(function, hull_of(entries), floor)
    ends = [end for each in entries.values() for end in (each.low, each.high)]
    all_alike = not any(np.ptp(end) for end in ends)
    if over_hull <= floor or all_alike:
        return over_hull
    distinct = np.unique(np.array(np.broadcast_arrays(*ends)), axis=1)
    chunk_count = math.ceil(distinct.shape[1] / _CHUNK)
    bound = floor
    for first in range(chunk_count):
        # Each chunk is spread over all entries, so the first is likely to come near the hull's bound.
        chunk = distinct[:, first::chunk_count]
        boxes = {name: Interval(chunk[2 * i], chunk[2 * i + 1]) for i, name in enumerate(entries)}
        bound = supremum(function, boxes, bound)
        if bound >= over_hull or math.isclose(bound, over_hull, rel_tol=1e-6):
            return over_hull
    return bound


def supremum(function: IntervalExtension, boxes: Box, floor: float = -np.inf) -> float:
    """A bound that the function never exceeds in the boxes, by branch and bound.

    Boxes that cannot beat the best value so far are pruned, and the others bisected. If the work runs out,
    the bound is still true, but less sharp.

    Args:
        function: Encloses the function over boxes. NaN marks a box in which it is undefined.
        boxes: For each variable, a finite interval in each box.
        floor: The least bound that is of interest. The result is never below it.
    """
    objective = _Objective(function, list(boxes))
    ends = np.broadcast_arrays(*(np.atleast_1d(end) for box in boxes.values() for end in (box.low, box.high)))
    low = np.array(ends[0::2], float)
    high = np.array(ends[1::2], float)
    bounds = objective.upper(low, high)
    incumbent = floor  # the largest value that is known to be attained
    pruned_bound = floor  # the largest bound of a box that has been set aside
    budget = _BUDGET
    for level in range(_MAX_LEVELS):
        middle = _bisection_points(low, high, objective.names)
        divisible = (low < middle) & (middle < high)
        batch = np.argsort(-bounds, kind="stable")[:_BATCH]

        # Bound: keep the boxes that may still hold a larger value.
        attained = objective.lower(middle[:, batch], middle[:, batch])
        incumbent = max(incumbent, attained.max(initial=-np.inf))
        margin = _SHARPNESS * abs(incumbent) if np.isfinite(incumbent) else 0.0
        active = (bounds > max(incumbent + margin, pruned_bound)) & divisible.any(axis=0)
        pruned_bound = max(pruned_bound, bounds[~active].max(initial=-np.inf))
        batch = batch[active[batch]]
        budget -= len(batch)
        if not active.any() or budget < 0 or pruned_bound == np.inf:
            break

        # Branch along the variable that, fixed at its middle, lowers the bound most. Ties take turns.
        scores = np.zeros((len(low), len(batch)))
        if divisible.any(axis=1).sum() > 1:
            scores = objective.upper_on_midplanes(low[:, batch], high[:, batch], middle[:, batch])
            scores = np.clip(scores, incumbent, 1e308)
        scores = np.where(divisible[:, batch], scores, np.inf)
        priority = np.roll(np.arange(len(low)), level)
        axes = priority[scores[priority].argmin(axis=0)]
        new_low, new_high = _bisected(low[:, batch], high[:, batch], axes, middle[axes, batch])
        active[batch] = False
        bounds = np.concatenate([bounds[active], objective.upper(new_low, new_high)])
        low = np.hstack([low[:, active], new_low])
        high = np.hstack([high[:, active], new_high])
    return float(max(incumbent, pruned_bound, bounds.max(initial=-np.inf)))


@dataclass(frozen=True)
class _Objective:
    """The function on boxes whose corners have a row for each variable and a column for each box.

    Where it is undefined it counts as -∞.
    """

    function: IntervalExtension
    names: list[str]

    def lower(self, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        """A lower bound in each box."""
        return self._per_box(self._enclosure(low, high).low, low)

    def upper(self, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        """An upper bound in each box."""
        return self._per_box(self._enclosure(low, high).high, low)

    def upper_on_midplanes(self, low: np.ndarray, high: np.ndarray, middle: np.ndarray) -> np.ndarray:
        """For each variable, the upper bounds with that variable fixed at its middle."""
        result = np.empty(low.shape)
        for axis in range(len(low)):
            plane_low = low.copy()
            plane_high = high.copy()
            plane_low[axis] = middle[axis]
            plane_high[axis] = middle[axis]
            result[axis] = self.upper(plane_low, plane_high)
        return result

    def _enclosure(self, low: np.ndarray, high: np.ndarray) -> Interval:
        return self.function({name: Interval(low[i], high[i]) for i, name in enumerate(self.names)})

    @staticmethod
    def _per_box(values: np.ndarray, corners: np.ndarray) -> np.ndarray:
        values = np.broadcast_to(values, corners.shape[1:])
        return np.where(np.isnan(values), -np.inf, values)


def _bisected(
    low: np.ndarray, high: np.ndarray, axes: np.ndarray, cuts: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The corners of the lower halves and then of the upper halves, with box k cut along axes[k]."""
    boxes = np.arange(len(axes))
    high_of_lower = high.copy()
    high_of_lower[axes, boxes] = cuts
    low_of_upper = low.copy()
    low_of_upper[axes, boxes] = cuts
    return np.hstack([low, low_of_upper]), np.hstack([high_of_lower, high])


def _bisection_points(low: np.ndarray, high: np.ndarray, names: list[str]) -> np.ndarray:
    """The midpoints. But a law's argument has no known scale: it is cut at 0, then in the exponent."""
    middle = low / 2 + high / 2
    if "u" not in names:
        return middle
    row = names.index("u")
    a = low[row]
    b = high[row]
    near = np.maximum(np.minimum(np.abs(a), np.abs(b)), 5e-324)
    far = np.maximum(np.abs(a), np.abs(b))
    geometric_mean = np.sign(a + b) * np.sqrt(near) * np.sqrt(far)
    cut = np.where(far > 4 * near, geometric_mean, middle[row])
    middle[row] = np.where((a < 0) & (b > 0), 0, cut)
    return middle
