"""What a law acted on and what it selected, for the report to draw."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from hvi_dolfinx.laws import Law


@dataclass
class Trace:
    """One term at this rank's nodes. A multiplier is NaN where a prescribed value takes the force.

    Attributes:
        argument: The name of what the law acts on: u, un, ut, size, or the sliding of one step.
        dim: Of the set that it acts on.
        variables: The law's others.
    """

    name: str
    argument: str
    dim: int
    law: Law | None
    points: np.ndarray
    values: np.ndarray
    multipliers: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    variables: dict[str, Any]
