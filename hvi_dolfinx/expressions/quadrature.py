"""Integrals of a formula in u, over many intervals at once."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from hvi_dolfinx.expressions.enclosures import enclose
from hvi_dolfinx.expressions.intervals import Interval
from hvi_dolfinx.expressions.tree import Expression, restricted

_CRUDE = [np.polynomial.legendre.leggauss(count) for count in (3, 1)]
_FINE = [np.polynomial.legendre.leggauss(count) for count in (10, 7)]

type Variables = Mapping[str, Any]


def integrate(formula: Expression, start: np.ndarray, length: np.ndarray, variables: Variables) -> np.ndarray:
    """∫ formula du to about a per cent: enough to tell a descent from an ascent."""
    return _summed(_leaves(formula, start, length, variables, precise=False), len(start))


def integrate_precisely(
    formula: Expression, start: np.ndarray, length: np.ndarray, variables: Variables
) -> np.ndarray:
    """∫ formula du to rounding, however narrow its features. NaN where the integral diverges."""
    if len(start) < 64 or any(np.ndim(variables[name]) for name in formula.variables - {"u"}):
        return _summed(_leaves(formula, start, length, variables, precise=True), len(start))
    # The formula is the same for all, so one subdivision of their whole range serves them.
    end = start + length
    low = np.array([min(start.min(), end.min())])
    high = max(start.max(), end.max())
    _, knots, parts = map(
        np.concatenate, zip(*_leaves(formula, low, high - low, variables, True), strict=True)
    )
    order = np.argsort(knots)
    knots = knots[order]
    # Summed outward from the first start, so that a short integral is no difference of long ones.
    origin = np.searchsorted(knots, start[0], "right") - 1
    sums = np.r_[-np.cumsum(parts[order][:origin][::-1])[::-1], 0, np.cumsum(parts[order][origin:])]

    def up_to(u: np.ndarray) -> np.ndarray:
        leaf = np.searchsorted(knots, u, "right") - 1
        return (
            sums[leaf]
            + (u - knots[leaf]) * _mean(formula, knots[leaf], u - knots[leaf], variables, _FINE[0])[0]
        )

    return up_to(end) - up_to(start if np.ptp(start) else start[:1])


def _summed(leaves: Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]], count: int) -> np.ndarray:
    return sum((np.bincount(entry, parts, count) for entry, _, parts in leaves), np.zeros(count))


def _mean(
    formula: Expression, start: np.ndarray, length: np.ndarray, variables: Variables, rule: tuple
) -> tuple[np.ndarray, np.ndarray]:
    """By a Gauss rule; and the samples, a row for each of its points."""
    points, weights = rule
    u = start + (points[:, None] + 1) / 2 * length
    samples = np.broadcast_to(formula({**variables, "u": u}), u.shape)
    return np.where(length == 0, 0, weights @ samples / 2), samples


def _leaves(
    formula: Expression, start: np.ndarray, length: np.ndarray, variables: Variables, precise: bool
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Halve the intervals on which two Gauss rules disagree. Gives each leaf's entry, start and integral."""
    tolerance, depth = (1e-13, 40) if precise else (1e-2, 12)
    count = len(start)
    entry = np.arange(count)
    gross = np.zeros(count)
    for level in range(depth + 1):
        given = restricted(variables, entry)
        mean, samples = _mean(formula, start, length, given, (_FINE if precise else _CRUDE)[0])
        cruder = _mean(formula, start, length, given, _FINE[1])[0] if precise else samples[1]
        split = np.abs(mean - cruder) > tolerance * np.abs(samples).max(axis=0)
        parts = mean * length
        if precise and level == depth:
            parts[split & (np.abs(parts) > 1e-3 * gross[entry])] = np.nan
        elif precise and level < 30:
            split |= _hides_a_feature(formula, start, length, given, samples)
        if level == depth or split.sum() > 2 * count + 100_000:
            split[:] = False
        yield entry[~split], start[~split], parts[~split]
        if not split.any():
            return
        gross += np.bincount(entry[~split], np.abs(parts[~split]), count)
        entry = np.tile(entry[split], 2)
        length = np.tile(length[split] / 2, 2)
        start = np.tile(start[split], 2) + length * np.repeat([0, 1], split.sum())


def _hides_a_feature(
    formula: Expression, start: np.ndarray, length: np.ndarray, variables: Variables, samples: np.ndarray
) -> np.ndarray:
    """Where interval arithmetic allows far more variation than the samples show."""
    box = {name: Interval.point(values) for name, values in variables.items()}
    box["u"] = Interval(np.minimum(start, start + length), np.maximum(start, start + length))
    found = enclose(formula, box).value
    width = found.high - found.low
    return np.isfinite(width) & (width > 10 * np.ptp(samples, axis=0) + 1e-12 * found.size)
