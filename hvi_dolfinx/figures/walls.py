"""The trace and the multiplier where a term acts: at points, along a curve, or over a surface or a region."""

from collections.abc import Iterator

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from hvi_dolfinx.figures import scenes
from hvi_dolfinx.figures.grids import Grid
from hvi_dolfinx.figures.moments import Moments
from hvi_dolfinx.figures.painter import Painter
from hvi_dolfinx.figures.panels import Panels
from hvi_dolfinx.figures.paths import Route, route
from hvi_dolfinx.figures.reading import Term
from hvi_dolfinx.figures.scenes import Scene
from hvi_dolfinx.figures.states import STATES, term_states
from hvi_dolfinx.figures.style import (
    BLUE,
    FAINT,
    INK,
    WIDTH,
    Plate,
    label_axes,
    legend,
    limits,
    new_figure,
    plain,
    time_colours,
)

# For each argument of a law: its name, and that of its multiplier.
LABELS = {
    "u": ("u", "multiplier"),
    "un": ("normal displacement un", "normal pressure"),
    "ut": ("slip ut", "friction stress"),
}


def wall_plates(number: int, states: list[Term], moments: Moments, painter: Painter) -> Iterator[Plate]:
    term = states[-1]
    value, multiplier = LABELS[term.argument]
    if term.dim == 0:
        yield Plate(
            f"trace-{number}", _at_points(states, moments), f"The {multiplier} and {value} at the wall."
        )
    elif term.dim == 1:
        yield Plate(
            f"trace-{number}",
            _along_curve(states, moments),
            f"The {multiplier} and {value} along {term.name}.",
        )
    else:
        wall = term.dim < moments.grids[0].dim
        if wall:
            shown = [
                scenes.patch(grid, each.points, each.values)
                for grid, each in zip(moments.grids, states, strict=True)
            ]
            figure = Panels(shown, moments.titles, value).figure(painter)
            yield Plate(f"trace-{number}", figure, f"The trace of {value} on {term.name}.")
        if known := [i for i, each in enumerate(states) if np.isfinite(each.multipliers).any()]:
            shown = [_multiplier(states[i], moments.grids[i]) for i in known]
            figure = Panels(shown, [moments.titles[i] for i in known], multiplier).figure(painter)
            yield Plate(
                f"multiplier-{number}", figure, f"The {multiplier} {'on' if wall else 'in'} {term.name}."
            )


def _multiplier(term: Term, grid: Grid) -> Scene:
    if term.dim < grid.dim:
        return scenes.patch(grid, term.points, term.multipliers)
    values = grid.point_data.get(f"multiplier_{term.name}")
    if values is None:
        return Scene(term.points, values=term.multipliers, outline=scenes.outline(grid))
    return scenes.surface(grid, values) if grid.dim == 2 else scenes.slices(grid, values)


def _at_points(states: list[Term], moments: Moments) -> Figure:
    figure, places = new_figure(WIDTH, 3.4), np.sort(states[-1].points[:, 0])
    table = np.array(
        [np.array([each.values, each.multipliers])[:, each.points[:, 0].argsort()] for each in states]
    )
    evolving = bool(moments.titles[0])
    for row, (axes, label) in enumerate(zip(figure.subplots(1, 2), LABELS[states[0].argument], strict=True)):
        lines = (
            axes.plot(moments.times, table[:, row], "o-")
            if evolving
            else axes.plot(places, table[0, row], "o")
        )
        label_axes(axes, "t" if evolving else "x", label)
        axes.set_ylim(limits([table[:, row]], 0.08))
    if evolving:
        legend(figure, [(line, f"x = {x:.6g}") for line, x in zip(lines, places, strict=True)][:12])
    figure.suptitle(plain(states[0].name))
    return figure


def _along_curve(states: list[Term], moments: Moments) -> Figure:
    grids, term = moments.grids, states[-1]
    last = route(term.points, grids[-1])
    routes = [
        last if np.array_equal(each.points, term.points) else route(each.points, grids[-1]) for each in states
    ]
    rows = dict(
        zip(LABELS[term.argument], ([e.values for e in states], [e.multipliers for e in states]), strict=True)
    )
    if term.argument != "u" and all("bonding" in grid.point_data for grid in grids):
        bonding = [
            g.point_data["bonding"][g.nodes_at(e.points)[0]] for g, e in zip(grids, states, strict=True)
        ]
        rows |= {"bonding": bonding} if any(map(np.any, bonding)) else {}
    found = [term_states(each, grid) for each, grid in zip(states, grids, strict=True)]
    winding = last.label == "arc length"
    count = len(rows) + any(found) + winding
    figure = new_figure(WIDTH, 0.4 + 3.1 * -(-count // 2))
    cells = [figure.add_subplot(-(-count // 2), 2, i + 1) for i in range(count)]
    for axes, (label, arrays) in zip(cells, rows.items(), strict=False):
        curves = [path.along(values) for path, values in zip(routes, arrays, strict=True)]
        lines = [
            axes.plot(
                path.abscissa, curve, color=colour, lw=1.3, marker="." if len(curve) < 80 else "", ms=4
            )[0]
            for path, curve, colour in zip(routes, curves, time_colours(len(states)), strict=True)
        ]
        label_axes(axes, last.label, label)
        axes.set_ylim(limits(curves, 0.06))
    entries = [(line, title) for line, title in zip(lines, moments.titles, strict=True) if title]
    for name, bound in (
        ("lower bound", term.lower),
        ("upper bound" if term.argument == "u" else "gap", term.upper),
    ):
        (low, high), curve = cells[0].get_ylim(), last.along(bound)
        if np.any((low <= curve) & (curve <= high)):
            entries.append((cells[0].plot(last.abscissa, curve, "--", color=INK, lw=1)[0], name))
    if any(found):
        entries += _draw_states(cells[len(rows)], routes, found, moments)
    for axes in cells[: count - winding]:
        axes.set_xlim(limits([last.abscissa], 0.03))
    if winding:
        _draw_route(cells[-1], last, grids[-1])
    legend(figure, entries)
    figure.suptitle(plain(term.name))
    return figure


def _draw_states(
    axes: Axes, routes: list[Route], found: list[dict[str, np.ndarray]], moments: Moments
) -> list[tuple[Line2D, str]]:
    """A row of nodes for each time; or, with a single time, for each state."""
    keys, single = {}, len(routes) == 1
    for path, states, time in zip(routes, found, moments.times, strict=True):
        for row, (name, within) in enumerate(states.items()):
            x = path.abscissa[path.along(within) > 0]
            if len(x):
                colour, marker = STATES[name]
                y = np.full(len(x), row if single else time)
                (keys[name],) = axes.plot(x, y, ls="", marker=marker, color=colour, ms=3.5)
    label_axes(axes, routes[0].label, "state" if single else "t")
    axes.set_title("contact set", size=10)
    if single:
        axes.set_yticks(range(len(found[0])), list(found[0]))
        axes.set_ylim(-0.5, len(found[0]) - 0.5)
    return [] if single else [(keys[name], name) for name in STATES if name in keys]


def _draw_route(axes: Axes, path: Route, grid: Grid) -> None:
    """Where the arc length runs."""
    axes.add_collection(LineCollection(list(scenes.outline(grid)[..., :2]), color=FAINT, lw=0.8))
    for piece, places in zip(path.pieces, path.places, strict=True):
        points = path.points[piece, :2]
        axes.plot(*points.T, color=BLUE, lw=2)
        if len(path.pieces) <= 8:
            for i in set(np.searchsorted(places, places[0] + np.ptp(places) * np.array([0, 0.35, 0.7]))):
                axes.plot(*points[i], "o", color=INK, ms=4)
                axes.annotate(f"{places[i]:.3g}", points[i], (4, 4), textcoords="offset points", size=8)
    label_axes(axes, "x", "y", grid=False)
    axes.margins(0.12)
    axes.set_aspect("equal", "datalim")
    axes.set_title("the wall and its arc length", size=10)
