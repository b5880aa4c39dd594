"""The trace and the multiplier where a term acts: at points, along a curve, or over a surface or a region."""

import math
from collections.abc import Iterator

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from hvi_dolfinx.figures.curves import ARC_LENGTH, Curve, curve_through
from hvi_dolfinx.figures.grids import Grid
from hvi_dolfinx.figures.panels import Panels
from hvi_dolfinx.figures.renderer import Renderer
from hvi_dolfinx.figures.scenes import Scene, outline, side, slices, surface
from hvi_dolfinx.figures.series import Series
from hvi_dolfinx.figures.statuses import STYLES, term_statuses
from hvi_dolfinx.figures.style import (
    BLUE,
    FAINT,
    INK,
    WIDTH,
    LegendEntry,
    NamedFigure,
    label_axes,
    legend,
    limits,
    new_figure,
    plain,
    time_colours,
)
from hvi_dolfinx.figures.terms import Term

_MOST_LEGEND_ROWS = 12
_MOST_NUMBERED_PIECES = 8

# A label, and for each snapshot the values at a term's points.
type _Trace = tuple[str, list[np.ndarray]]


def trace_figures(
    number: int, over_time: list[Term], series: Series, renderer: Renderer
) -> Iterator[NamedFigure]:
    """The figures of one term's argument and multiplier, and of the state variables on its side.

    Args:
        number: The term's place in the report, for the files' names.
        over_time: The term at each snapshot.
        series: The snapshots.
        renderer: Paints the fields.
    """
    term = over_time[-1]
    both = f"The {term.argument.multiplier} and {term.argument.label}"
    if term.dim == 0:
        yield NamedFigure(f"trace-{number}", _at_points(over_time, series), f"{both} at the wall.")
    elif term.dim == 1:
        yield NamedFigure(f"trace-{number}", _along_curve(over_time, series), f"{both} along {term.name}.")
    else:
        if term.dim < series.dim:
            yield from _on_surface(number, over_time, series, renderer)
        yield from _multiplier_figures(number, over_time, series, renderer)


def _state_traces(over_time: list[Term], series: Series) -> list[_Trace]:
    """The state variables that are nodal scalars and are not zero all over the term's side."""
    if over_time[-1].dim == series.dim:
        return []
    traces = []
    for name in series.roles.state:
        if all(grid.nodal_scalar(name) is not None for grid in series.grids):
            pairs = zip(series.grids, over_time, strict=True)
            values = [grid.point_data[name][grid.nearest_nodes(term.points)] for grid, term in pairs]
            if any(map(np.any, values)):
                traces.append((plain(name), values))
    return traces


def _on_surface(
    number: int, over_time: list[Term], series: Series, renderer: Renderer
) -> Iterator[NamedFigure]:
    term = over_time[-1]
    traces = [(term.argument.label, [each.values for each in over_time]), *_state_traces(over_time, series)]
    for index, (label, values) in enumerate(traces):
        scenes = [side(grid, over_time[i].points, values[i]) for i, grid in enumerate(series.grids)]
        figure = Panels(scenes, series.titles, label).figure(renderer)
        name = f"trace-{number}-state-{index}" if index else f"trace-{number}"
        yield NamedFigure(name, figure, f"The trace of {label} on {term.name}.")


def _multiplier_figures(
    number: int, over_time: list[Term], series: Series, renderer: Renderer
) -> Iterator[NamedFigure]:
    """Over a surface or a region, at the snapshots that have a multiplier. An initial state has none."""
    known = [i for i, term in enumerate(over_time) if np.isfinite(term.multipliers).any()]
    if not known:
        return
    term = over_time[-1]
    label = term.argument.multiplier
    scenes = [_multiplier_scene(over_time[i], series.grids[i]) for i in known]
    figure = Panels(scenes, [series.titles[i] for i in known], label).figure(renderer)
    preposition = "on" if term.dim < series.dim else "in"
    yield NamedFigure(f"multiplier-{number}", figure, f"The {label} {preposition} {term.name}.")


def _multiplier_scene(term: Term, grid: Grid) -> Scene:
    if term.dim < grid.dim:
        return side(grid, term.points, term.multipliers)
    values = grid.nodal_scalar(f"multiplier_{term.name}")
    if values is None:
        return Scene(term.points, values=term.multipliers, outline=outline(grid))
    return surface(grid, values) if grid.dim == 2 else slices(grid, values)


def _at_points(over_time: list[Term], series: Series) -> Figure:
    """A term at the ends of a 1D mesh: against time, or for a stationary problem against x."""
    term = over_time[-1]
    places = np.sort(term.points[:, 0])
    orders = [each.points[:, 0].argsort() for each in over_time]
    values = np.array([each.values[order] for each, order in zip(over_time, orders, strict=True)])
    multipliers = np.array([each.multipliers[order] for each, order in zip(over_time, orders, strict=True)])
    tables = {term.argument.label: values, term.argument.multiplier: multipliers}
    evolving = bool(series.titles[0])

    figure = new_figure(WIDTH, 3.4)
    for axes, (label, table) in zip(figure.subplots(1, 2), tables.items(), strict=True):
        lines = axes.plot(series.times, table, "o-") if evolving else axes.plot(places, table[0], "o")
        label_axes(axes, "t" if evolving else "x", label)
        axes.set_ylim(limits([table], 0.08))
    if evolving:
        entries = [(line, f"x = {x:.6g}") for line, x in zip(lines, places, strict=True)]
        legend(figure, entries[:_MOST_LEGEND_ROWS])
    figure.suptitle(plain(term.name))
    return figure


def _along_curve(over_time: list[Term], series: Series) -> Figure:
    """A panel for each trace, then one for the contact set and one for a map of the arc length."""
    term = over_time[-1]
    grid = series.grids[-1]
    last = curve_through(term.points, grid)
    curves = [
        last if np.array_equal(each.points, term.points) else curve_through(each.points, grid)
        for each in over_time
    ]
    traces = [
        (term.argument.label, [each.values for each in over_time]),
        (term.argument.multiplier, [each.multipliers for each in over_time]),
        *_state_traces(over_time, series),
    ]
    statuses = [term_statuses(*pair) for pair in zip(over_time, series.grids, strict=True)]
    has_contact_set = any(statuses) and not term.argument.along_axes  # those are drawn with the tractions
    needs_map = last.label == ARC_LENGTH

    count = len(traces) + has_contact_set + needs_map
    rows = math.ceil(count / 2)
    figure = new_figure(WIDTH, 0.4 + 3.1 * rows)
    panels = [figure.add_subplot(rows, 2, place + 1) for place in range(count)]
    for axes, trace in zip(panels, traces, strict=False):
        lines = draw_trace(axes, curves, trace)
    entries: list[LegendEntry] = [pair for pair in zip(lines, series.titles, strict=True) if pair[1]]
    entries += _draw_bounds(panels[0], last, term)
    if has_contact_set:
        entries += _draw_statuses(panels[len(traces)], curves, statuses, series.times)
    if needs_map:
        draw_map(panels.pop(), last, grid)
    for axes in panels:
        axes.set_xlim(limits([last.abscissa], 0.03))
    legend(figure, entries)
    figure.suptitle(plain(term.name))
    return figure


def draw_trace(axes: Axes, curves: list[Curve], trace: _Trace) -> list[Line2D]:
    """Draw a `trace` along the `curves` of its snapshots in the `axes`, and return the line of each."""
    label, values = trace
    ordinates = [curve.along(each) for curve, each in zip(curves, values, strict=True)]
    lines = []
    for curve, y, colour in zip(curves, ordinates, time_colours(len(curves)), strict=True):
        lines += axes.plot(curve.abscissa, y, color=colour, lw=1.3, marker="." if len(y) < 80 else "", ms=4)
    label_axes(axes, curves[-1].label, label)
    axes.set_ylim(limits(ordinates, 0.06))
    return lines


def _draw_bounds(axes: Axes, curve: Curve, term: Term) -> list[LegendEntry]:
    """Those that come into the range of the axes."""
    low, high = axes.get_ylim()
    bounds = {"lower bound": term.lower, "gap" if term.argument.gap else "upper bound": term.upper}
    entries: list[LegendEntry] = []
    for name, bound in bounds.items():
        y = curve.along(bound)
        if np.any((low <= y) & (y <= high)):
            (line,) = axes.plot(curve.abscissa, y, "--", color=INK, lw=1)
            entries.append((line, name))
    return entries


def _draw_statuses(
    axes: Axes, curves: list[Curve], statuses: list[dict[str, np.ndarray]], times: list[float]
) -> list[LegendEntry]:
    """A row of nodes for each time; or, with a single time, for each status."""
    single = len(times) == 1
    markers = {}
    for curve, by_status, time in zip(curves, statuses, times, strict=True):
        for row, (status, has) in enumerate(by_status.items()):
            x = curve.abscissa[curve.along(has) > 0]
            if len(x):
                colour, marker = STYLES[status]
                y = np.full(len(x), row if single else time)
                (markers[status],) = axes.plot(x, y, ls="", marker=marker, color=colour, ms=3.5)
    label_axes(axes, curves[0].label, "state" if single else "t")
    axes.set_title("contact set", size=10)
    if not single:
        return [(markers[status], status) for status in STYLES if status in markers]
    names = list(statuses[0])
    axes.set_yticks(range(len(names)), names)
    axes.set_ylim(-0.5, len(names) - 0.5)
    return []


def draw_map(axes: Axes, curve: Curve, grid: Grid) -> None:
    """Show in the `axes` where a `curve` runs on the `grid`, with its arc length at three nodes a piece."""
    axes.add_collection(LineCollection(list(outline(grid)[..., :2]), color=FAINT, lw=0.8))
    for piece, places in zip(curve.pieces, curve.places, strict=True):
        points = curve.points[piece, :2]
        axes.plot(*points.T, color=BLUE, lw=2)
        if len(curve.pieces) <= _MOST_NUMBERED_PIECES:
            wanted = places[0] + np.ptp(places) * np.array([0, 0.35, 0.7])
            for i in set(np.searchsorted(places, wanted)):
                axes.plot(*points[i], "o", color=INK, ms=4)
                axes.annotate(f"{places[i]:.3g}", points[i], (4, 4), textcoords="offset points", size=8)
    label_axes(axes, "x", "y", grid=False)
    axes.margins(0.12)
    axes.set_aspect("equal", "datalim")
    axes.set_title("the wall and its arc length", size=10)
