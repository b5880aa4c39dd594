"""Fretting: a block is pressed on a rigid cylinder by a constant force P, and shaken along it for 100 cycles.

    un ≤ x² / 2R + w,      Coulomb's friction on the rate of slip,      w' = k · pressure · vt   (Archard)

The scar w deepens and widens, and the pressure falls from Hertz's peak to a nearly even one. The worn area is
k P times the length slid, which is a little less than the length of the strokes.
"""

import common
import numpy as np

import hvi_dolfinx as hvi

cells = common.size(__doc__, 40, "cells along the side")
radius = 5
force = 2
stroke = 0.02  # the amplitude
archard = 4e-4
steps_per_cycle = 4

shaken = [f"{stroke} * sin(2 * pi * t)", "free"]
model = hvi.Solid(
    hvi.Mesh([[-0.5, -0.25], [0.5, 0]], [cells, max(cells // 4, 1)], cell="quadrilateral"),
    young=1000,
    poisson=0.3,
    boundary=[
        hvi.Boundary(["left", "right", "bottom"], displacement=shaken),
        hvi.Boundary("bottom", traction=[0, force]),
    ],
    contact=[
        hvi.Contact(
            "top",
            gap=f"x**2 / (2 * {radius}) + wear",
            friction=hvi.laws.coulomb(0.3),
            slip="rate",
            state={"wear": hvi.State(rate=f"{archard} * pressure * vt")},
        )
    ],
    time=hvi.Time(end=100, steps=100 * steps_per_cycle),
)

side = np.column_stack([np.linspace(-0.5, 0.5, cells + 1), np.zeros(cells + 1)])
rows = []
for step in model.steps():
    cycle, within = divmod(step.step, steps_per_cycle)
    if within or cycle not in (1, 10, 25, 50, 75, 100):
        continue
    wear = step.at(side, "wear")
    half_width = np.count_nonzero(wear > 1e-12) / cells / 2
    area = np.trapezoid(wear, side[:, 0])
    strokes = archard * force * 4 * stroke * cycle
    rows.append([cycle, half_width, wear.max(), area, strokes, step.at(side, "pressure").max()])
common.table("The scar", ["cycle", "half-width", "depth", "area", "k-P-strokes", "peak-pressure"], rows)
