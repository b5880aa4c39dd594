"""The snapshots that a report shows, loaded."""

from dataclasses import dataclass

from hvi_dolfinx.figures.grids import Grid, read_grid
from hvi_dolfinx.figures.reading import Solve, Term, read_terms, thinned
from hvi_dolfinx.figures.style import numbers


@dataclass(frozen=True)
class Moments:
    """`terms` holds each term's state at each time. A stationary problem has one time, and an empty title."""

    times: list[float]
    titles: list[str]
    grids: list[Grid]
    terms: list[list[Term]]


def load_moments(solve: Solve, most: int) -> Moments:
    chosen = thinned(solve.snapshots, most)
    times = [snapshot.time for snapshot in chosen]
    titles = [f"t = {label}" if solve.evolving else "" for label in numbers(times)]
    grids = [read_grid(snapshot.fields, solve.dim, solve.solid) for snapshot in chosen]
    return Moments(times, titles, grids, read_terms(chosen))
