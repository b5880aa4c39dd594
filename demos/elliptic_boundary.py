"""A semipermeable boundary.

    -Δu = -40 sin(3πx) exp(2y)    in the unit square
    -∂u/∂ν ∈ ∂j(u)                on the bottom, and u = 0 on the other sides

∂j(u) is 0 for u < 0, [0, a + b] at 0, and a exp(-au) + b for u > 0, with a = b = 1/2.

Prints Table 7.1 of Han, Huang, Wang & Xu (2018).
"""

import common

import hvi_dolfinx as hvi

reference, cells = common.paper_sizes(__doc__, default=128)
model = hvi.Diffusion(
    hvi.Mesh([[0, 0], [1, 1]], cells[0], diagonal="crossed"),
    source="-40 * sin(3 * pi * x) * exp(2 * y)",
    boundary=[
        hvi.Boundary(["left", "right", "top"], value=0),
        hvi.Boundary("bottom", law=hvi.laws.exponential_threshold(0.5, 0.5)),
    ],
)
common.compare("7.1", hvi.study(model, cells=cells, reference={"cells": reference}).space)
