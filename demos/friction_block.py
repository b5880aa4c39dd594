"""A 3D block is pressed onto a rigid base and sheared further and further, under Coulomb's law.

    div σ = 0,   un ≤ 0,   |σ_τ| ≤ 0.3 |σ_ν|,   and σ_τ = -0.3 |σ_ν| u̇_τ/|u̇_τ| wherever u̇_τ ≠ 0

Once the whole base slides, the friction force is 0.3 times the normal force, against the push.
"""

import common
import numpy as np

import hvi_dolfinx as hvi

cells = common.size(__doc__, 4, "cells through the height")
model = hvi.Solid(
    hvi.Mesh([[0, 0, 0], [1, 1, 0.5]], [2 * cells, 2 * cells, cells], cell="hexahedron"),
    young=1000,
    poisson=0.3,
    boundary=[hvi.Boundary("top", displacement=["0.04 * t**3", "0.03 * t**3", -0.005])],
    contact=[hvi.Contact("bottom", gap=0, friction=hvi.laws.coulomb(0.3), slip="rate")],
    time=hvi.Time(end=1, steps=6),
)
rows = []
for step in model.steps():
    x, y, z = (step.totals[f"reaction_bottom_{axis}"] for axis in "xyz")
    rows.append([0.05 * step.time**3, np.hypot(*step.at([[0.5, 0.5, 0]])[0, :2]), np.hypot(x, y) / z, y / x])
common.table("Friction", ["push", "centre-slip", "force-ratio", "Fy/Fx"], rows)
