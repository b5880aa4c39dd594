"""Error against run time for the time schemes, on `moving-obstacle` with 64 cells a side.

The error is the largest L² distance, at t = 1/4, 1/2, 3/4 and 1, from a run with 512 steps of three-stage
Radau IIA on the same mesh. That of truncation includes the effect of lumping the mass.
"""

import dataclasses
import time

from mpi4py import MPI

import hvi_dolfinx as hvi
from hvi_dolfinx.cases.bundled import find_case
from hvi_dolfinx.cases.case import load_case
from hvi_dolfinx.fem.norms import L2, Norm

case = load_case(find_case("moving-obstacle"), ["mesh.cells=64"], MPI.COMM_SELF)


def states(scheme: str, stages: int, steps: int) -> tuple[list, float]:
    start, kept = time.perf_counter(), []
    schedule = hvi.Time(end=1, steps=steps, scheme=scheme, stages=stages, initial=case.exact)
    run = dataclasses.replace(case.model, time=schedule)._start()
    run.begin()
    while run.step < steps:
        run.advance()
        kept += [run.x] * (4 * run.step % steps == 0)
    return kept, time.perf_counter() - start


reference, _ = states("radau-iia", 3, 512)
norm = Norm(case.model._start().space.V, L2)
print(f"{'scheme':16}{'stages':>7}{'steps':>7}{'error':>11}{'seconds':>9}")
for scheme, stages, counts in (
    ("backward-euler", 1, (16, 64, 256, 1024)),
    ("truncation", 1, (4160, 8192)),
    ("radau-iia", 2, (8, 16, 32, 64)),
    ("radau-iia", 3, (8, 16, 32)),
):
    for steps in counts:
        found, seconds = states(scheme, stages, steps)
        error = max(norm(a - b) for a, b in zip(found, reference, strict=True))
        print(f"{scheme:16}{stages:7}{steps:7}{error:11.1e}{seconds:9.1f}", flush=True)
