"""The Signorini corner by the h, p and hp methods.

    -Δu = 0 in (-1, 1) × (0, 1),   u ≥ 0 and ∂u/∂ν ≥ 0 on the bottom, with one of them zero

The other sides carry the solution r^(3/2) cos(3θ/2), which is singular where the contact ends.
"""

import common
import numpy as np

import hvi_dolfinx as hvi

SOLUTION = "(x**2 + y**2)**0.75 * cos(1.5 * atan2(abs(y), x))"


def row(method: str, level: int, mesh: hvi.Mesh, degree: int | str) -> list:
    boundary = [hvi.Boundary(["left", "right", "top"], value=SOLUTION), hvi.Boundary("bottom", lower=0)]
    found = hvi.study(
        hvi.Diffusion(mesh, degree=degree, boundary=boundary), refine=[0], exact=SOLUTION
    ).space[0]
    return [method, level, found["dofs"], found["error"]]


def uniform(cells: int) -> hvi.Mesh:
    return hvi.Mesh([[-1, 0], [1, 1]], [2 * cells, cells], cell="quadrilateral")


def graded(layers: int) -> hvi.Mesh:
    radii = 0.2 ** np.arange(layers)[::-1]
    return hvi.Mesh(lines=[[*-radii[::-1], 0, *radii], [0, *radii]], cell="quadrilateral")


levels = range(2, 1 + min(common.size(__doc__, 5, "the last level, at most 8"), 8))
rows = [row("h", n, uniform(2**n), 1) for n in levels] + [row("p", n, uniform(2), n) for n in levels]
# The degree is 1 in the cells at the singularity, and grows by one with each layer.
rows += [row("hp", n, graded(n), f"max({n} + 0.3 + log(max(abs(x), y)) / log(5), 1)") for n in levels]
common.table("The Signorini corner", ["method", "level", "unknowns", "H1-error"], rows)
