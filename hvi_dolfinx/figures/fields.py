"""The figures of the solution and of its contact set."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
from matplotlib.figure import Figure

from hvi_dolfinx.figures import scenes
from hvi_dolfinx.figures.grids import Grid
from hvi_dolfinx.figures.moments import Moments
from hvi_dolfinx.figures.painter import Painter
from hvi_dolfinx.figures.panels import Panels
from hvi_dolfinx.figures.scenes import Scene
from hvi_dolfinx.figures.states import contact_set, solid_states
from hvi_dolfinx.figures.style import Plate, label_axes, legend, limits, new_figure, time_colours


def solution(moments: Moments, painter: Painter) -> tuple[Callable[[int | None], Figure], str]:
    """A function that draws one snapshot, or all for None, on scales common to all; and a caption."""
    grids = moments.grids
    if grids[0].dim == 1:
        return lambda only: _lines(moments, only), "The solution u."
    if grids[0].point_data["u"].ndim == 2:
        factor = _magnification(grids)
        panels = Panels([_deformed(grid, factor) for grid in grids], moments.titles, "von Mises stress")
        scale = "to scale" if factor == 1 else f"magnified {factor:g} times"
        caption = (
            f"The deformed body and its stress, with displacements {scale}. Grey lines are the body at rest."
        )
    elif grids[0].dim == 2:
        panels = Panels(
            [scenes.warped(grid, grid.point_data["u"]) for grid in grids], moments.titles, "u", "u"
        )
        caption = "The solution u as a surface over the domain."
    else:
        panels = Panels([scenes.slices(grid, grid.point_data["u"]) for grid in grids], moments.titles, "u")
        caption = "The solution u on three slices through the body."
    return lambda only: panels.figure(painter, only), caption


def solution_plates(moments: Moments, painter: Painter) -> Iterator[Plate]:
    draw, caption = solution(moments, painter)
    last, when = moments.grids[-1], moments.titles[-1]
    if len(moments.grids) > 1 and last.dim > 1:
        yield Plate("solution", draw(len(moments.grids) - 1), caption)
        yield Plate("snapshots", draw(None), "The snapshots, on one scale and one colour range.")
    else:
        yield Plate("solution", draw(None), caption)
    u = last.point_data["u"]
    if u.ndim == 1 and last.dim > 1:
        panels = Panels([scenes.surface(last, u)], [when], "u")
        caption = "u seen from above." if last.dim == 2 else "u on the surface of the body."
        if np.ptp(panels.scenes[0].values):  # a skin that is all held at one value says nothing
            yield Plate("surface", panels.figure(painter), caption)
    if u.ndim == 1 and last.dim == 3:
        cuts = scenes.sections(last, u)
        titles = [
            f"{name} = {cut.points[0, axis]:.4g}"
            for axis, (name, cut) in enumerate(zip("xyz", cuts, strict=True))
        ]
        frame = scenes.outline(last)
        cuts = [replace(cut, outline=frame) for cut in cuts]
        caption = f"The three slices, each seen face on{when and ', at '}{when}."
        yield Plate("slices", Panels(cuts, titles, "u", along=range(3)).figure(painter), caption)


def contact_plates(moments: Moments, painter: Painter) -> Iterator[Plate]:
    """Along a curve the wall's own figure shows all the times, so the map shows only the last."""
    if moments.grids[0].dim == 1:
        return
    count, solid = len(moments.grids), moments.grids[0].point_data["u"].ndim == 2
    shown = range(count) if any(term[0].dim > 1 for term in moments.terms) else [count - 1]
    maps = []
    for i in shown:
        grid = moments.grids[i]
        if solid:
            marks = {name: grid.points[within] for name, within in solid_states(grid).items() if within.any()}
        else:
            marks = contact_set([term[i] for term in moments.terms], grid)
        maps.append(Scene(marks=marks))
    if not any(len(points) for each in maps for points in each.marks.values()):
        return
    outline = scenes.outline(moments.grids[-1])
    if not len(outline):  # a smooth body in 3D has no edges, but the view needs its extent
        points = moments.grids[-1].points
        outline = np.array([[points.min(axis=0)] * 2, [points.max(axis=0)] * 2])
    panels = Panels([replace(each, outline=outline) for each in maps], [moments.titles[i] for i in shown])
    caption = "The nodes that rest on a bound, or on a jump of a law."
    if solid:
        caption = "The status of each contact node, on the body at rest."
    yield Plate("contact", panels.figure(painter), caption)


def _lines(moments: Moments, only: int | None) -> Figure:
    figure = new_figure(8, 4.2)
    axes, entries = figure.subplots(), []
    values = [grid.point_data["u"].reshape(len(grid.points), -1)[:, 0] for grid in moments.grids]
    for i, colour in enumerate(time_colours(len(values))):
        if only in (None, i):
            x = moments.grids[i].points[:, 0]
            entries.append(
                (axes.plot(np.sort(x), values[i][np.argsort(x)], color=colour)[0], moments.titles[i])
            )
    label_axes(axes, "x", "u")
    axes.set_ylim(limits(values, 0.05))
    if len(entries) > 1:
        legend(figure, entries)
    else:
        axes.set_title(entries[0][1])
    return figure


def _magnification(grids: list[Grid]) -> float:
    """A round factor that makes the largest displacement visible: up to a tenth of the body's size."""
    largest = max(np.linalg.norm(grid.point_data["u"], axis=1).max() for grid in grids)
    wanted = 0.1 * np.ptp(grids[0].points, axis=0).max() / largest if largest > 1e-290 else 1
    decade = 10 ** np.floor(np.log10(max(wanted, 1)))
    return float(decade * max(step for step in (1, 2, 5) if step == 1 or step * decade <= wanted))


def _deformed(grid: Grid, factor: float) -> Scene:
    moved = replace(grid, points=grid.points + factor * grid.point_data["u"])
    scene = scenes.surface(moved, grid.cell_data["von_mises"], per_cell=True)
    # In 3D the body hides its contact, which has a figure of its own.
    marks = {name: moved.points[within] for name, within in solid_states(grid).items() if grid.dim == 2}
    return replace(scene, outline=scenes.outline(grid), marks=marks)
