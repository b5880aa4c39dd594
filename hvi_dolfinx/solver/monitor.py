"""A line for each Newton step, through the `logging` module."""

import logging
import sys
from collections.abc import Iterator
from contextlib import contextmanager

from mpi4py import MPI

from hvi_dolfinx.parallel import agreed, total
from hvi_dolfinx.solver.task import Iterate, Task

logger = logging.getLogger("hvi_dolfinx.newton")

_LINE = "Newton step: stage %-11s  width %-8.2g  active %-7d  residual %.2e"


def report_step(task: Task, iterate: Iterate) -> None:
    """Log the state after a step. Collective, whether or not a rank listens."""
    comm = task.operator.fields.comm
    pieces = iterate.pieces
    if comm.size > 1 or logger.isEnabledFor(logging.DEBUG):
        active = total(comm, task.constraints.active(pieces.x, pieces.resting()).sum())
        log_step(comm, task.stage, task.width, int(active), iterate.residuals.certificate)


def log_step(comm: MPI.Comm, stage: str, width: float, active: int, residual: float) -> None:
    """Log one line on rank 0. Collective, because a user's handler may raise.

    Args:
        comm: The unknowns' communicator.
        stage, width: As in `Task`.
        active: The number of unknowns that a bound or a jump holds.
        residual: The scaled residual.
    """
    with agreed(comm):
        if comm.rank == 0:
            logger.debug(_LINE, stage, width, active, residual)


@contextmanager
def printed_steps(wanted: bool) -> Iterator[None]:
    """Print those lines on the standard output, if `wanted`."""
    handler = logging.StreamHandler(sys.stdout)
    level = logger.level
    if wanted:
        logger.addHandler(handler)
        logger.setLevel(logging.DEBUG)
    try:
        yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)
