"""What the uniqueness check finds."""

import math
from dataclasses import asdict, dataclass, field
from typing import Any


@dataclass(frozen=True)
class Verdict:
    """Attributes:
    unique: True, or None for "not known": the condition is only sufficient.
    smallness: Below 1 the solution is unique. For an evolution it is that of one step. None if it cannot
        be computed.
    laws: The `key` and the constant `alpha` of each law; for a solid's normal law, `lipschitz`.
    lambda1, mu1: The least eigenvalue of the stationary operator against the laws' regions, and their walls.
    largest_safe_step: For an evolution: infinite if every step is safe, None if none is known to be.
    """

    unique: bool | None
    reason: str
    smallness: float | None = None
    laws: list[dict[str, Any]] = field(default_factory=list)
    lambda1: float | None = None
    mu1: float | None = None
    stationary_smallness: float | None = None
    largest_safe_step: float | None = None

    def to_dict(self) -> dict[str, Any]:
        return {"format": 1, **asdict(self), "every_step_safe": self.largest_safe_step == math.inf}

    def __str__(self) -> str:
        lines = [
            f"  {law['key']}: {name} = {value:.6g}"
            for law in self.laws
            for name, value in law.items()
            if name != "key"
        ]
        figures = {"lambda1": self.lambda1, "mu1": self.mu1, "smallness": self.smallness}
        if self.stationary_smallness != self.smallness:
            figures["smallness without the time derivative"] = self.stationary_smallness
        lines += [f"  {name} = {value:.6g}" for name, value in figures.items() if value is not None]
        if (step := self.largest_safe_step) is not None:
            lines.append(
                "  every step length is safe"
                if step == math.inf
                else f"  largest step known to be safe = {step:.6g}"
            )
        return "\n".join([*lines, f"Unique: {'yes' if self.unique else 'not known'}; {self.reason}."])
