"""Figures and report.html, from an output folder alone. Nothing here imports DOLFINx or the solver."""

from pathlib import Path

__all__ = ["report"]


def report(folder: str | Path, *, animate: bool = False) -> Path:
    """Draw the solve or the study in `folder`, and return the path of its report.html.

    The pictures also go to `folder`/figures. Collective under MPI, where rank 0 draws.

    Args:
        animate: Also make a GIF of the snapshots.
    """

    def write() -> Path:
        from hvi_dolfinx.figures.contents import write_report

        return write_report(Path(folder), animate)

    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError):  # the second is mpi4py finding no MPI library
        return write()
    from hvi_dolfinx.parallel import on_root

    return on_root(MPI.COMM_WORLD, write)
