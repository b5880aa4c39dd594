"""A semipermeable boundary and interior together.

    -Δu + ∂j₁(u) ∋ -40 sin(2πx) exp(2y)    in the unit square
    -∂u/∂ν ∈ ∂j₂(u)                        on the bottom, and u = 0 on the other sides

∂j(u) is 0 for u < 0, [0, a + b] at 0, and a exp(-au) + b for u > 0; a = b is 1/2 for j₁ and 1 for j₂.

Prints Table 7.3 of Han, Huang, Wang & Xu (2018).
"""

import common

import hvi_dolfinx as hvi

reference, cells = common.paper_sizes(__doc__, default=128)
model = hvi.Diffusion(
    hvi.Mesh([[0, 0], [1, 1]], cells[0], diagonal="crossed"),
    source="-40 * sin(2 * pi * x) * exp(2 * y)",
    boundary=[
        hvi.Boundary(["left", "right", "top"], value=0),
        hvi.Boundary("bottom", law=hvi.laws.exponential_threshold(1, 1)),
    ],
    interior=[hvi.Interior(law=hvi.laws.exponential_threshold(0.5, 0.5))],
)
common.compare("7.3", hvi.study(model, cells=cells, reference={"cells": reference}).space)
