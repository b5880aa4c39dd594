"""The map of the nodes at which the terms are active."""

from collections.abc import Iterator

import numpy as np

from hvi_dolfinx.figures.grids import Grid
from hvi_dolfinx.figures.panels import Panels
from hvi_dolfinx.figures.renderer import Renderer
from hvi_dolfinx.figures.scenes import Scene, outline
from hvi_dolfinx.figures.series import Series
from hvi_dolfinx.figures.statuses import contact_set
from hvi_dolfinx.figures.style import NamedFigure

_RESTING = {"on a bound", "on a jump"}


def contact_figures(series: Series, renderer: Renderer) -> Iterator[NamedFigure]:
    """The figure of the contact set in 2D or 3D, if any node is in it.

    Along a curve the term's own figure shows all the times, so then the map shows only the last.

    Args:
        series: The snapshots.
        renderer: That of the report.
    """
    if series.dim == 1:
        return
    shown = list(range(len(series.grids)))
    if all(term.dim <= 1 for term in series.terms[-1].values()):
        shown = shown[-1:]
    sets = [contact_set(list(series.terms[i].values()), series.grids[i]) for i in shown]
    statuses = {status for marks in sets for status, points in marks.items() if len(points)}
    if not statuses:
        return
    frame = _frame(series.grids[-1])
    scenes = [Scene(outline=frame, marks=marks) for marks in sets]
    figure = Panels(scenes, [series.titles[i] for i in shown]).figure(renderer)
    if statuses <= _RESTING:
        caption = "The nodes that rest on a bound, or on a jump of a law."
    elif series.roles.deformed:
        caption = "The status of each contact node, on the body at rest."
    else:
        caption = "The status of each contact node."
    yield NamedFigure("contact", figure, caption)


def _frame(grid: Grid) -> np.ndarray:
    """The outline. A smooth body in 3D has none, so two segments of no length give the view its extent."""
    segments = outline(grid)
    if len(segments):
        return segments
    return np.array([[grid.points.min(axis=0)] * 2, [grid.points.max(axis=0)] * 2])
