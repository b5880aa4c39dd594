"""Berger & Falk's estimate for the truncation method, on a disc: O(h + k^(1-ε)) in the norm

    (maxₙ ‖eₙ‖²_L² + k Σₙ ‖eₙ‖²_H¹ + Σₙ ‖eₙ - eₙ₋₁‖²_L²)^½

    u' - Δu + N(u) ∋ f    in the unit disc, until t = 1/10, with N the normal cone of u ≥ 0
    u = 0                 on the circle

f is that of u = (1 - r²) max(r² - c, 0)² with c = 0.36 - 2t, and presses u on the obstacle where r² < c.
Gmsh meshes the disc anew for each h, so the polygons approach the circle.
"""

import common
import gmsh

import hvi_dolfinx as hvi

END = 0.1
SQUARE = "(x**2 + y**2)"
EXCESS = f"max({SQUARE} - 0.36 + 2 * t, 0)"
SOLUTION = f"(1 - {SQUARE}) * {EXCESS}**2"
SLOPE = f"(2 * (1 - {SQUARE}) * {EXCESS} - {EXCESS}**2)"  # the derivatives of u by r²
CURVATURE = f"(2 * (1 - {SQUARE}) - 4 * {EXCESS})"
SOURCE = f"where({EXCESS} > 0, 4 * ((1 - {SQUARE}) * {EXCESS} - {SLOPE} - {SQUARE} * {CURVATURE}), -1)"


def disc(h: float) -> hvi.Mesh:
    gmsh.initialize(interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        gmsh.option.setNumber("Mesh.MeshSizeMax", h)
        gmsh.model.occ.addDisk(0, 0, 0, 1, 1)
        gmsh.model.occ.synchronize()
        return hvi.Mesh.from_gmsh(gmsh.model)
    finally:
        gmsh.finalize()


def error(mesh: hvi.Mesh, scheme: str, steps: int) -> float:
    model = hvi.Diffusion(
        mesh,
        source=SOURCE,
        boundary=[hvi.Boundary("all", value=0)],
        interior=[hvi.Interior(lower=0)],
        time=hvi.Time(end=END, steps=steps, initial=SOLUTION, scheme=scheme),
    )
    return hvi.study(model, refine=[0], exact=SOLUTION, norm="energy").space[0]["error"]


sizes = common.halvings(common.size(__doc__, 32, "1/h of the finest mesh", least=16), least=8)
meshes = [disc(1 / n) for n in sizes]
schedules = {
    "truncation, with k = h²/10 for its stability": ("truncation", [n**2 for n in sizes]),
    "implicit-truncation, with k = h/10": ("implicit-truncation", sizes),
}
for title, (scheme, counts) in schedules.items():
    errors = [error(mesh, scheme, count) for mesh, count in zip(meshes, counts, strict=True)]
    columns = {"1/h": sizes, "steps": counts, "error": errors, "order": common.orders(sizes, errors)}
    common.columns(title, columns)
