"""A viscoelastic strip, glued to a rigid base, is peeled off by lifting its right end.

    div σ = 0,   σ(t) = 𝒞ε(t) - ½ ∫₀ᵗ exp(s - t) 𝒞ε(s) ds
    un ≤ 0,      σ_ν = 100 β² min(-un, 0.01),   |σ_τ| = 50 β² min(ut, 0.01)    on the base
    β' = -10⁵ β min(-un, 0.01)²

The left end is clamped. The forces of the two ends and of the glue sum to zero.
"""

import common

import hvi_dolfinx as hvi

cells = common.size(__doc__, 4, "cells across the strip")
base = hvi.Contact(
    "bottom",
    gap=0,
    normal=hvi.laws.normal_glue(100, reach=0.01),
    friction=hvi.laws.tangential_glue(50, reach=0.01),
    bonding=hvi.Bonding(rate="-1e5 * beta * min(max(-un, 0), 0.01)**2"),
)
model = hvi.Solid(
    hvi.Mesh([[0, 0], [4, 0.25]], [16 * cells, cells], cell="quadrilateral"),
    young=1000,
    poisson=0.3,
    memory=[hvi.Memory("-0.5 * exp(-t)")],
    boundary=[
        hvi.Boundary("left", displacement=[0, 0]),
        hvi.Boundary("right", displacement=["free", "0.15 * t"]),
    ],
    contact=[base],
    time=hvi.Time(end=2, steps=100),
)
columns = ["mean_bonding", "reaction_right_y", "reaction_bottom_y", "reaction_left_y"]
rows = [
    [step.time, *(step.totals[name] for name in columns)] for step in model.steps() if step.step % 10 == 0
]
common.table("Peeling", ["t", "bonding", "pull", "glue", "clamp"], rows)
