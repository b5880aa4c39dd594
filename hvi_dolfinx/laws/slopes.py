"""How steeply a law's graph falls or rises, proved by interval arithmetic on its formulas."""

from collections.abc import Callable, Iterator
from functools import lru_cache, partial

import numpy as np

from hvi_dolfinx.expressions import Expression, number
from hvi_dolfinx.expressions.enclosures import Box, enclose
from hvi_dolfinx.expressions.extremes import hull_of, upper_bound
from hvi_dolfinx.expressions.intervals import EVERYTHING, Interval, choose
from hvi_dolfinx.expressions.polynomials import expanded
from hvi_dolfinx.laws.law import Law
from hvi_dolfinx.laws.polyline import Polyline

LARGEST = 1e100  # the proofs cover arguments up to this size, the largest that a case may hold
_UNDEFINED = Interval.point(np.nan)


def steepest(
    law: Law, variables: Box, lower: np.ndarray, upper: np.ndarray, *, either_way: bool = False
) -> float:
    """A bound α on the downward slope: (ξ - η)(u - v) ≥ -α (u - v)² for all ξ ∈ ∂j(u) and η ∈ ∂j(v).

    It is infinite where the graph jumps downward, and where no bound can be proved.

    Args:
        variables: The range of each of the law's other variables, for all entries or for each.
        lower, upper: The range of u for each entry.
        either_way: Count upward slopes and jumps too, which gives the Lipschitz constant.
    """
    if not len(lower):
        return 0.0
    badness: Callable[[Interval], Interval] = abs if either_way else Interval.__neg__
    entries = {name: variables[name] for name in sorted(law._variables)}
    entries["u"] = Interval(np.maximum(lower, -LARGEST), np.minimum(upper, LARGEST))
    with np.errstate(all="ignore"):
        if _has_bad_jump(law, entries, badness):
            return np.inf
        if isinstance(law, Polyline):
            starts, ends = np.r_[-np.inf, law._knots], np.r_[law._knots, np.inf]
            reached = (starts < upper.max()) & (ends > lower.min())
            return float(badness(Interval.point(law._rate[reached])).high.max(initial=0))
        worst = 0.0
        for piece in _pieces(law):
            slope = partial(_slope_on_piece, *piece, badness)
            worst = max(worst, upper_bound(slope, entries, worst))
            if worst > LARGEST or _still_growing(slope, hull_of(entries), worst):
                return np.inf
        return worst


def rough_steepest(law: Law, variables: Box) -> float:
    """A quick bound on the downward slope within the pieces, for any u. It may be far too large."""
    if isinstance(law, Polyline):
        return float(-law._rate.min())
    # A run asks again at every step, mostly of the same ranges.
    return _rough(law, tuple((name, float(each.low), float(each.high)) for name, each in variables.items()))


@lru_cache(maxsize=64)
def _rough(law: Law, ranges: tuple[tuple[str, float, float], ...]) -> float:
    box = {name: Interval(np.float64(low), np.float64(high)) for name, low, high in ranges}
    box["u"] = Interval(np.array([-LARGEST, 0]), np.array([0, LARGEST]))
    with np.errstate(all="ignore"):
        bounds = [_slope_on_piece(*piece, Interval.__neg__, box).high for piece in _pieces(law)]
    return float(np.nanmax(np.r_[0, *bounds]))


def _pieces(law: Law) -> Iterator[tuple[Expression, Expression, Expression]]:
    """Each formula that depends on u, with the breaks before and after it."""
    ends = [number(-np.inf), *law._breaks, number(np.inf)]
    for piece, start, end in zip(law._pieces, ends, ends[1:], strict=False):
        if "u" in piece.variables:
            yield piece, start, end


def _slope_on_piece(
    piece: Expression, start: Expression, end: Expression, badness: Callable[[Interval], Interval], box: Box
) -> Interval:
    # The open interval: a piece may have a pole, or a switch, exactly where it ends.
    low = np.maximum(box["u"].low, np.nextafter(enclose(start, box).value.low, np.inf))
    high = np.minimum(box["u"].high, np.nextafter(enclose(end, box).value.high, -np.inf))
    found = enclose(piece, {**box, "u": Interval(low, high)})
    slope = choose(np.isnan(found.slope.size), EVERYTHING, found.slope)
    return choose((low <= high) & ~np.isnan(found.value.size), badness(slope), _UNDEFINED)


def _has_bad_jump(law: Law, entries: Box, badness: Callable[[Interval], Interval]) -> bool:
    """Whether the law may jump the wrong way at a break that u can reach. A break on a bound counts."""
    if law._continuous:
        return False
    u = entries["u"]
    if all(np.array_equal(entries[name].low, entries[name].high) for name in law._variables):
        given = {name: entries[name].low for name in law._variables}
        breaks = law._breaks_at(given)
        low, high = (u.low, u.high) if law._variables else (u.low.min(), u.high.max())
        bad = badness(Interval.point(law._jumps(breaks, given))).high > 0
        return bool((bad & (low <= breaks) & (breaks <= high)).any())

    def jump(at: Expression, size: Expression, box: Box) -> Interval:
        place = enclose(at, box).value
        reached = (place.high >= box["lower"].low) & (place.low <= box["upper"].high)
        return choose(reached, badness(enclose(size, box).value), _UNDEFINED)

    boxes = {name: each for name, each in entries.items() if name != "u"}
    boxes |= {"lower": Interval.point(u.low), "upper": Interval.point(u.high)}
    for at, left, right in zip(law._breaks, law._pieces, law._pieces[1:], strict=False):
        size = expanded(right.substitute(u=at) - left.substitute(u=at))
        if upper_bound(partial(jump, at, size), boxes, 0.0) > 0:
            return True
    return False


def _still_growing(slope: Callable[[Box], Interval], box: Box, worst: float) -> bool:
    """Whether the steepest slope is at the largest argument that is covered, and would go on growing."""
    for end in (box["u"].low, box["u"].high):
        if abs(end) == LARGEST:
            far, near = (slope({**box, "u": Interval.point(at)}).high for at in (end, end * 1e-50))
            if far > 0.99 * worst > 0 and far > 1.1 * near:
                return True
    return False
