"""How steeply a law's graph falls or rises, found by sampling its slope."""

from typing import Any

import numpy as np

from hvi_dolfinx.expressions.calculus import has_switch
from hvi_dolfinx.expressions.tree import Expression, restricted
from hvi_dolfinx.laws import Law
from hvi_dolfinx.laws.polyline import Polyline

_FRACTIONS = np.unique(np.r_[np.linspace(0, 1, 201), np.logspace(-14, -2, 37), 1 - np.logspace(-14, -2, 37)])
_DISTANCES = np.r_[0, np.logspace(-18, 18, 721)]
_CHUNK = 2000


def steepest(
    law: Law, variables: dict[str, Any], lower: np.ndarray, upper: np.ndarray, *, either_way: bool = False
) -> float:
    """The steepest downward slope between the bounds, over all entries: the constant α.

    With `either_way` it is the Lipschitz constant. A jump in a direction that counts makes it infinite.
    """
    if not len(lower):
        return 0.0
    if not any(map(np.ndim, variables.values())):
        lower, upper = lower.min(keepdims=True), upper.max(keepdims=True)
    with np.errstate(all="ignore"):
        chunks = (np.arange(start, min(start + _CHUNK, len(lower))) for start in range(0, len(lower), _CHUNK))
        return max(
            _steepest(law, restricted(variables, each), lower[each], upper[each], either_way)
            for each in chunks
        )


def _steepest(
    law: Law, variables: dict[str, Any], lower: np.ndarray, upper: np.ndarray, either_way: bool
) -> float:
    def badness(values: np.ndarray) -> np.ndarray:
        return np.nan_to_num(np.abs(values) if either_way else -values, nan=0.0, posinf=np.inf)

    breaks = law._breaks_at(variables)
    if ((badness(law._jumps(breaks, variables)) > 0) & (breaks > lower) & (breaks < upper)).any():
        return np.inf
    edge = np.full((1, breaks.shape[1]), np.inf)
    starts, ends = np.maximum(np.vstack([-edge, breaks]), lower), np.minimum(np.vstack([breaks, edge]), upper)
    if isinstance(law, Polyline):
        return float(badness(law._rate)[(starts < ends).any(axis=1)].max(initial=0))
    worst = 0.0
    for piece, slope, a, b in zip(law._pieces, law._slopes, starts, ends, strict=True):
        if (a < b).any() and piece.fold(has_switch) and _jumps_inside(piece, variables, a, b, badness):
            return np.inf
        u = _samples(a, b)
        for zoom in range(3):
            found = np.broadcast_to(badness(slope({**variables, "u": u})), u.shape)
            far = np.array([found[:60].max(axis=0), found[-60:].max(axis=0)])
            if not zoom and ((far > 1.1 * found[60:-60].max(axis=0).clip(0)) & np.isinf([a, b])).any():
                return np.inf  # it is still growing at the far end
            worst = max(worst, float(found[:, a < b].max(initial=0)))
            best, every = found.argmax(axis=0), np.arange(u.shape[1])
            near = u[np.maximum(best - 1, 0), every], u[np.minimum(best + 1, len(u) - 1), every]
            u = np.linspace(*near, 41)
    return worst


def _samples(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Points of [a, b] at every scale, in order, with a column per entry."""
    anchor = np.where(np.isfinite(a), a, np.where(np.isfinite(b), b, 0))
    spread = np.where(np.isfinite(b - a), a + _FRACTIONS[:, None] * (b - a), anchor)
    return np.sort(
        np.clip(np.vstack([spread, anchor - _DISTANCES[:, None], anchor + _DISTANCES[:, None]]), a, b), axis=0
    )


def _jumps_inside(
    piece: Expression, variables: dict[str, Any], a: np.ndarray, b: np.ndarray, badness: Any
) -> bool:
    """Whether `where` or `sign` hides a jump in the piece: a chord whose rise survives bisection."""

    def at(u: np.ndarray) -> np.ndarray:
        return piece({**variables, "u": u})

    u = _samples(a, b)
    low, high = u[:-1], u[1:]
    first = badness(at(high) - at(low))
    for _ in range(40):
        middle = (low + high) / 2
        left = badness(at(middle) - at(low)) > badness(at(high) - at(middle))
        low, high = np.where(left, low, middle), np.where(left, middle, high)
    last = badness(at(high) - at(low))
    return bool(
        (
            (last > 0.1 * first)
            & (last > 1e-9 * (np.abs(at(low)) + np.abs(at(high))))
            & (np.diff(u, axis=0) > 1e-6 * np.abs(high))
        ).any()
    )
