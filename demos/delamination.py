"""A layer is pulled off a rigid base. Its fibres break in three stages, so the bond is a sawtooth.

    div σ = 0,   un ≤ 0,   -σ_ν ∈ ∂j(un)    on the base

∂j(un) is 100 un, 40 un and 15 un as the opening -un passes 0, 0.01 and 0.02, and zero beyond 0.03.
Each drop makes the solution non-unique: this follows the minimiser reached from the step before.
"""

import common

import hvi_dolfinx as hvi

cells = common.size(__doc__, 6, "cells across the layer")
bond = hvi.Law(breaks=[-0.03, -0.02, -0.01], pieces=[0, "15 * un", "40 * un", "100 * un"])
model = hvi.Solid(
    hvi.Mesh([[0, 0], [2, 0.25]], [8 * cells, cells], cell="quadrilateral"),
    young=1000,
    poisson=0.3,
    plane="stress",
    boundary=[
        hvi.Boundary("left", displacement=[0, 0]),
        hvi.Boundary("right", displacement=["free", "0.08 * t"]),
    ],
    contact=[hvi.Contact("bottom", gap=0, normal=bond)],
    time=hvi.Time(end=1, steps=40),
)
steps = [step for step in model.steps() if step.step % 2 == 0]
common.table(
    "Delamination",
    ["lift", "pull", "bond"],
    [[0.08 * s.time, s.totals["reaction_right_y"], s.totals["reaction_bottom_y"]] for s in steps],
)
