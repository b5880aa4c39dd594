"""A cylinder of radius R pressed onto a rigid plane by the force P, in plane strain (Hertz 1882).

    div σ = 0,   un ≤ x²/(2R),   σ_ν ≤ 0,   σ_τ = 0    on the bottom of a block

The pressure is p₀ √(1 - x²/a²), with a² = 4PR/(πE*), p₀ = 2P/(πa) and E* = E/(1 - ν²).
Nothing but the contact holds the block up.
"""

import common
import numpy as np

import hvi_dolfinx as hvi

young, poisson, radius, force = 1000, 0.3, 1, 2
half_width = np.sqrt(4 * force * radius * (1 - poisson**2) / (np.pi * young))
cells = common.size(__doc__, 64, "cells across the half-width of contact")
line = np.r_[
    np.linspace(0, 1.25 * half_width, cells * 5 // 4, endpoint=False), np.geomspace(1.25 * half_width, 1, 30)
]
model = hvi.Solid(
    hvi.Mesh(lines=[line, line], cell="quadrilateral"),
    young=young,
    poisson=poisson,
    boundary=[hvi.Boundary("left", displacement=[0, "free"]), hvi.Boundary("top", traction=[0, -force / 2])],
    contact=[hvi.Contact("bottom", within="x < 0.1", gap=lambda x: x**2 / (2 * radius))],
)
result = model.solve()
peak = model.mesh.comm.allreduce(float(result.fields["pressure"].x.array.max(initial=0)), op=max)
rows = [
    ["half-width", result.totals["contact_measure"], half_width],
    ["peak-pressure", peak, 2 * force / (np.pi * half_width)],
]
common.table("Hertz contact", ["quantity", "computed", "Hertz"], rows)
