"""Cheng & Xiao's estimate for adhesive contact: maxₙ (‖ε(u - uₙ)‖_L² + ‖β - βₙ‖_L²) = O(h + k).

    div σ + f = 0,   σ(t) = 𝒞ε(t) - ½ ∫₀ᵗ exp(s - t) 𝒞ε(s) ds     in the unit square, until t = 1
    un ≤ 0.02,       σ_ν = 10 β² max(-un, 0) - 10 max(un, 0)        on the bottom, until it meets the gap
    |σ_τ| = 0.2 + 0.3 exp(-20 ut) while sliding,   β' = -100 β min(un, 0)²

The top is clamped, and the ends are on rollers. The body force f grows with t. It presses the left half onto
the rigid base, lifts the right half against the glue, and drags the bottom against a friction that weakens.
"""

import warnings

import common

import hvi_dolfinx as hvi

# The paper's scheme has the rectangle rule, whose error is part of what is measured here.
warnings.filterwarnings("ignore", ".*the rectangle rule", hvi.ModelWarning)
finest = common.size(__doc__, 16, "cells a side, and steps, of the finest runs", least=8)
sizes = common.halvings(finest, least=4)
base = hvi.Contact(
    "bottom",
    gap=0.02,
    normal=hvi.laws.normal_glue(10, reach=1, compliance=10),
    friction=hvi.laws.slip_weakening(static=0.5, dynamic=0.2, length=0.05),
    bonding=hvi.Bonding(initial="1 - 0.3 * x", rate="-100 * beta * min(un, 0)**2"),
)
model = hvi.Solid(
    hvi.Mesh([[0, 0], [1, 1]], 8),
    young=100,
    poisson=0.3,
    body_force=["20 * t * sin(pi * x)", "-40 * t * cos(pi * x)"],
    memory=[hvi.Memory("-0.5 * exp(-t)")],
    boundary=[
        hvi.Boundary(["left", "right"], displacement=[0, "free"]),
        hvi.Boundary("top", displacement=[0, 0]),
    ],
    contact=[base],
    time=hvi.Time(end=1, steps=4),
)
for title, key, factor in (("In h, with 4 steps", "cells", 4), ("In k, with 8 cells a side", "steps", 8)):
    columns: dict[str, list] = {key: sizes}
    for norm, heads in (("strain", ("error", "order")), ("bonding", ("bonding", "bonding-order"))):
        study = hvi.study(model, norm=norm, reference={key: factor * finest}, **{key: sizes})
        rows = study.space + study.time
        columns |= {heads[0]: [row["error"] for row in rows], heads[1]: [row["order"] for row in rows]}
    common.columns(title, columns)
