"""Norms over the steps of a run, of errors eₙ whose norms in space are known."""

import math
from dataclasses import dataclass


@dataclass(frozen=True)
class TimeNorm:
    """(k Σₙ ‖eₙ‖ᵖ)^(1/p) over the steps 1 to N, which for p = ∞ is the maximum.

    Attributes:
        name: As a user gives it.
        caption: As a table describes it.
        exponent: p.
        with_peak: Its square gains maxₙ ‖eₙ‖²_L².
        with_changes: Its square gains Σₙ ‖eₙ - eₙ₋₁‖²_L².
    """

    name: str
    caption: str
    exponent: float = 2.0
    with_peak: bool = False
    with_changes: bool = False


SUM_OF_SQUARES = TimeNorm("l2", "l2 sum over the steps")
MAXIMUM = TimeNorm("max", "maximum over the steps", math.inf)


def sum_of_powers(exponent: float) -> TimeNorm:
    """The norm in time of Lᵖ(0, T; W^(1,p))."""
    return TimeNorm("W1p", f"sum of the powers {exponent:g} over the steps", exponent)


def energy(with_changes: bool) -> TimeNorm:
    """The norm of the parabolic energy estimate. That of a truncation method counts the changes too."""
    caption = "l2 sum over the steps, with the largest L2 error"
    caption += " and the L2 changes from step to step" if with_changes else ""
    return TimeNorm("energy", caption, with_peak=True, with_changes=with_changes)


class Accumulator:
    """The value of a norm in time so far, for steps of one length."""

    def __init__(self, norm: TimeNorm, length: float) -> None:
        self.norm = norm
        self.length = length
        self._sum = 0.0
        self._peak = 0.0
        self._changes = 0.0

    def add(self, error: float, in_l2: float = 0.0, change: float = 0.0) -> None:
        """Count one more step, with ‖eₙ‖ and, if the norm has those terms, ‖eₙ‖_L² and ‖eₙ - eₙ₋₁‖_L²."""
        p = self.norm.exponent
        weighted = self.length ** (1 / p) * error
        larger = max(self._sum, weighted)
        smaller = min(self._sum, weighted)
        self._sum = larger * (1 + (smaller / larger) ** p) ** (1 / p) if larger else 0.0
        self._peak = max(self._peak, in_l2)
        self._changes = math.hypot(self._changes, change)

    @property
    def value(self) -> float:
        """The norm over the steps that were added."""
        return math.hypot(self._sum, self._peak, self._changes)
