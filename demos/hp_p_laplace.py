"""Gwinner & Thalhammer's full discretisation: hp elements, Radau IIA and the 4-Laplacian together.

    u' - div(|∇u|² ∇u) = f     in (-1, 1) × (0, 1), until t = 1
    u ≥ 0 and ∂u/∂ν ≥ 0        on the bottom, with one of them zero

f and the other sides' values are those of u = (1 + sin(3t) / 2) r^(3/2) cos(3θ/2). Where the contact ends,
u is singular and the operator degenerates. The error is (k Σₙ ‖eₙ‖⁴)^¼, in the norm of W^(1,4).
"""

import common
import numpy as np

import hvi_dolfinx as hvi

AMPLITUDE = "(1 + sin(3 * t) / 2)"
COSINE = "cos(1.5 * atan2(abs(y), x))"
SHAPE = f"(x**2 + y**2)**0.75 * {COSINE}"
SOLUTION = f"{AMPLITUDE} * {SHAPE}"
SOURCE = f"1.5 * cos(3 * t) * {SHAPE} - 27 / 8 * {AMPLITUDE}**3 * (x**2 + y**2)**0.25 * {COSINE}"


def row(level: int, mesh: hvi.Mesh, degree: int | str, stages: int, steps: int) -> list:
    model = hvi.Diffusion(
        mesh,
        exponent=4,
        degree=degree,
        source=SOURCE,
        boundary=[hvi.Boundary(["left", "right", "top"], value=SOLUTION), hvi.Boundary("bottom", lower=0)],
        time=hvi.Time(end=1, steps=steps, initial=SOLUTION, scheme="radau-iia", stages=stages),
    )
    found = hvi.study(model, refine=[0], exact=SOLUTION, time_norm="W1p").space[0]
    return [level, found["dofs"], stages, steps, found["error"]]


def uniform(level: int) -> list:
    mesh = hvi.Mesh([[-1, 0], [1, 1]], [2 ** (level + 1), 2**level], cell="quadrilateral")
    return row(level, mesh, 1, stages=1, steps=2**level)


def graded(level: int) -> list:
    radii = 0.2 ** np.arange(level)[::-1]
    mesh = hvi.Mesh(lines=[[*-radii[::-1], 0, *radii], [0, *radii]], cell="quadrilateral")
    # The degree is 1 in the cells at the singularity, and grows by one with each layer.
    degree = f"max({level} + 0.3 + log(max(abs(x), y)) / log(5), 1)"
    return row(level, mesh, degree, stages=3, steps=2 * level)


levels = range(2, 1 + min(common.size(__doc__, 4, "the last level, at most 8"), 8))
head = ["level", "unknowns", "stages", "steps", "W1p-error"]
common.table("Degree 1 and backward Euler", head, [uniform(level) for level in levels])
common.table("hp and Radau IIA", head, [graded(level) for level in levels])
