"""Integrals of a kernel K against the two linear functions of an interval of elapsed time.

For the interval from a to a + k, with θ = (s - a) / k, they are

    near = ∫ K(s) (1 - θ) ds,        far = ∫ K(s) θ ds.

These are the weights of the interval's two ends in the product trapezoidal rule. Each function returns them
stacked along a first axis, and none communicates.
"""

import math

import numpy as np
from numpy.polynomial.legendre import Legendre, leggauss
from numpy.typing import ArrayLike

from hvi_dolfinx.expressions import Expression
from hvi_dolfinx.expressions.enclosures import enclose
from hvi_dolfinx.expressions.intervals import Interval
from hvi_dolfinx.expressions.tree import located

_TOLERANCE = 1e-11  # of a panel's error, against the integral of |K| over its interval
_BATCH = 4096  # intervals that are subdivided together
_MOST_PANELS = 2**17  # at once. Only rounding noise, or a kernel that oscillates wildly, asks for more
_MOST_BISECTIONS = 45
_PEAK_BISECTIONS = 12  # during which a peak between the samples is looked for
_FEWEST_HALVINGS = 40  # towards 0, before the rest is extrapolated
_MOST_HALVINGS = 900


def _rules() -> tuple[np.ndarray, np.ndarray]:
    """The points in [0, 1] of Gauss's and Lobatto's rules of degree 15, and a row of weights for each.

    Lobatto's has the ends among its points, so a jump of the kernel cannot hide beyond the outermost sample.
    """
    gauss, gauss_weights = leggauss(8)
    legendre = Legendre.basis(8)
    lobatto = np.r_[-1, legendre.deriv().roots().real, 1]
    weights = np.zeros((2, 17))
    weights[0, :8] = gauss_weights
    weights[1, 8:] = 2 / (8 * 9 * legendre(lobatto) ** 2)
    return (np.r_[gauss, lobatto] + 1) / 2, weights / 2


_POINTS, _WEIGHTS = _rules()


def of_exponential(rates: np.ndarray, length: float) -> np.ndarray:
    """In closed form for K(s) = exp(rate · s) and a = 0."""
    z = rates * length
    return length * np.array([phi(2, z), phi(1, z) - phi(2, z)])


def phi(order: int, z: np.ndarray) -> np.ndarray:
    """φ₁(z) = (eᶻ - 1) / z or φ₂(z) = (eᶻ - 1 - z) / z², without the cancellation near 0."""
    small = np.abs(z) < 0.5
    series = np.polyval([1 / math.factorial(order + j) for j in range(16, -1, -1)], np.where(small, z, 0))
    z = np.where(small, 1, z)
    first = np.expm1(z) / z
    return np.where(small, series, first if order == 1 else (first - 1) / z)


def from_zero(kernel: Expression, length: float, points: np.ndarray) -> np.ndarray:
    """For a = 0 at each of the points, where K may be singular. NaN if it is not integrable.

    The interval is halved again and again towards 0. The integrals of a power of s over those pieces form a
    geometric series, so the rest is summed as one, until that estimate has settled.
    """
    sums = np.zeros((2, len(points)))
    size = np.zeros(len(points))
    last_piece = np.zeros(len(points))
    last_estimate = np.full(len(points), np.nan)
    best = np.full((2, len(points)), np.nan)
    least_change = np.full(len(points), 1e-6)  # more than this is no convergence
    with np.errstate(all="ignore"):
        for halvings in range(1, _MOST_HALVINGS):
            share = 0.5**halvings
            width = np.array([share * length])
            near, far = over_intervals(kernel, width, width, points, size)[:, 0]
            piece = near + far
            far_part = share * (near + 2 * far)  # θ runs from `share` to twice that
            sums += [piece - far_part, far_part]
            size += np.abs(piece)
            ratio = np.where(piece == 0, 0, piece / last_piece)
            rest = np.where(np.abs(ratio) < 1 - 1e-6, piece * ratio / (1 - ratio), np.nan)
            estimate = sums[0] + rest
            if halvings >= _FEWEST_HALVINGS:
                change = np.abs(estimate - last_estimate) / size.clip(1e-300)
                better = change < least_change
                best[:, better] = np.array([estimate, sums[1]])[:, better]
                least_change[better] = change[better]
                if ((least_change < _TOLERANCE / 100) | ~np.isfinite(size)).all():
                    break
            last_piece = piece
            last_estimate = estimate
    return best


def over_intervals(
    kernel: Expression, starts: np.ndarray, lengths: np.ndarray, points: np.ndarray, beside: ArrayLike = 0.0
) -> np.ndarray:
    """For intervals with a > 0, by adaptive quadrature. They are not finite where K is not.

    Args:
        kernel: K, in t, x, y and z.
        starts: The a of each interval.
        lengths: The k of each.
        points: The places.
        beside: For each place, the size of what the integrals will be added to. It spares needless accuracy.

    Returns:
        An array with the axes: near or far, interval, place.
    """
    count = len(starts) * len(points)
    result = np.empty((2, count))
    with np.errstate(all="ignore"):
        for first in range(0, count, _BATCH):
            pairs = np.arange(first, min(first + _BATCH, count))
            interval, place = np.divmod(pairs, len(points))
            size = np.broadcast_to(beside, len(points))[place] / lengths[interval]
            result[:, pairs] = _by_bisection(kernel, starts[interval], lengths[interval], points[place], size)
    return result.reshape(2, len(starts), len(points))


def _by_bisection(
    kernel: Expression, starts: np.ndarray, lengths: np.ndarray, points: np.ndarray, size: np.ndarray
) -> np.ndarray:
    """Bisect each panel on which the two rules disagree. Each interval has a point of its own.

    Errors are measured against its `size`, or against the mean of |K| if that proves larger.
    """
    count = len(starts)
    result = np.zeros((2, count))
    interval = np.arange(count)  # of each panel
    left = np.zeros(count)  # the θ at which each panel begins
    for level in range(_MOST_BISECTIONS + 1):
        width = 0.5**level
        theta = left + width * _POINTS[:, None]
        variables = located(points[interval]) | {"t": starts[interval] + lengths[interval] * theta}
        samples = np.broadcast_to(kernel(variables), theta.shape)
        gauss, lobatto = width * _WEIGHTS @ samples
        size = np.fmax(size, np.bincount(interval, width * _WEIGHTS[0] @ np.abs(samples), count))
        allowed = _TOLERANCE * size[interval] + 1e-300
        bisect = np.abs(gauss - lobatto) > allowed
        if level < _PEAK_BISECTIONS:
            bisect |= _may_hide_a_peak(kernel, variables, samples, allowed / width)
        if level == _MOST_BISECTIONS or bisect.sum() > _MOST_PANELS:
            bisect[:] = False
        whole = np.where(np.isfinite(lobatto), gauss, np.nan)
        far = width * _WEIGHTS[0] @ (samples * theta)
        for row, panels in zip(result, (whole - far, far), strict=True):
            row += np.bincount(interval[~bisect], panels[~bisect], count)
        if not bisect.any():
            break
        interval = np.tile(interval[bisect], 2)
        left = np.r_[left[bisect], left[bisect] + width / 2]
    return result * lengths


def _may_hide_a_peak(
    kernel: Expression, variables: dict, samples: np.ndarray, negligible: np.ndarray
) -> np.ndarray:
    """Where interval arithmetic allows |K| to be far above all the samples of a panel."""
    box = {name: Interval.point(values) for name, values in variables.items()}
    box["t"] = Interval(variables["t"].min(axis=0), variables["t"].max(axis=0))
    possible = enclose(kernel, box).value.size
    return np.isfinite(possible) & (possible > 4 * np.abs(samples).max(axis=0) + negligible)
