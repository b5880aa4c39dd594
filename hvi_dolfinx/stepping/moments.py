"""The times at which a run uses its data. A `time` of None stands for a stationary problem."""

from collections.abc import Iterator

import numpy as np

from hvi_dolfinx.expressions.intervals import Interval
from hvi_dolfinx.stepping.time import Time


def span(time: Time | None) -> Interval:
    """The interval from the start to the end; for a stationary problem, the point 0."""
    if time is None:
        return Interval.point(0)
    return Interval(np.float64(time._start), np.float64(time._end))


def some_steps(time: Time | None, count: int, now: float = 0.0) -> list[float]:
    """The ends of up to `count` steps, evenly spread; or `now`, for a stationary problem."""
    if time is None:
        return [now]
    steps = np.unique(np.linspace(1, time._count, count).round())
    return [time._at(step) for step in steps.tolist()]


def is_explicit(time: Time | None) -> bool:
    """Whether the scheme evaluates the operator at the start of each step."""
    return time is not None and time.scheme in ("truncation", "projection")


def every_stage(time: Time | None) -> Iterator[float]:
    """Each time at which the operator and the mass are evaluated, in order."""
    if time is None:
        yield 0.0
        return
    if is_explicit(time):
        nodes = [0.0]
    elif time._tableau is None:
        nodes = [1.0]
    else:
        nodes = [*time._tableau.c[:-1], 1.0]
    for step in range(time._count):
        for node in nodes:
            yield time._at(step + node)
