"""A line for each Newton step, through the `logging` module."""

import logging
import sys
from collections.abc import Iterator
from contextlib import contextmanager

from hvi_dolfinx.parallel import total
from hvi_dolfinx.solver.task import Iterate, Task

logger = logging.getLogger("hvi_dolfinx.newton")


def report_step(task: Task, iterate: Iterate) -> None:
    """Log the state after a step. Collective, whether or not a rank listens."""
    comm = task.operator.fields.comm
    pieces = iterate.pieces
    if comm.size > 1 or logger.isEnabledFor(logging.DEBUG):
        active = total(comm, task.constraints.active(pieces.x, pieces.resting()).sum())
        if comm.rank == 0:
            log_step(task.stage, task.width, int(active), iterate.residuals.certificate)


def log_step(stage: str, width: float, active: int, residual: float) -> None:
    logger.debug(
        "Newton step: stage %-11s  width %-8.2g  active %-7d  residual %.2e", stage, width, active, residual
    )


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
