"""Adaptive Gauss quadrature of a formula in u, over many intervals at once."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial.legendre import leggauss

from hvi_dolfinx.expressions.enclosures import enclose
from hvi_dolfinx.expressions.intervals import Interval
from hvi_dolfinx.expressions.tree import Expression, restricted

type Variables = Mapping[str, Any]
type _Rule = tuple[np.ndarray, np.ndarray]  # points and weights on [-1, 1]

_GAUSS_3 = leggauss(3)
_GAUSS_7 = leggauss(7)
_GAUSS_10 = leggauss(10)
_MANY = 64  # from this many intervals on, one shared subdivision is cheaper than one for each
_FEATURE_LEVELS = 30  # bisections during which narrow features are looked for


class _Panels(NamedTuple):
    """Subintervals that need no more bisection: the interval each is part of, its start and its integral."""

    interval: np.ndarray
    start: np.ndarray
    integral: np.ndarray


def integrate(formula: Expression, start: np.ndarray, length: np.ndarray, variables: Variables) -> np.ndarray:
    """∫ formula du to about a per cent: enough to tell a descent from an ascent.

    Args:
        formula: The integrand.
        start: The lower limit of each integral.
        length: The upper limit less the lower. It may be negative.
        variables: The formula's other variables: a scalar, or a value for each integral.
    """
    panels = _adaptive_panels(formula, start, length, variables, precise=False)
    return _summed(panels, len(start))


def integrate_precisely(
    formula: Expression, start: np.ndarray, length: np.ndarray, variables: Variables
) -> np.ndarray:
    """∫ formula du to rounding, however narrow its features. NaN where the integral diverges.

    The arguments are those of `integrate`.
    """
    integrands_differ = any(np.ndim(variables[name]) for name in formula.variables - {"u"})
    if len(start) < _MANY or integrands_differ:
        panels = _adaptive_panels(formula, start, length, variables, precise=True)
        return _summed(panels, len(start))
    return _by_antiderivative(formula, start, start + length, variables)


def _by_antiderivative(
    formula: Expression, start: np.ndarray, end: np.ndarray, variables: Variables
) -> np.ndarray:
    """Many integrals of one integrand, from a single subdivision of their whole range."""
    low = np.array([min(start.min(), end.min())])
    high = max(start.max(), end.max())
    panels = list(_adaptive_panels(formula, low, high - low, variables, precise=True))
    knots = np.concatenate([each.start for each in panels])
    integrals = np.concatenate([each.integral for each in panels])
    order = np.argsort(knots)
    knots = knots[order]
    integrals = integrals[order]

    # Summed outward from the first start, so that a short integral is no difference of long ones.
    origin = np.searchsorted(knots, start[0], "right") - 1
    leftward = np.cumsum(integrals[:origin][::-1])
    rightward = np.cumsum(integrals[origin:])
    at_knots = np.r_[-leftward[::-1], 0, rightward]

    def antiderivative(u: np.ndarray) -> np.ndarray:
        panel = np.searchsorted(knots, u, "right") - 1
        rest = u - knots[panel]
        mean, _ = _gauss_mean(formula, knots[panel], rest, variables, _GAUSS_10)
        return at_knots[panel] + rest * mean

    distinct_starts = start if np.ptp(start) else start[:1]
    return antiderivative(end) - antiderivative(distinct_starts)


def _summed(panels: Iterator[_Panels], count: int) -> np.ndarray:
    """The integral over each of `count` intervals."""
    result = np.zeros(count)
    for each in panels:
        result += np.bincount(each.interval, each.integral, count)
    return result


def _gauss_mean(
    formula: Expression, start: np.ndarray, length: np.ndarray, variables: Variables, rule: _Rule
) -> tuple[np.ndarray, np.ndarray]:
    """The formula's mean over each interval; and its samples, a row for each point of the rule."""
    points, weights = rule
    u = start + (points[:, None] + 1) / 2 * length
    samples = np.broadcast_to(formula({**variables, "u": u}), u.shape)
    mean = np.where(length == 0, 0, weights @ samples / 2)
    return mean, samples


def _adaptive_panels(
    formula: Expression, start: np.ndarray, length: np.ndarray, variables: Variables, precise: bool
) -> Iterator[_Panels]:
    """Bisect the intervals on which two Gauss rules disagree, and yield the others level by level."""
    tolerance = 1e-13 if precise else 1e-2
    last_level = 40 if precise else 12
    count = len(start)
    max_bisections = 2 * count + 100_000  # on one level
    interval = np.arange(count)
    absolute_sum = np.zeros(count)  # of each interval's finished panels
    for level in range(last_level + 1):
        given = restricted(variables, interval)
        if precise:
            mean, samples = _gauss_mean(formula, start, length, given, _GAUSS_10)
            lower_order, _ = _gauss_mean(formula, start, length, given, _GAUSS_7)
        else:
            mean, samples = _gauss_mean(formula, start, length, given, _GAUSS_3)
            lower_order = samples[1]  # the midpoint rule
        integral = mean * length
        bisect = np.abs(mean - lower_order) > tolerance * np.abs(samples).max(axis=0)
        if precise and level < _FEATURE_LEVELS:
            bisect |= _hides_a_feature(formula, start, length, given, samples)
        if precise and level == last_level:
            diverges = bisect & (np.abs(integral) > 1e-3 * absolute_sum[interval])
            integral[diverges] = np.nan
        if level == last_level or bisect.sum() > max_bisections:
            bisect[:] = False

        finished = _Panels(interval[~bisect], start[~bisect], integral[~bisect])
        yield finished
        if not bisect.any():
            return
        absolute_sum += np.bincount(finished.interval, np.abs(finished.integral), count)
        half = length[bisect] / 2
        interval = np.tile(interval[bisect], 2)
        start = np.concatenate([start[bisect], start[bisect] + half])
        length = np.tile(half, 2)


def _hides_a_feature(
    formula: Expression, start: np.ndarray, length: np.ndarray, variables: Variables, samples: np.ndarray
) -> np.ndarray:
    """Where interval arithmetic allows far more variation than the samples show."""
    end = start + length
    box = {name: Interval.point(values) for name, values in variables.items()}
    box["u"] = Interval(np.minimum(start, end), np.maximum(start, end))
    enclosure = enclose(formula, box).value
    possible = enclosure.high - enclosure.low
    sampled = np.ptp(samples, axis=0)
    return np.isfinite(possible) & (possible > 10 * sampled + 1e-12 * enclosure.size)
