"""Runs the product, the linear floor and a plain script side by side, and prints the ratios.

Times are whole-process wall times with compiled forms cached; memory is the peak of the largest process.
"""

import argparse
import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

HERE = Path(__file__).parent
MPIEXEC = shutil.which("mpiexec", path=f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
# The case, its name in baseline.py, the full size, and a size at which the plain script is bearable.
SCALAR = [
    ("parabolic-constrained", "wall", 512, 64),
    ("elliptic-both", "both", 512, 512),
    ("ball-obstacle", "ball", 1024, 256),
    ("cube-obstacle", "cube", 96, 48),
]
IN_3D = [
    "mesh.corners=[[0,0,0],[2,1,1]]",
    "mesh.cell='hexahedron'",
    "solid.body_force=[1,0.3,-0.9]",
    "boundary.0.displacement=[0,0,0]",
    "output.probes=[]",
]


@dataclass
class Cost:
    seconds: float
    megabytes: float
    summary: dict
    cpu_seconds: float

    def __str__(self) -> str:
        return f"{self.seconds:6.1f} s {self.megabytes:5.0f} MB"


def timed(*arguments: object, ranks: int = 1) -> Cost:
    command = [*([MPIEXEC, "-n", ranks] if ranks > 1 else []), sys.executable, *arguments]
    start = time.perf_counter()
    process = subprocess.Popen(
        list(map(str, command)), stdout=subprocess.DEVNULL, env=os.environ | {"OPENBLAS_NUM_THREADS": "1"}
    )
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"failed: {command}")
    return Cost(time.perf_counter() - start, usage.ru_maxrss / 1024, {}, usage.ru_utime + usage.ru_stime)


def product(case: str, *settings: str, ranks: int = 1) -> Cost:
    with tempfile.TemporaryDirectory() as folder:
        options = [word for setting in (*settings, "output.fields=false") for word in ("--set", setting)]
        cost = timed("-m", "hvi_dolfinx", "solve", case, "-o", folder, *options, ranks=ranks)
        cost.summary = json.loads(Path(folder, "summary.json").read_text())
    return cost


def show(name: str, cost: Cost, other: str = "", base: Cost | None = None) -> None:
    line = f"{name:34} {cost}" + " {dofs:9} unknowns {iterations:5} steps {path:10}".format(**cost.summary)
    if base:
        line += f" | {other} {base} | time {cost.seconds / base.seconds:.2f}"
        line += f", memory {cost.megabytes / base.megabytes:.2f}"
    print(line, flush=True)


def floor(shrink: int) -> None:
    for case, name, cells, small in SCALAR:
        product(case, "mesh.cells=8")  # compiles the forms
        for mode in ("floor", "plain"):
            timed(HERE / "baseline.py", mode, name, 8)
        for n in dict.fromkeys((small // shrink, cells // shrink)):
            base = timed(HERE / "baseline.py", "floor", name, n)
            show(f"{case} {n}", product(case, f"mesh.cells={n}"), "floor", base)
            if n == small // shrink:
                plain = timed(HERE / "baseline.py", "plain", name, n)
                print(
                    f"{'  plain':34} {plain} | time {plain.seconds / base.seconds:.2f} of the floor",
                    flush=True,
                )


def contact(shrink: int) -> None:
    for dim, cells, settings in ((2, 70, []), (2, 499, []), (3, 46, IN_3D)):
        product("slip-weakening", "mesh.cells=4", *settings)
        timed(HERE / "elastic.py", dim, 4)
        cost = product("slip-weakening", f"mesh.cells={cells // shrink}", *settings)
        show(
            f"slip-weakening {dim}D {cells // shrink}",
            cost,
            "floor",
            timed(HERE / "elastic.py", dim, cells // shrink),
        )


def gradients(shrink: int) -> None:
    """At 250,000 unknowns each must take at most 40 Newton steps, and 25 times the floor's CPU time."""
    cells = 499 // shrink
    for case, name in (("bingham-duct", "duct"), ("plastic-torsion", "bar")):
        product(case, "mesh.cells=8")
        timed(HERE / "baseline.py", "floor", name, 8)
        base = timed(HERE / "baseline.py", "floor", name, cells)
        cost = product(case, f"mesh.cells={cells}")
        show(f"{case} {cells}", cost, "floor", base)
        ratio = cost.cpu_seconds / base.cpu_seconds
        verdict = "within" if cost.summary["iterations"] <= 40 and ratio <= 25 else "BEYOND"
        print(f"  CPU {cost.cpu_seconds:.1f} s, {ratio:.1f} times the floor's: {verdict} the limits")


def ranks(shrink: int) -> None:
    for case, cells in (("parabolic-constrained", 512 // shrink), ("cube-obstacle", 80 // shrink)):
        product(case, "mesh.cells=8")
        pairs = [[product(case, f"mesh.cells={cells}", ranks=count) for count in (1, 2)] for _ in range(3)]
        one, two = sorted(pairs, key=lambda pair: pair[0].seconds / pair[1].seconds)[1]  # the median
        show(f"{case} {cells}, 1 rank", one, "2 ranks", two)


def growth(shrink: int) -> None:
    for case, key, sizes, fixed in (
        ("ball-obstacle", "mesh.cells", (324 // shrink, 1024 // shrink), []),
        ("cube-obstacle", "mesh.cells", (44 // shrink, 96 // shrink), []),
        ("parabolic-constrained", "time.steps", (512, 5120), [f"mesh.cells={64 // shrink}"]),
    ):
        product(case, "mesh.cells=8")
        small, large = (product(case, f"{key}={size}", *fixed) for size in sizes)
        show(f"{case} {key}={sizes[1]}", large, str(sizes[0]), small)


def newton(shrink: int) -> None:
    for cells in (64, 100, 128, 256, 333, 512, 777, 1024):
        show(f"ball-obstacle {cells // shrink}", product("ball-obstacle", f"mesh.cells={cells // shrink}"))
    for refine in range(4 if shrink == 1 else 1):
        mesh = f"mesh={{file={json.dumps(str(HERE / 'square.geo'))}, refine={refine}}}"
        show(f"ball-obstacle unstructured, refine={refine}", product("ball-obstacle", mesh))


def start(_: int) -> None:
    product("elliptic-both")
    print(f"hvi --help {timed('-m', 'hvi_dolfinx', '--help')}")
    with tempfile.TemporaryDirectory() as folder:
        print(f"hvi solve elliptic-both {timed('-m', 'hvi_dolfinx', 'solve', 'elliptic-both', '-o', folder)}")


if __name__ == "__main__":
    parts = {each.__name__: each for each in (floor, contact, gradients, ranks, growth, newton, start)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(parts)} (default: all)")
    parser.add_argument(
        "--shrink", type=int, default=1, help="divide the cells a side by this, for a quick look"
    )
    args = parser.parse_args()
    if stray := set(args.parts) - set(parts):
        parser.error(f"unknown part {stray.pop()}")
    for name in args.parts or parts:
        print(f"\n{name}", flush=True)
        parts[name](args.shrink)
