"""The bounds on single unknowns, as part of the barrier.

Left to SNES they would be exact at every step of the path. But where a rigid plug rests on an obstacle, the
nodes that carry it change from step to step, and each change costs a factorisation.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from hvi_dolfinx.solver.constraints import Constraints


@dataclass(frozen=True)
class Clearance:
    """Each bound's distance from its unknown, and its multiplier per weight; or a change of them."""

    slack: np.ndarray
    pressure: np.ndarray

    def moved(self, length: float, step: Self) -> Self:
        """This point plus a multiple of a step."""
        return type(self)(self.slack + length * step.slack, self.pressure + length * step.pressure)


class ObstacleBarrier:
    """Holds slack · pressure = μ at each bound. Its methods are those of `Barrier`, and local to a rank.

    Args:
        nodal: The constraints on single unknowns.
        crossable: Whether F is defined beyond the bounds, where the path may lead. If not, it takes none.
        weight: The measure of the mesh for each unknown.

    Attributes:
        others: The constraints that are left to SNES. They include the bounds of the unknowns with a law.
        springs, force: The bounds exert force + springs · δ in the present Newton step.
    """

    point: Clearance
    springs: np.ndarray
    force: np.ndarray

    def __init__(self, nodal: Constraints, crossable: bool, weight: float) -> None:
        taken = ~nodal.fixed & crossable
        for law in nodal.laws:
            taken[law.nodes] = False
        if nodal.discs:
            taken[nodal.discs.vectors] = False
        below = np.flatnonzero(taken & np.isfinite(nodal.lower))
        above = np.flatnonzero(taken & np.isfinite(nodal.upper))
        self._nodes = np.r_[below, above]
        self._signs = np.repeat([-1.0, 1.0], [len(below), len(above)])
        self._bounds = np.r_[nodal.lower[below], nodal.upper[above]]
        self._weight = weight
        self._size = len(taken)
        lower = np.where(taken, -np.inf, nodal.lower)
        self.others = replace(nodal, lower=lower, upper=np.where(taken, np.inf, nodal.upper))

    def _distances(self, x: np.ndarray) -> np.ndarray:
        return self._signs * (self._bounds - x[self._nodes])

    def _at_unknowns(self, pressures: np.ndarray) -> np.ndarray:
        return self._weight * np.bincount(self._nodes, pressures, self._size)

    def start(self, gap: float, x: np.ndarray, spread: float) -> None:
        """Begin no nearer to a bound than the spread of x, with every product equal to the gap."""
        slack = np.maximum(self._distances(x), spread)
        self.point = Clearance(slack, gap / slack)

    def products(self, point: Clearance) -> tuple[float, float]:
        """The weighted sum of the complementary products, and the sum of their weights."""
        return self._weight * float(point.slack @ point.pressure), self._weight * len(self._nodes)

    def linearise(self, x: np.ndarray) -> None:
        """Eliminate the slack and the pressure from the Newton equations, which leaves `springs`."""
        self._stiffness = self.point.pressure / self.point.slack
        self._mismatch = self._distances(x) - self.point.slack
        self.springs = self._at_unknowns(self._stiffness)

    def aim_at(self, target: float, predictor: Clearance | None) -> None:
        """Set `force` for products equal to the target."""
        second_order = predictor.slack * predictor.pressure if predictor else 0.0
        self._aimed = (target - second_order) / self.point.slack
        self.force = self._at_unknowns(self._signs * (self._aimed - self._stiffness * self._mismatch))

    def step(self, correction: np.ndarray) -> Clearance:
        """The change that goes with the correction δ of x."""
        slack = self._mismatch - self._signs * correction[self._nodes]
        return Clearance(slack, self._aimed - self._stiffness * slack - self.point.pressure)

    def approach_rate(self, step: Clearance) -> float:
        """One over the multiple of a step at which a slack or a pressure vanishes."""
        rates = np.r_[step.slack / self.point.slack, step.pressure / self.point.pressure]
        return float(-rates.min(initial=0))

    def onto_pressed(self, x: np.ndarray, guess: np.ndarray, stiffness: np.ndarray) -> np.ndarray:
        """The guess for a correction to x, changed to reach each bound that is stiffer than its unknown."""
        pressed = self._weight * self.point.pressure > stiffness[self._nodes] * self.point.slack
        result = guess.copy()
        result[self._nodes[pressed]] = (self._bounds - x[self._nodes])[pressed]
        return result
