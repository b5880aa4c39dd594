"""An obstacle problem whose free boundary, the circle r = R(t), moves.

    u' - Δu + N(u) ∋ f    in (-1, 1)², with N the normal cone of u ≥ 0

f and the boundary values are those of u = max(r² - R², 0)², with R = 0.4 + 0.15 sin(2πt).
"""

import common
import numpy as np

import hvi_dolfinx as hvi


def radius(t):
    return 0.4 + 0.15 * np.sin(2 * np.pi * t)


def solution(x, y, t):
    return np.maximum(x**2 + y**2 - radius(t) ** 2, 0) ** 2


def source(x, y, t):
    excess, speed = x**2 + y**2 - radius(t) ** 2, 0.3 * np.pi * np.cos(2 * np.pi * t)
    outside = -4 * excess * radius(t) * speed - 8 * (x**2 + y**2) - 8 * excess
    return np.where(excess > 0, outside, -8 * radius(t) ** 2 * (1 - excess))


cells = common.size(__doc__, 32, "cells a side of the finest mesh", least=8)
model = hvi.Diffusion(
    hvi.Mesh([[-1, -1], [1, 1]], cells),
    source=source,
    boundary=[hvi.Boundary("all", value=solution)],
    interior=[hvi.Interior(lower=0)],
    time=hvi.Time(end=1, steps=16, initial=solution, scheme="radau-iia"),
)
areas = [
    [s.time, s.totals["contact_measure"], np.pi * radius(s.time) ** 2]
    for s in model.steps()
    if s.step % 4 == 0
]
common.table("The contact set", ["t", "area", "exact"], areas)
rows = hvi.study(model, cells=[cells // 4, cells // 2, cells], exact=solution).space
common.table(
    "Errors", ["cells", "H1-error", "order"], [[row["cells"], row["error"], row["order"]] for row in rows]
)
