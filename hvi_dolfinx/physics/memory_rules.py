"""Quadrature rules for ∫₀ᵗ kernel(t - s) u(s) ds over steps of any lengths kⱼ.

    rectangle:    Σⱼ kⱼ kernel(tₙ - tⱼ) uⱼ, of first order
    linear:       the exact integral for a u that is linear within each step, of second order

Weights are columns with a row for each of the kernel's patches. The methods are collective.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import lru_cache

import numpy as np

from hvi_dolfinx.errors import InputError, resolve, under
from hvi_dolfinx.parallel import agreed
from hvi_dolfinx.physics.kernel_integrals import of_exponential, phi
from hvi_dolfinx.physics.kernels import Kernel
from hvi_dolfinx.stepping import Time


class Rule(ABC):
    """A rule for one kernel and the steps of one run.

    Attributes:
        series: What `kernel.prony_series` gives.

    Raises:
        InputError: If the kernel is not finite where the rule needs it.
    """

    def __init__(self, kernel: Kernel, time: Time) -> None:
        self.kernel = kernel
        self.time = time
        self.series = kernel.prony_series()
        if self.series is not None:
            kernel.require_finite(np.array([0, time._end - time._start]))

    @abstractmethod
    def implicit(self, length: float) -> np.ndarray:
        """The weight of the displacement at the end of the present step, which has this length."""

    def exact_on_ramp(self) -> np.ndarray:
        """The integral at the end of the run, for a u that has grown steadily from 0 to 1."""
        return self._exact(self.time._end - self.time._start)[0]

    def _exact(self, length: float) -> np.ndarray:
        """The weights of the end and of the start of a last step of this length, by the linear rule."""
        if self.series is None:
            return self.kernel.integrals_from_zero(length)
        amplitudes, rates = self.series
        return (amplitudes * of_exponential(rates, length)).sum(axis=1)


class RectangleRule(Rule):
    """The right-rectangle rule."""

    def __init__(self, kernel: Kernel, time: Time) -> None:
        kernel.require_finite(np.zeros(1))
        super().__init__(kernel, time)
        with agreed(kernel.comm):
            self._at_zero = kernel.values(np.zeros(1))[0]

    def implicit(self, length: float) -> np.ndarray:
        """k · kernel(0)."""
        return length * self._at_zero

    def explicit(self, elapsed: np.ndarray, lengths: np.ndarray) -> Callable[[slice], np.ndarray]:
        """For steps of these lengths that ended so long ago: from a range of them to their weights."""
        return lambda steps: self.kernel.values(elapsed[steps]) * lengths[steps, None, None]

    def on_ramp(self) -> np.ndarray:
        """What this rule makes of `exact_on_ramp`."""
        count = self.time._count
        length = self.time._length
        if self.series is None:
            result = np.zeros_like(self._at_zero)
            with agreed(self.kernel.comm):
                for ages in self.kernel.in_parts(np.arange(count)):
                    result += np.tensordot(1 - ages / count, self.kernel.values(length * ages), 1)
        else:
            # Σⱼ (1 - j/n) exp(j z) over 0 ≤ j < n, in a form that holds for z = 0 too.
            amplitudes, rates = self.series
            z = rates * length
            m = count + 1
            with np.errstate(all="ignore"):
                sums = m * (m * phi(2, m * z) - phi(2, z)) / (count * phi(1, z) ** 2)
            result = (amplitudes * sums).sum(axis=0)
        return length * result


class LinearRule(Rule):
    """The product trapezoidal rule. It never samples the kernel at 0, where that may be singular.

    Attributes:
        last_step: From the present step's length to the weights of its end and of its start.
    """

    def __init__(self, kernel: Kernel, time: Time) -> None:
        super().__init__(kernel, time)
        self.last_step = lru_cache(maxsize=32)(self._exact)  # cut steps have few lengths
        self._whole_steps = np.zeros((2, 0, kernel.shape[0], 1))
        kernel.require_integrable(self.last_step(time._length), time._length)

    def implicit(self, length: float) -> np.ndarray:
        """∫₀ᵏ kernel(s) (1 - s/k) ds."""
        return self.last_step(length)[0]

    def tabulate(self) -> None:
        """Integrate over a whole step at each age of 1, 2, ... steps, which is all that equal steps need."""
        lengths = np.full(self.time._count - 1, self.time._length)
        self._whole_steps = self.kernel.integrals(np.arange(1, self.time._count) * lengths, lengths)

    def explicit(self, lengths: np.ndarray) -> np.ndarray:
        """The weight of the displacement at the start of each step. The last length is the present step's."""
        # In units of a whole step, the lengths of substeps and their sums have no rounding.
        unit = self.time._length
        shares = lengths[:-1] / unit
        ages = np.cumsum(lengths[:0:-1] / unit)[::-1]  # of the earlier steps' ends
        known = (shares == 1) & (ages % 1 == 0) & (ages <= self._whole_steps.shape[1])
        near, far = weights = np.empty((2, len(lengths), self.kernel.shape[0], 1))
        weights[:, np.flatnonzero(known)] = self._whole_steps[:, ages[known].astype(int) - 1]
        weights[:, np.flatnonzero(~known)] = self.kernel.integrals(ages[~known] * unit, shares[~known] * unit)
        weights[:, -1] = self.last_step(lengths[-1])
        far[1:] += near[:-1]  # a step starts where the one before it ends
        return far


_RULES: dict[str, type[Rule]] = {"rectangle": RectangleRule, "linear": LinearRule}


def rule_of(name: str, kernel: Kernel, time: Time) -> Rule:
    """The rule that a memory's key `rule` names, for its kernel and the run's steps. Collective."""
    with under("rule"):
        if not isinstance(name, str):
            raise InputError(f"expected one of {', '.join(_RULES)}, not {name!r}")
        kind = _RULES[resolve("rule", name, _RULES)]
    with under("kernel"):
        return kind(kernel, time)
