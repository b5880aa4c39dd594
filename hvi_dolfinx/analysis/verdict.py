"""What the uniqueness check finds."""

import math
from dataclasses import asdict, dataclass, field
from typing import Any


@dataclass(frozen=True)
class Verdict:
    """Whether a solution is known to be unique, and the figures behind that.

    A figure is None if it does not apply, or cannot be computed.

    Attributes:
        unique: True, or None for "not known": the condition is only sufficient.
        reason: Why, in words.
        smallness: Below 1 the solution is unique. For an evolution it is that of one step.
        laws: The `key` and the constant `alpha` of each law. A friction law has its `growth` too, and a
            solid's normal law has `lipschitz` instead.
        lambda1: The least eigenvalue of the stationary operator against the mass of the laws' regions.
        mu1: The same against the mass of their walls.
        stationary_smallness: The smallness without the time derivative.
        largest_safe_step: For an evolution: infinite if every step is safe, None if none is known to be.
        monotonicity: For a solid, the monotonicity constant m_A of the stress.
        trace_constant: For a solid, the least c with ‖v‖ ≤ c ‖ε(v)‖ on the contact.
        existence_smallness: For a solid, (max(√3 c₁, m_τ) + m_ν) c² / m_A.
        existence_condition: Whether that is below 1, which is Cheng and Xiao's condition for existence.
    """

    unique: bool | None
    reason: str
    smallness: float | None = None
    laws: list[dict[str, Any]] = field(default_factory=list)
    lambda1: float | None = None
    mu1: float | None = None
    stationary_smallness: float | None = None
    largest_safe_step: float | None = None
    monotonicity: float | None = None
    trace_constant: float | None = None
    existence_smallness: float | None = None
    existence_condition: bool | None = None

    def to_dict(self) -> dict[str, Any]:
        """The content of `hvi check --json`."""
        return {"format": 1, **asdict(self), "every_step_safe": self.largest_safe_step == math.inf}

    def __str__(self) -> str:
        lines = [
            f"  {law['key']}: {name} = {value:.6g}"
            for law in self.laws
            for name, value in law.items()
            if name != "key"
        ]
        figures = {
            "lambda1": self.lambda1,
            "mu1": self.mu1,
            "monotonicity": self.monotonicity,
            "trace constant": self.trace_constant,
            "smallness for existence": self.existence_smallness,
            "smallness": self.smallness,
        }
        if self.stationary_smallness != self.smallness:
            figures["smallness without the time derivative"] = self.stationary_smallness
        lines += [f"  {name} = {value:.6g}" for name, value in figures.items() if value is not None]
        if self.largest_safe_step == math.inf:
            lines.append("  every step length is safe")
        elif self.largest_safe_step is not None:
            lines.append(f"  largest step known to be safe = {self.largest_safe_step:.6g}")
        if self.existence_condition is not None:
            state = "holds" if self.existence_condition else "does not hold, but it is only sufficient"
            lines.append(f"Cheng and Xiao's condition for existence {state}.")
        lines.append(f"Unique: {'yes' if self.unique else 'not known'}; {self.reason}.")
        return "\n".join(lines)
