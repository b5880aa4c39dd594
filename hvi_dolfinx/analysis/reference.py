"""Doubts about a study's reference: where its own error spoils the orders that are printed."""

import math
from collections.abc import Iterator
from typing import Any

_BIAS = 0.25  # of an order. A reference four times finer costs a first order 0.22
_NEAR = 0.6  # of the last row's h or k
_SWAMPED = 0.1  # of a row's error

type Rows = list[dict[str, Any]]


def of_interpolation(rows: Rows, added: dict[int, float], steps: int) -> Iterator[str]:
    """`added` is, by a row's steps, the error of interpolating linearly between the reference's `steps`."""
    swamped = [row["steps"] for row in rows if added[row["steps"]] > _SWAMPED * row["error"]]
    if swamped:
        common = math.lcm(*(row["steps"] for row in rows))
        yield (
            f"its {steps} steps are no multiple of {', '.join(map(str, swamped))}, and interpolating "
            f"between them "
            f"swamps the error there. Give the reference {-(-steps // common) * common} steps"
        )


def of_distance(rows: Rows, key: str, size: float, orthogonal: bool) -> Iterator[str]:
    """Whether the last order owes much to the reference's own error, whose h or k is `size`.

    A true error C hᵖ is measured as C (hᵖ - sizeᵖ). If it is `orthogonal` to the reference's error, as in
    the energy norm on nested meshes, their squares subtract instead.
    """
    if rows and size > _NEAR * rows[-1][key]:
        yield f"its {key} is {size / rows[-1][key]:.2f} of the last row's, so its own error counts as much"
        return
    if len(rows) < 2 or not 0 < rows[-1]["error"] < rows[-2]["error"] or rows[-1][key] >= rows[-2][key]:
        return
    coarse, fine = rows[-2:]
    power = 2 if orthogonal else 1
    ratio = math.log(coarse[key] / fine[key])
    observed = math.log(coarse["error"] / fine["error"]) / ratio
    order = observed
    for _ in range(50):
        shares = [1 - (size / row[key]) ** (power * max(order, 0.01)) for row in (coarse, fine)]
        order = observed - math.log(shares[0] / shares[1]) / power / ratio
    if observed - order > _BIAS:
        yield (
            f"its own error raises the last order in {key} from about {max(order, 0):.2f} to {observed:.2f}. "
            "Take a finer reference"
        )
