"""Programs written against the first release. Run there as a script, this stores their folders."""

import sys
from pathlib import Path

import numpy as np

import hvi_dolfinx as hvi


def wall(steps=8):
    law = hvi.Law(breaks=[-0.3, -0.1], pieces=[0, lambda u: -0.3 - u, 0]).regularized(0.01)
    return hvi.Diffusion(
        hvi.Mesh([[0, 0], [1, 1]], 3),
        source=lambda x, t: -30 * t * np.cos(x),
        boundary=[hvi.Boundary("right", value=0), hvi.Boundary("left", law=law, lower=-1)],
        time=hvi.Time(end=steps / 8, steps=steps, scheme="radau-iia"),
        degree=2,
        solver=hvi.Solver(path="direct"),
    )


def block(steps=8):
    friction = hvi.Law([], ["0.3 * pressure + 5 * beta**2 * ut"])
    glue = hvi.Bonding(initial="1 - x / 2", rate="-30 * beta * ut")
    return hvi.Solid(
        hvi.Mesh([[0, 0], [1, 1]], 3),
        young=100,
        poisson=0.3,
        memory=[hvi.Memory("-0.3 * exp(-t) - 0.5 * exp(-4 * t)"), hvi.Memory("-0.1 / (1 + t)")],
        boundary=[hvi.Boundary("top", displacement=["0.02 * t", -0.01])],
        contact=[hvi.Contact("bottom", gap=0, friction=friction, bonding=glue)],
        time=hvi.Time(end=steps / 8, steps=steps),
    )


PROGRAMS = {"wall": wall, "block": block}
OUTPUT = hvi.Output(probes=[[0.2, 0.1]], every=100)

if __name__ == "__main__":
    for name, program in PROGRAMS.items():
        hvi.solve(program(4), Path(sys.argv[1], name), output=OUTPUT)
        print(name, program().solve().at(OUTPUT.probes).ravel().tolist())
