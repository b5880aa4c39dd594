"""Finding DOLFINx, wherever it was installed from."""

import sys
from importlib import import_module
from importlib.util import find_spec


def require_dolfinx() -> None:
    """Load MPI ahead of the compiled libraries, or say how to get them."""
    if find_spec("dolfinx") is None:
        raise ImportError(
            'hvi_dolfinx needs DOLFINx 0.11. On Linux x86-64 run: pip install ".[wheels]" in its checkout. '
            "Elsewhere: conda env create -f environment.yml"
        )
    import_module("dolfinx_solver" if find_spec("dolfinx_solver") else "mpi4py.MPI")


def versions() -> dict[str, str]:
    """What a result was computed with."""
    from mpi4py import MPI

    from petsc4py import PETSc

    names = ("hvi_dolfinx", "dolfinx", "ufl", "numpy", "scipy")
    return {name: import_module(name).__version__ for name in names} | {
        "petsc": ".".join(map(str, PETSc.Sys.getVersion())),
        "mpi": " ".join(MPI.Get_library_version().splitlines()[0].strip("\0").split()),
        "python": sys.version.split()[0],
    }
