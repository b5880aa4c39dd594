"""Han & Wang's estimate: (maxₙ ‖eₙ‖²_L² + k Σₙ ‖eₙ‖²_H¹)^½ = O(h + k), for a non-monotone wall with a bound.

    u' - Δu = f                  in the unit square, until t = 1/2
    -∂u/∂ν ∈ ∂j(u) + N(u)        on the left, with N the normal cone of u ≥ -2

∂j(u) is -2 - u between -2 and -1, [-1, 0] at -1, and 0 elsewhere. f and the other sides' values are those of
u = g(s) + x m(s) with s = y + t, where g is the wall's trace and m its multiplier. The wall rests on its
bound for s < 1/2, follows the falling piece up to s = 1, and sticks on the jump beyond.
"""

import common

import hvi_dolfinx as hvi

S = "(y + t)"
ANGLE = f"(2 * pi * min(max({S} - 0.5, 0), 0.5))"
BELOW = f"max(0.5 - {S}, 0)"
ABOVE = f"max({S} - 1, 0)"
TRACE = f"(-1.5 - cos({ANGLE}) / 2)"
SOLUTION = f"{TRACE} + x * (-2 - {TRACE} - 4 * {BELOW}**2 + 2 * {ABOVE}**2)"
SOURCE = (
    f"(1 - x) * (pi * sin({ANGLE}) - 2 * pi**2 * cos({ANGLE}) * (0.5 < {S} < 1))"
    f" + x * (8 * {BELOW} + 8 * ({S} < 0.5) + 4 * {ABOVE} - 4 * ({S} > 1))"
)


def error(cells: int, steps: int) -> float:
    wall = hvi.Boundary("left", law=hvi.laws.falling_wall(1, low=-2, high=-1), lower=-2)
    model = hvi.Diffusion(
        hvi.Mesh([[0, 0], [1, 1]], cells, diagonal="crossed"),
        source=SOURCE,
        boundary=[hvi.Boundary(["right", "bottom", "top"], value=SOLUTION), wall],
        time=hvi.Time(end=0.5, steps=steps, initial=SOLUTION),
    )
    return hvi.study(model, cells=[cells], exact=SOLUTION, norm="energy").space[0]["error"]


finest = common.size(__doc__, 32, "cells a side of the finest mesh", least=16)
sizes = common.halvings(finest, least=8)
# With the short steps h decides the error, and with the long ones k has its share.
for ratio in (0.25, 2):
    counts = [max(round(n / 2 / ratio), 1) for n in sizes]
    errors = [error(n, count) for n, count in zip(sizes, counts, strict=True)]
    columns = {"1/h": sizes, "steps": counts, "error": errors, "order": common.orders(sizes, errors)}
    common.columns(f"The energy norm, for k = {ratio} h", columns)
