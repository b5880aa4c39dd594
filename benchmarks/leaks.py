"""What a long run leaves behind: models built in a loop and dropped, and then results that are kept.

    mpiexec -n 2 python benchmarks/leaks.py 2000 10000

It prints a line of JSON after a warm-up, and after each quarter of either part: the PETSc objects that are
alive, the communicators that MPI has left, and each rank's peak memory in kilobytes.
"""

import json
import sys
from itertools import count, islice
from pathlib import Path

from mpi4py import MPI

import ufl
from dolfinx import fem
from petsc4py import PETSc

import hvi_dolfinx as hvi

sys.path.append(str(Path(__file__).parent.parent / "tests"))
from census import census

WALL = hvi.Law([0], [0, "1 + u"])
WARM_UP = 6  # models: each kind on an old and on a new mesh
STEPS = 5  # of each model whose results are kept


def square():
    return hvi.Mesh([[0, 0], [1, 1]], 4)


def diffusion(mesh, load, time=None):
    sides = [hvi.Boundary("left", value=0), hvi.Boundary("right", law=WALL, upper=0.5)]
    return hvi.Diffusion(mesh, conductivity={"all": 1.5}, source=load, boundary=sides, time=time)


def solid(mesh, load, time=None):
    return hvi.Solid(
        mesh,
        young=100,
        poisson=0.3,
        body_force=[0.1, -load],
        boundary=[hvi.Boundary("top", displacement=[0, 0])],
        contact=[hvi.Contact("bottom", gap=0, friction=hvi.laws.tresca(9))],
        time=time,
    )


def own_forms(mesh, load):
    V = fem.functionspace(mesh.dolfinx, ("Lagrange", 1))
    u = fem.Function(V)
    v = ufl.TestFunction(V)
    source = fem.Constant(mesh.dolfinx, load)
    F = ((1 + u**2) * ufl.inner(ufl.grad(u), ufl.grad(v)) + (u - source) * v) * ufl.dx
    return hvi.InequalityProblem(F, u, terms=[hvi.Term(WALL, ufl.ds, upper=0.5)])


def solved_models(mesh):
    """Solves one more at each turn, and keeps nothing. Every other one has a mesh of its own."""
    for number in count():
        kind = (diffusion, solid, own_forms)[number % 3]
        kind(square() if number % 2 else mesh, 2 + number / 1e4).solve()
        yield


def results(mesh):
    """Those of the steps of one model after another."""
    for number in count():
        kind = (diffusion, solid)[number % 2]
        yield from kind(mesh, 2 + number / 1e4, hvi.Time(end=1, steps=STEPS)).steps()


def print_census(models, kept):
    line = json.dumps({"models": models, "kept": kept} | census())
    if MPI.COMM_WORLD.rank == 0:
        print(line, flush=True)


def main(model_count, result_count):
    PETSc.Log.begin()
    mesh = square()
    models = solved_models(mesh)
    solved = 0
    for more in [WARM_UP] + 4 * [model_count // 4]:
        solved += len(list(islice(models, more)))
        print_census(solved, 0)
    steps = results(mesh)
    kept = []
    for more in [2 * STEPS] + 4 * [result_count // 4]:
        kept += islice(steps, more)
        print_census(solved, len(kept))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
