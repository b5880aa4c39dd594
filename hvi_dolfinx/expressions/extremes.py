"""A proven upper bound on a function over boxes, tightened by branch and bound."""

import math
from collections.abc import Callable

import numpy as np

from hvi_dolfinx.expressions.enclosures import Box
from hvi_dolfinx.expressions.intervals import Interval

_SHARPNESS = 1e-7  # the bound is final once it is within this share of a value that is attained
_LEVELS = 160
_BATCH = 8000  # boxes that are halved at once, the highest first
_BUDGET = 400_000  # boxes that are halved in all
_CHUNK = 4000  # entries that are searched together


def hull_of(entries: Box) -> Box:
    """One box around all."""
    return {name: Interval(np.min(each.low), np.max(each.high)) for name, each in entries.items()}


def upper_bound(function: Callable[[Box], Interval], entries: Box, floor: float = -np.inf) -> float:
    """The `supremum` over many boxes: from one around them all if that is sharp, as it mostly is."""
    overall = supremum(function, hull_of(entries), floor)
    ends = [end for each in entries.values() for end in (each.low, each.high)]
    if overall <= floor or not any(np.ptp(end) for end in ends):
        return overall
    table = np.unique(np.array(np.broadcast_arrays(*ends)), axis=1)
    # Each chunk is spread over all entries, so the first is likely to come near the overall bound.
    chunks = -(-table.shape[1] // _CHUNK)
    for part in (table[:, first::chunks] for first in range(chunks)):
        boxes = {name: Interval(part[2 * i], part[2 * i + 1]) for i, name in enumerate(entries)}
        floor = supremum(function, boxes, floor)
        if floor >= overall or math.isclose(floor, overall, rel_tol=1e-6):
            return overall
    return floor


def supremum(function: Callable[[Box], Interval], boxes: Box, floor: float = -np.inf) -> float:
    """A bound that the function never exceeds, and that is at least `floor`.

    Boxes that cannot beat the best value so far are dropped, and the others halved. If the work runs out, the
    bound is still true, but less sharp.

    Args:
        function: Encloses the function over boxes. NaN marks a box in which it is undefined.
        boxes: For each variable, a finite interval in each box.
    """
    names = list(boxes)
    ends = np.broadcast_arrays(*(np.atleast_1d(end) for box in boxes.values() for end in (box.low, box.high)))
    low = np.array(ends[0::2], float)
    high = np.array(ends[1::2], float)

    def over(low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        found = function({name: Interval(a, b) for name, a, b in zip(names, low, high, strict=True)})
        both = (np.broadcast_to(end, low.shape[1:]) for end in (found.low, found.high))
        least, most = (np.where(np.isnan(end), -np.inf, end) for end in both)
        return least, most

    attained = settled = floor
    bounds = over(low, high)[1]
    budget = _BUDGET
    for level in range(_LEVELS):
        middle = _middle(low, high, names)
        divisible = (low < middle) & (middle < high)
        chosen = np.argsort(-bounds, kind="stable")[:_BATCH]
        attained = max(attained, over(middle[:, chosen], middle[:, chosen])[0].max(initial=-np.inf))
        sharp = attained + _SHARPNESS * abs(attained) if np.isfinite(attained) else attained
        pending = (bounds > max(sharp, settled)) & divisible.any(axis=0)
        settled = max(settled, bounds[~pending].max(initial=-np.inf))
        chosen = chosen[pending[chosen]]
        budget -= len(chosen)
        if not pending.any() or budget < 0 or settled == np.inf:
            break
        # Halve along the variable that, fixed at its middle, would lower the bound most; among equals, in
        # turn.
        gains = np.zeros((len(names), len(chosen)))
        for axis in range(len(names)) if divisible.any(axis=1).sum() > 1 else ():
            a, b = low[:, chosen], high[:, chosen]
            a[axis] = b[axis] = middle[axis, chosen]
            gains[axis] = np.clip(over(a, b)[1], attained, 1e308)
        turn = np.roll(np.arange(len(names)), level)
        axes = turn[np.where(divisible[:, chosen], gains, np.inf)[turn].argmin(axis=0)]
        upper_low, lower_high = low[:, chosen], high[:, chosen]
        columns = np.arange(len(chosen))
        upper_low[axes, columns] = lower_high[axes, columns] = middle[axes, chosen]
        halves = np.hstack([low[:, chosen], upper_low]), np.hstack([lower_high, high[:, chosen]])
        pending[chosen] = False
        bounds = np.r_[bounds[pending], over(*halves)[1]]
        low = np.hstack([low[:, pending], halves[0]])
        high = np.hstack([high[:, pending], halves[1]])
    return float(max(attained, settled, bounds.max(initial=-np.inf)))


def _middle(low: np.ndarray, high: np.ndarray, names: list[str]) -> np.ndarray:
    """A law's argument has no known scale, so its range is halved in the exponent first."""
    middle = low / 2 + high / 2
    if "u" in names:
        a, b = low[names.index("u")], high[names.index("u")]
        near = np.maximum(np.minimum(np.abs(a), np.abs(b)), 5e-324)
        far = np.maximum(np.abs(a), np.abs(b))
        geometric = np.sign(a + b) * np.sqrt(near) * np.sqrt(far)
        wide = np.where(far > 4 * near, geometric, a / 2 + b / 2)
        middle[names.index("u")] = np.where((a < 0) & (b > 0), 0, wide)
    return middle
