"""Coulomb's friction beside GetFEM, and a step of a large cycle beside a linear solve.

GetFEM comes from Debian's python3-getfem, and its part is skipped without that. Times are those of whole
processes, with compiled forms cached.
"""

import argparse
import csv
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from speed import HERE, timed

SYSTEM_PYTHON = "/usr/bin/python3"
# The dimension, the cells along the height, and the steps of a cycle or 0 for a static push.
BESIDE_GETFEM = [(2, 128, 0), (2, 48, 40), (2, 96, 40), (3, 12, 0), (3, 8, 20)]


def product(dim: int, size: int, steps: int, *more: str) -> tuple[float, list[dict[str, str]]]:
    """The seconds and the history of the block of getfem_contact.py."""
    push = "0.015 * sin(2 * pi * t)" if steps else "0.01"
    settings = [
        f"mesh.corners={[[0] * dim, [2] * (dim - 1) + [1]]}",
        f"mesh.cells={[2 * size] * (dim - 1) + [size]}",
        f"mesh.cell='{'quadrilateral' if dim == 2 else 'hexahedron'}'",
        f"boundary.0.displacement={[push, *[0] * (dim - 2), -0.01]}",
        "output.probes=[]",
        "output.fields=false",
        *([f"time={{end=1, steps={steps}}}"] if steps else []),
        *more,
    ]
    options = [word for setting in settings for word in ("--set", setting)]
    with tempfile.TemporaryDirectory() as folder:
        case = "shear-cycle" if steps else "friction-block"
        cost = timed("-m", "hvi_dolfinx", "solve", case, "-o", folder, *options)
        with Path(folder, "history.csv").open() as file:
            return cost.seconds, list(csv.DictReader(file))


def getfem(shrink: int) -> None:
    if subprocess.run([SYSTEM_PYTHON, "-c", "import getfem"], capture_output=True).returncode:
        print("GetFEM is not installed")
        return
    for dim, size, steps in BESIDE_GETFEM:
        size //= shrink
        product(dim, 1, min(steps, 4))  # compiles the forms
        seconds, history = product(dim, size, steps)
        start = time.perf_counter()
        printed = subprocess.check_output(
            [SYSTEM_PYTHON, HERE / "getfem_contact.py", *map(str, (dim, size, steps))],
            text=True,
            env=os.environ | {"OPENBLAS_NUM_THREADS": "1"},
        )
        theirs = time.perf_counter() - start
        expected = np.loadtxt(printed.splitlines(), ndmin=2)
        found = np.array([[row[f"reaction_bottom_{axis}"] for axis in "xyz"[:dim]] for row in history], float)
        difference = np.abs(found - expected).max() / np.abs(expected).max()
        print(
            f"{dim}D, {dim * (size + 1) * (2 * size + 1) ** (dim - 1):7} unknowns, {steps:2} steps: "
            f"{seconds:5.1f} s | GetFEM {theirs:6.1f} s | "
            f"time {seconds / theirs:.3f}, reactions {difference:.0e}",
            flush=True,
        )


def large(shrink: int) -> None:
    size = 29 // shrink
    steps = 20
    product(3, 1, 4)
    timed(HERE / "elastic.py", 3, 4)
    seconds, history = product(3, size, steps)
    floor = timed(HERE / "elastic.py", 3, 46 // shrink).seconds
    newton = np.mean([int(row["iterations"]) for row in history])
    step = seconds / (steps + 1)
    print(
        f"3D, {3 * (size + 1) * (2 * size + 1) ** 2} unknowns: "
        f"{step:.1f} s and {newton:.1f} Newton steps a step "
        f"| linear solve {floor:.1f} s | time {step / floor:.2f}"
    )


if __name__ == "__main__":
    parts = {each.__name__: each for each in (getfem, large)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(parts)} (default: all)")
    parser.add_argument("--shrink", type=int, default=1, help="divide the cells a side by this")
    arguments = parser.parse_args()
    if stray := set(arguments.parts) - set(parts):
        sys.exit(f"unknown part {stray.pop()}")
    for name in arguments.parts or parts:
        parts[name](arguments.shrink)
