"""Finding DOLFINx, wherever it was installed from, and checking that this package can work with it."""

import sys
from functools import cache
from importlib import import_module
from importlib.util import find_spec

SUPPORTED_DOLFINX = "0.11"

_REMEDY = (
    'On Linux x86-64, run pip install ".[wheels]" in its checkout, in a new virtual environment. '
    "Elsewhere, run conda env create -f environment.yml"
)


@cache
def require_dolfinx() -> None:
    """Load DOLFINx, with MPI ahead of the compiled libraries that link to it.

    Raises:
        ImportError: If DOLFINx is missing, does not load, is of another release, or does not compute in real
            double precision. The message says how to get one that works.
    """
    fault = _fault()
    if fault:
        raise ImportError(
            f"hvi_dolfinx needs DOLFINx {SUPPORTED_DOLFINX} with a PETSc in real double precision, but "
            f"{fault}. {_REMEDY}"
        )


def _fault() -> str | None:
    """Why the installed libraries cannot be used, as a clause; None if they can."""
    if find_spec("dolfinx") is None:
        return "DOLFINx is not installed"
    try:
        import_module("dolfinx_solver" if find_spec("dolfinx_solver") else "mpi4py.MPI")
        dolfinx = import_module("dolfinx")
        import_module("petsc4py.PETSc")  # DOLFINx also loads without it
    except (ImportError, OSError, RuntimeError) as error:  # mpi4py raises the last if it finds no MPI
        cause = " ".join(str(error).split())
        return f"the installed one does not load ({cause})"
    if dolfinx.__version__.split(".")[:2] != SUPPORTED_DOLFINX.split("."):
        return f"the installed DOLFINx is {dolfinx.__version__}"
    scalar = dolfinx.default_scalar_type.__name__
    if scalar != "float64":
        return f"the installed one computes in {scalar}"
    return None


def versions() -> dict[str, str]:
    """The versions of the libraries that a result is computed with, by name."""
    from mpi4py import MPI

    from petsc4py import PETSc

    packages = ("hvi_dolfinx", "dolfinx", "ufl", "numpy", "scipy")
    found = {name: import_module(name).__version__ for name in packages}
    found["petsc"] = ".".join(map(str, PETSc.Sys.getVersion()))
    mpi_title = MPI.Get_library_version().splitlines()[0].strip("\0")
    found["mpi"] = " ".join(mpi_title.split())
    found["python"] = sys.version.split()[0]
    return found
