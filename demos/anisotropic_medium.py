"""Han, Huang, Wang & Xu's estimate: an H¹ error of O(h), in a medium of fibres at 30°.

    -div(A ∇u) + ∂j₁(u) ∋ f       in the unit square, with A = I + (ratio - 1) n nᵀ for fibres along n
    inflow - A ∇u·ν ∈ ∂j₂(u)      on the bottom

∂j(u) is 0 for u < 0, [0, 2a] at 0, and a exp(-au) + a for u > 0; a is 1/2 for j₁ and 1 for j₂. The data is
that of u = max(r² - 0.6, 0)² - max(0.3 - r², 0)², which sticks in the middle of both jumps on a ring.
The solution is unique, and the estimate holds, if the smallness is below 1.
"""

import common
import numpy as np

import hvi_dolfinx as hvi

OUTER = "max(x**2 + y**2 - 0.6, 0)"
INNER = "max(0.3 - x**2 - y**2, 0)"
SOLUTION = f"({OUTER}**2 - {INNER}**2)"
SLOPE = f"2 * ({OUTER} + {INNER})"  # the derivatives of u by r²
CURVATURE = f"2 * (({OUTER} > 0) - ({INNER} > 0))"


def multiplier(a: float) -> str:
    return f"where({OUTER} > 0, {a} * exp(-{a} * {SOLUTION}) + {a}, where({INNER} > 0, 0, {a}))"


def medium(ratio: float, cells: int) -> hvi.Diffusion:
    fibre = np.array([np.sqrt(3), 1]) / 2
    A = np.eye(2) + (ratio - 1) * np.outer(fibre, fibre)
    quadratic_form = f"({A[0, 0]} * x**2 + {2 * A[0, 1]} * x * y + {A[1, 1]} * y**2)"
    inflow = f"{multiplier(1)} - {SLOPE} * {2 * A[0, 1]} * x"
    return hvi.Diffusion(
        hvi.Mesh([[0, 0], [1, 1]], cells, diagonal="crossed"),
        conductivity=A.tolist(),
        source=f"{multiplier(0.5)} - 4 * {CURVATURE} * {quadratic_form} - {SLOPE} * {2 * A.trace()}",
        boundary=[
            hvi.Boundary(["left", "right", "top"], value=SOLUTION),
            hvi.Boundary("bottom", law=hvi.laws.exponential_threshold(1, 1), inflow=inflow),
        ],
        interior=[hvi.Interior(law=hvi.laws.exponential_threshold(0.5, 0.5))],
    )


sizes = common.halvings(common.size(__doc__, 64, "cells a side of the finest mesh", least=16), least=8)
rows = []
for ratio in (1, 10, 100):
    model = medium(ratio, sizes[-1])
    smallness = hvi.check(model).smallness
    study = hvi.study(model, cells=sizes, exact=SOLUTION)
    rows += [[ratio, smallness, row["cells"], row["error"], row["order"]] for row in study.space]
common.table("Errors", ["ratio", "smallness", "1/h", "H1-error", "order"], rows)
