"""The interval of time, its steps and its scheme."""

import numbers
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from hvi_dolfinx.errors import InputError, resolve, under
from hvi_dolfinx.expressions import Value, constant
from hvi_dolfinx.stepping.tableaux import Tableau

SCHEMES = ("backward-euler", "radau-iia", "lobatto-iiic", "truncation", "implicit-truncation", "projection")
MAX_STEPS = 10**9
MAX_CUTS = 20  # with the most steps, a substep then still has its own time in double precision


@dataclass(frozen=True, kw_only=True)
class Time:
    """Equal steps from `start` to `end`.

    Args:
        end: The last time.
        steps: The number of steps.
        step: Their length, in place of their number. It must divide the interval.
        start: The first time.
        initial: The value at `start`; zero by default.
        scheme: "backward-euler", "radau-iia", "lobatto-iiic", a `Tableau`, or "truncation" and its
            relatives "implicit-truncation" and "projection".
        stages: For the two Runge-Kutta families.
        cuts: How many times a step that fails may be halved. With 0, it ends the run at once.

    Raises:
        InputError: If the interval is empty, or the steps or the scheme are not valid.
    """

    end: Value
    steps: int | None = None
    step: Value | None = None
    start: Value = 0
    initial: Any = None
    scheme: str | Tableau = "backward-euler"
    stages: int = 2
    cuts: int = 6

    def __post_init__(self) -> None:
        if not self._start < self._end:
            raise InputError(f"the end ({self._end:g}) must come after the start ({self._start:g})", "end")
        if not 1 <= self._count <= MAX_STEPS:
            raise InputError(f"there must be 1 to {MAX_STEPS:.0e} steps, not {self._count}", "steps")
        whole = isinstance(self.cuts, numbers.Integral) and not isinstance(self.cuts, bool)
        if not whole or not 0 <= self.cuts <= MAX_CUTS:
            raise InputError(f"expected a whole number from 0 to {MAX_CUTS}, not {self.cuts!r}", "cuts")
        if not isinstance(self.scheme, Tableau):
            with under("scheme"):
                object.__setattr__(self, "scheme", resolve("scheme", self.scheme, SCHEMES))
        _ = self._tableau  # refuses a wrong number of stages now

    @cached_property
    def _start(self) -> float:
        with under("start"):
            return constant(self.start)

    @cached_property
    def _end(self) -> float:
        with under("end"):
            return constant(self.end)

    @cached_property
    def _count(self) -> int:
        """The number of steps."""
        if (self.steps is None) == (self.step is None):
            raise InputError("give either `steps` or `step`", "steps")
        if self.step is not None:
            with under("step"):
                return _step_count(self._end - self._start, constant(self.step))
        if isinstance(self.steps, bool) or not isinstance(self.steps, numbers.Integral):
            raise InputError(f"expected a whole number, not {self.steps!r}", "steps")
        return int(self.steps)

    @property
    def _length(self) -> float:
        """The length of a step."""
        return (self._end - self._start) / self._count

    @cached_property
    def _tableau(self) -> Tableau | None:
        """That of a Runge-Kutta scheme; None for the others."""
        if isinstance(self.scheme, Tableau):
            return self.scheme
        if self.scheme == "lobatto-iiic":
            return Tableau.lobatto_iiic(self.stages)
        if self.scheme == "radau-iia":
            return Tableau.radau_iia(self.stages)
        if self.scheme == "backward-euler":
            return Tableau.radau_iia(1)
        return None

    def _at(self, step: float) -> float:
        """The time after so many steps, which may be a fraction. After the last it is exactly the end."""
        if step == self._count:
            return self._end
        return self._start + step * self._length


def _step_count(duration: float, length: float) -> int:
    """The number of steps of this length, which must divide the duration."""
    if not duration / MAX_STEPS <= length:
        raise InputError(f"must be positive, and give at most {MAX_STEPS:.0e} steps; it is {length:g}")
    count = max(round(duration / length), 1)
    if abs(count * length - duration) > 1e-6 * length + 1e-9 * duration:
        raise InputError(
            f"{length:g} does not divide the interval of {duration:g}; `steps = {count}` is nearest"
        )
    return count
