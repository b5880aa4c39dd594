"""Oxygen diffusing in tissue that absorbs it (Crank & Gupta), by the truncation method.

    u' - u'' + N(u) ∋ -1    on (0, 1), from u = (1 - x)²/2, with u = 0 at x = 1

N is the normal cone of u ≥ 0. The oxygen is gone at t = 0.197434, and u(0, 0.1) = 0.143177.
"""

import common

import hvi_dolfinx as hvi

finest, rows = common.size(__doc__, 40, "cells of the finest mesh", least=8), []
for cells in (finest // 4, finest // 2, finest):
    model = hvi.Diffusion(
        hvi.Mesh([0, 1], cells),
        source=-1,
        boundary=[hvi.Boundary("right", value=0)],
        interior=[hvi.Interior(lower=0)],
        time=hvi.Time(end=0.25, steps=5 * (cells**2 // 5), initial="0.5 * (1 - x)**2", scheme="truncation"),
    )
    peaks = {round(step.time, 12): step.totals["u_max"] for step in model.steps()}
    rows.append([cells, peaks[0.1], 0.143177, min(t for t, peak in peaks.items() if peak == 0), 0.197434])
common.table("Oxygen", ["cells", "u(0,0.1)", "published", "extinction", "published"], rows)
