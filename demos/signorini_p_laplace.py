"""The parabolic p-Laplacian with a Signorini side (Gwinner & Thalhammer 2014), by Runge-Kutta.

    u' - div(|∇u|² ∇u) = 20 (2x - 1)(1 - 3t)    in the unit square, from u = 0, until t = 1/2
    u = 0 on the top,   u ≥ 0 on the bottom,   no flux elsewhere

Prints the orders in time that remain while the constraint is active.
"""

import common

import hvi_dolfinx as hvi

finest, rows = common.size(__doc__, 16, "steps of the finest run", least=8), []
steps = [finest // 4, finest // 2, finest]
for scheme, stages in (("radau-iia", 1), ("radau-iia", 2), ("radau-iia", 3), ("lobatto-iiic", 2)):
    model = hvi.Diffusion(
        hvi.Mesh([[0, 0], [1, 1]], 12, cell="quadrilateral"),
        exponent=4,
        source="20 * (2 * x - 1) * (1 - 3 * t)",
        boundary=[hvi.Boundary("top", value=0), hvi.Boundary("bottom", lower=0)],
        time=hvi.Time(end=0.5, steps=finest, scheme=scheme, stages=stages),
    )
    study = hvi.study(model, steps=steps, reference={"steps": 8 * finest}, norm="L2")
    rows += [
        [f"{scheme[:-4].strip('-')}-{stages}", row["steps"], row["error"], row["order"]] for row in study.time
    ]
common.table("Orders in time", ["scheme", "steps", "error", "order"], rows)
