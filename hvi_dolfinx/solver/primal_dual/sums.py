"""Bounds on a few sums a · x, met by Newton's method on their multipliers."""

from collections.abc import Callable
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from hvi_dolfinx.errors import InputError
from hvi_dolfinx.parallel import total
from hvi_dolfinx.solver.algebra import EPS, size_of
from hvi_dolfinx.solver.constraints import Constraints
from hvi_dolfinx.solver.reasons import Outcome
from hvi_dolfinx.solver.rows import SumBound

_ACCURACY = 1e-7  # of the sums, against the size of the correction
_ITERATIONS = 60
_TRIALS = 30  # of a line search


@dataclass(frozen=True)
class Sums:
    """lower ≤ A x ≤ upper, with a row of A for each `SumBound`. The methods are collective."""

    comm: MPI.Comm
    rows: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    keys: list[str]

    @classmethod
    def of(cls, comm: MPI.Comm, bounds: list[SumBound], size: int) -> "Sums":
        """From the bounds on `size` owned unknowns. There may be none."""
        rows = np.array([each.row for each in bounds]).reshape(len(bounds), size)
        lower = np.array([each.lower for each in bounds], float)
        upper = np.array([each.upper for each in bounds], float)
        return cls(comm, rows, lower, upper, [each.key for each in bounds])

    def values(self, x: np.ndarray) -> np.ndarray:
        """A x."""
        return total(self.comm, self.rows @ x)

    def reach(self, distances: np.ndarray | float) -> np.ndarray:
        """How far each sum can move if the unknowns move by these distances."""
        return total(self.comm, (np.abs(self.rows) * distances).sum(axis=1))

    def targets(self, values: np.ndarray, multipliers: np.ndarray) -> np.ndarray:
        """The nearest values that go with the multipliers: on the bound that each one presses against."""
        inside = np.clip(values, self.lower, self.upper)
        return np.select([multipliers > 0, multipliers < 0], [self.upper, self.lower], inside)

    def require_reachable(self, constraints: Constraints, multipliers: np.ndarray) -> None:
        """Apply Farkas's lemma: raise if the multipliers combine the bounds into one that no x can meet.

        Raises:
            InputError: If m · A x is beyond its bound for every x within the nodal bounds.
        """
        used = multipliers != 0
        combined = multipliers @ self.rows
        combined[np.abs(combined) <= 1e-9 * (np.abs(multipliers) @ np.abs(self.rows))] = 0
        lowest = np.select([combined > 0, combined < 0], [constraints.lower, constraints.upper], 0) * combined
        least, gross = total(self.comm, [lowest.sum(), np.abs(lowest).sum()])
        allowed = multipliers[used] * self.targets(0 * multipliers, multipliers)[used]
        several = used.sum() > 1
        if not least - allowed.sum() > (1e-8 if several else 1e-13) * (gross + np.abs(allowed).sum()):
            return
        keys = list(dict.fromkeys(key for key, each in zip(self.keys, used, strict=True) if each))
        others = "".join(f"{key}, " for key in keys[1:])
        raise InputError(
            f"cannot be met: it contradicts {others}the bounds on u or its prescribed values", keys[0]
        )


class MultiplierSearch:
    """Finds the m for which the correction δ(m) to a state puts the sums within their bounds. Collective.

    δ(m) solves a nodal inclusion under the load -Aᵀ m. If that is monotone, then so is m ↦ -A δ(m), and each
    Newton step on m is a linear complementarity problem in the compliance S = A J⁻¹ Aᵀ.

    Args:
        sums: A and its bounds.
        constraints: The nodal bounds on x.
        x: The state.
        solve: Gives δ for an m, from a guess.
        compliance: Gives S at the last δ, and a positive lower estimate of its diagonal if no node were held.
    """

    def __init__(
        self,
        sums: Sums,
        constraints: Constraints,
        x: np.ndarray,
        solve: Callable[[np.ndarray, np.ndarray], Outcome],
        compliance: Callable[[Outcome], tuple[np.ndarray, np.ndarray]],
    ) -> None:
        self.sums = sums
        self.constraints = constraints
        self.solve = solve
        self.compliance = compliance
        self._start = sums.values(x)
        self._rounding = 4 * EPS * sums.reach(np.abs(x))

    def _values(self, outcome: Outcome) -> np.ndarray:
        return self._start + self.sums.values(outcome.x)

    def run(self, multipliers: np.ndarray, guess: np.ndarray) -> tuple[np.ndarray, Outcome]:
        """The multipliers and their correction, or the best found. The caller's certificate judges them."""
        sums = self.sums
        outcome = self.solve(multipliers, guess)
        softening = 1.0
        for _ in range(_ITERATIONS):
            values = self._values(outcome)
            misses = np.abs(values - sums.targets(values, multipliers))
            if (misses <= self._rounding + _ACCURACY * sums.reach(size_of(sums.comm, outcome.x))).all():
                break
            compliance, estimate = self.compliance(outcome)
            # A sum whose nodes are all held does not respond until its multiplier has grown enough.
            held = np.abs(compliance.diagonal()) <= 1e-9 * estimate
            softening = softening / 10 if held.any() else 1.0
            compliance += np.diag(np.where(held, softening * estimate, 1e-11 * compliance.diagonal()))
            new, predicted = _complementary(compliance, values + compliance @ multipliers, sums)
            sums.require_reachable(self.constraints, np.where(np.abs(new) > 1e-6 * np.abs(new).max(), new, 0))
            multipliers, outcome, found = self._line_search(
                multipliers, outcome, new - multipliers, predicted
            )
            if not found:
                break
        return multipliers, outcome

    def _line_search(
        self, multipliers: np.ndarray, outcome: Outcome, step: np.ndarray, predicted: np.ndarray
    ) -> tuple[np.ndarray, Outcome, bool]:
        """Go along the step until the dual function is about level. Also returns whether it is."""
        first = step @ (self._values(outcome) - predicted)
        if not first > 0:
            return multipliers, outcome, False
        short = 0.0
        long = 1.0
        short_slope = first
        long_slope = -first
        length = 1.0
        for _ in range(_TRIALS):
            trial = self.solve(multipliers + length * step, outcome.x)
            slope = step @ (self._values(trial) - predicted)
            if slope >= -first / 2 and (length == 1 or slope <= 0.9 * first):
                return multipliers + length * step, trial, True
            if slope > 0:
                short = length
                short_slope = slope
            else:
                long = length
                long_slope = slope
            length = short + (long - short) * np.clip(short_slope / (short_slope - long_slope), 0.1, 0.5)
        return multipliers, outcome, False


def _complementary(compliance: np.ndarray, free: np.ndarray, sums: Sums) -> tuple[np.ndarray, np.ndarray]:
    """The m and y = free - compliance · m with m ∈ N(y), by Murty's principal pivoting."""
    count = len(free)
    equal = sums.lower == sums.upper
    side = equal.astype(int)  # 1 on the upper bound, and -1 on the lower one
    for _ in range(10 * count**2):
        active = np.flatnonzero(side)
        bound = np.where(side > 0, sums.upper, sums.lower)[active]
        multipliers = np.zeros(count)
        multipliers[active] = np.linalg.solve(compliance[np.ix_(active, active)], free[active] - bound)
        values = free - compliance @ multipliers
        values[active] = bound
        beyond = (values > sums.upper).astype(int) - (values < sums.lower)
        wrong = np.flatnonzero((beyond != 0) | ((side * multipliers < 0) & ~equal))
        if not len(wrong):
            break
        side[wrong[0]] = beyond[wrong[0]]
    return np.where((side * multipliers < 0) & ~equal, 0, multipliers), values
