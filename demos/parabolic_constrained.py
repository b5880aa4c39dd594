"""A semipermeable wall whose temperature may not fall below -2.

    u' - Δu = -30 (1 - t exp(-t))    in the unit square, from u = 0, until t = 1/2
    -∂u/∂ν ∈ ∂j(u) + N(u)            on the left, and u = 0 on the other sides

∂j(u) is -2 - u between -2 and -1, [-1, 0] at -1, and 0 elsewhere. N is the normal cone of u ≥ -2.
Prints Tables 3 and 4 of Han & Wang (2021). The reference takes as many steps as it has cells a side.
"""

import common
import numpy as np

import hvi_dolfinx as hvi

reference, sizes = common.paper_sizes(__doc__, default=64)
wall = hvi.Law(breaks=[-2, -1], pieces=[0, lambda u: -2 - u, 0])
model = hvi.Diffusion(
    hvi.Mesh([[0, 0], [1, 1]], sizes[0], diagonal="crossed"),
    source=lambda t: -30 * (1 - t * np.exp(-t)),
    boundary=[hvi.Boundary(["right", "bottom", "top"], value=0), hvi.Boundary("left", law=wall, lower=-2)],
    time=hvi.Time(end=0.5, steps=reference),
)
study = hvi.study(model, cells=sizes, steps=sizes, reference={"cells": reference, "steps": reference})
common.compare("3", study.space)
common.compare("4", study.time)
