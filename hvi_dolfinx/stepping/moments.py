"""The times at which a run uses its data."""

from collections.abc import Iterator

import numpy as np

from hvi_dolfinx.expressions.intervals import Interval
from hvi_dolfinx.stepping.time import Time


def span(time: Time | None) -> Interval:
    """An interval that holds them all."""
    return Interval(np.float64(time._start), np.float64(time._end)) if time else Interval.point(0)


def some_steps(time: Time | None, count: int, now: float = 0.0) -> list[float]:
    """The ends of up to `count` steps, evenly spread; or `now`, for a stationary problem."""
    if time is None:
        return [now]
    return [time._at(step) for step in np.unique(np.linspace(1, time._count, count).round()).tolist()]


def is_explicit(time: Time | None) -> bool:
    return time is not None and time.scheme in ("truncation", "projection")


def every_stage(time: Time | None) -> Iterator[float]:
    """Each time at which the operator and the mass are evaluated."""
    if time is None:
        yield 0.0
        return
    nodes = [0.0] if is_explicit(time) else [1.0] if time._tableau is None else [*time._tableau.c[:-1], 1.0]
    for step in range(time._count):
        yield from (time._at(step + node) for node in nodes)
