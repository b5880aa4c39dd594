"""The rounding of a nonlinear residual that does not shrink with u, measured by second differences.

A finite strain holds I + ∇u, and a reaction may hold exp(u) - 1. Such terms round as if u had a large offset,
however small it is. Near u = 0, the second difference

    F(x - s) - 2 F(x) + F(x + s)

of a smooth F falls with s², until only that rounding is left. It then keeps its size while s and the first
difference go on falling, which tells it from anything smooth, from a kink and from a jump.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from hvi_dolfinx.solver.algebra import EPS
from hvi_dolfinx.solver.fields import Fields

# The sizes of s. Only the rounding is left over some seven decades, so two of these fall there.
_SPACINGS = 10.0 ** np.arange(-6, -28, -3)
_REACH = 1e5  # x over s
_LEAST_SPACINGS = 5  # are tried before F counts as free of noise. They reach offsets of 1e-9

type _Residual = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class _Differences:
    """The second difference in each row; and for each field, the sizes of that and of the first."""

    rows: np.ndarray
    second: np.ndarray
    first: np.ndarray


class NoiseGauge:
    """Measures the noise of one residual, whose data may change from call to call. Collective.

    Args:
        fields: Those of the unknowns.
        pattern: Irregular values in [-1, 1].
    """

    def __init__(self, fields: Fields, pattern: np.ndarray) -> None:
        self.fields = fields
        self._direction = 1 + pattern / 2  # positive, since F may be undefined below zero
        self._start = 0  # the first spacing that showed the noise last time
        self._quiet_under: np.ndarray | None = None  # the size of F(0) when no noise was found

    def __call__(self, residual: _Residual) -> np.ndarray | None:
        """A sample of the noise, with its signs, at about 2.5 standard deviations. None if there is none."""
        loads = self.fields.sizes(residual(0 * self._direction))
        if not np.isfinite(loads).all():
            return None
        # The rounding of a load may have drowned the noise, so a much smaller load calls for another look.
        if self._quiet_under is not None and (16 * loads >= self._quiet_under).all():
            return None
        with np.errstate(all="ignore"):
            noise = self._search(residual)
            if noise is None and self._start:
                self._start = 0
                noise = self._search(residual)
        self._quiet_under = loads if noise is None else None
        return noise

    def _search(self, residual: _Residual) -> np.ndarray | None:
        """Go down the spacings until each field has shown its noise, or that it has none."""
        noise = np.zeros(len(self._direction))
        undecided = np.ones(self.fields.count, bool)
        starts = []
        wide = self._differences(residual, _SPACINGS[self._start])
        for k in range(self._start + 1, len(_SPACINGS)):
            narrow = self._differences(residual, _SPACINGS[k])
            level = (narrow.second < 8 * wide.second) & (wide.second < 8 * narrow.second)
            found = undecided & level & (wide.first > 100 * narrow.first)
            if found.any():
                noise = np.where(self.fields.at_rows(found), wide.rows, noise)
                starts.append(k - 1)
            in_proportion = np.isfinite(narrow.second) & (narrow.second <= 64 * EPS * _REACH * narrow.first)
            undecided &= ~found & ~(in_proportion & (k + 1 >= _LEAST_SPACINGS))
            if not undecided.any():
                break
            wide = narrow
        if not starts:
            return None
        self._start = starts[0]
        return noise

    def _differences(self, residual: _Residual, spacing: float) -> _Differences:
        below, middle, above = (residual((_REACH + k) * spacing * self._direction) for k in (-1, 0, 1))
        rows = (above - middle) - (middle - below)
        rows[np.abs(rows) <= 16 * EPS * np.abs(middle)] = 0  # the certificate knows the rounding of a load
        return _Differences(rows, self.fields.sizes(rows), self.fields.sizes(above - middle))
