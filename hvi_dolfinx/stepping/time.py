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


@dataclass(frozen=True, kw_only=True)
class Time:
    """Equal steps from `start` to `end`.

    Args:
        steps, step: Their number, or their length, which must divide the interval.
        initial: The value at `start`; zero by default.
        scheme: "backward-euler", "radau-iia", "lobatto-iiic", a `Tableau`, or "truncation" and its
            relatives "implicit-truncation" and "projection".
        stages: For the two Runge-Kutta families.
    """

    end: Value
    steps: int | None = None
    step: Value | None = None
    start: Value = 0
    initial: Any = None
    scheme: str | Tableau = "backward-euler"
    stages: int = 2

    def __post_init__(self) -> None:
        if not self._start < self._end:
            raise InputError(f"the end ({self._end:g}) must come after the start ({self._start:g})", "end")
        if not 1 <= self._count <= MAX_STEPS:
            raise InputError(f"there must be 1 to {MAX_STEPS:.0e} steps, not {self._count}", "steps")
        if not isinstance(self.scheme, Tableau):
            with under("scheme"):
                object.__setattr__(self, "scheme", resolve("scheme", self.scheme, SCHEMES))
        _ = self._tableau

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
        if (self.steps is None) == (self.step is None):
            raise InputError("give either `steps` or `step`", "steps")
        if self.step is None:
            if isinstance(self.steps, bool) or not isinstance(self.steps, numbers.Integral):
                raise InputError(f"expected a whole number, not {self.steps!r}", "steps")
            return int(self.steps)
        with under("step"):
            length, span = constant(self.step), self._end - self._start
            if not span / MAX_STEPS <= length:
                raise InputError(
                    f"must be positive, and give at most {MAX_STEPS:.0e} steps; it is {length:g}"
                )
            count = max(round(span / length), 1)
            if abs(count * length - span) > 1e-6 * length + 1e-9 * span:
                raise InputError(
                    f"{length:g} does not divide the interval of {span:g}; `steps = {count}` is nearest"
                )
        return count

    @property
    def _length(self) -> float:
        return (self._end - self._start) / self._count

    @cached_property
    def _tableau(self) -> Tableau | None:
        if isinstance(self.scheme, Tableau):
            return self.scheme
        if self.scheme == "lobatto-iiic":
            return Tableau.lobatto_iiic(self.stages)
        stages = {"backward-euler": 1, "radau-iia": self.stages}.get(self.scheme)
        return None if stages is None else Tableau.radau_iia(stages)

    def _at(self, step: float) -> float:
        return self._end if step == self._count else self._start + step * self._length
