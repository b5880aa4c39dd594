"""The graphs of a term's potential j and subdifferential ∂j, with the computed pairs on them."""

from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from hvi_dolfinx.figures.style import (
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
from hvi_dolfinx.figures.terms import Graph, Term

type _Polyline = tuple[np.ndarray, np.ndarray]


def law_figure(number: int, over_time: list[Term], titles: list[str]) -> NamedFigure:
    """The figure of j and of ∂j + N, with N the normal cone of the bounds. Without a law, that of N alone.

    Args:
        number: The term's place in the report, for the file's name.
        over_time: The term at each snapshot. It has a law or a bound.
        titles: Those of the snapshots.
    """
    over_time, symbol = _measured_from_bound(over_time)
    term = over_time[-1]
    if term.graph:
        figure = new_figure(WIDTH, 4.3)
        left, right = figure.subplots(1, 2)
        _draw_potential(left, over_time, symbol)
        entries = _draw_subdifferential(right, over_time, titles, symbol)
        left.set_xlim(right.get_xlim())
        subject = "The potential j and its subdifferential ∂j"
    else:
        figure = new_figure(7, 4.3)
        entries = _draw_subdifferential(figure.subplots(), over_time, titles, symbol)
        subject = "The normal cone N of the bounds"
    legend(figure, entries)
    figure.suptitle(plain(term.name))
    sentences = [f"{subject}, with the computed pairs ({symbol}, {term.argument.multiplier})."]
    return NamedFigure(f"law-{number}", figure, " ".join(sentences + _remarks(over_time)))


def _draw_potential(axes: Axes, over_time: list[Term], symbol: str) -> None:
    ordinates = []
    colours = time_colours(len(over_time))
    for term, ink, colour in zip(over_time, _graph_colours(over_time), colours, strict=True):
        if graph := term.graph:
            axes.plot(graph.argument, graph.potential, ":", color=FAINT, lw=1.2)
            axes.plot(*_clipped(graph.argument, graph.potential, *_bounds(term)), color=ink, lw=1.5)
            values, potentials = graph.pairs
            _draw_pairs(axes, values, potentials, colour)
            ordinates += [graph.potential, potentials]
    label_axes(axes, symbol, f"j({symbol})")
    axes.set_ylim(limits(ordinates, 0.08))
    _set_title(axes, "j", over_time)


def _draw_subdifferential(
    axes: Axes, over_time: list[Term], titles: list[str], symbol: str
) -> list[LegendEntry]:
    abscissae = [
        term.graph.argument if term.graph else np.append(term.values, _bounds(term)) for term in over_time
    ]
    x_range = limits(abscissae, 0.05)
    polylines = [_admissible_part(term, x_range) for term in over_time]
    y_range = _multiplier_range(over_time, polylines)

    last = over_time[-1]
    name = " + ".join(part for part, present in (("∂j", last.graph), ("N", last.bounded)) if present)
    entries: list[LegendEntry] = [(Line2D([], [], color=INK), name)]
    inks = _graph_colours(over_time)
    colours = time_colours(len(over_time))
    for i, term in enumerate(over_time):
        _draw_graph(axes, term, polylines[i], y_range, inks[i])
        if np.isfinite(term.multipliers).any():
            dots = _draw_pairs(axes, term.values, term.multipliers, colours[i])
            entries.append((dots, titles[i] or "computed"))
    label_axes(axes, symbol, last.argument.multiplier)
    axes.set(xlim=x_range, ylim=y_range)
    _set_title(axes, name, over_time)
    return entries


def _multiplier_range(over_time: list[Term], polylines: list[_Polyline]) -> tuple[float, float]:
    """With room for each bound's ray, which must show even if no node presses on it."""
    low, high = limits([*(y for _, y in polylines), *(term.multipliers for term in over_time)], 0.08)
    room = 0.15 * (high - low)
    has_lower, has_upper = np.isfinite([_bounds(term) for term in over_time]).any(axis=0)
    return low - room * has_lower, high + room * has_upper


def _draw_graph(
    axes: Axes, term: Term, admissible: _Polyline, y_range: tuple[float, float], ink: Any
) -> None:
    """∂j, dotted beyond the bounds, and from each bound a vertical ray to the edge of the axes."""
    if term.graph:
        axes.plot(term.graph.argument, term.graph.subgradient, ":", color=FAINT, lw=1.2, gid="beyond")
    x, y = admissible
    axes.plot(x, y, color=ink, lw=1.5, gid="graph")
    for bound, start, end in zip(_bounds(term), (y[0], y[-1]), y_range, strict=True):
        if np.isfinite(bound):
            axes.plot([bound, bound], [start, end], color=ink, lw=1.5, gid="ray")


def _draw_pairs(axes: Axes, x: np.ndarray, y: np.ndarray, colour: Any) -> Line2D:
    crowded = len(x) >= 200  # the rims of so many dots would hide their colour
    size = 3 if crowded else 5
    rim = 0 if crowded else 0.4
    (dots,) = axes.plot(x, y, "o", color=colour, ms=size, mec="white", mew=rim, zorder=3, gid="pairs")
    return dots


def _set_title(axes: Axes, name: str, over_time: list[Term]) -> None:
    axes.set_title(f"{name}, at one node" if _varying_between_nodes(over_time) else name, size=10)


def _measured_from_bound(over_time: list[Term]) -> tuple[list[Term], str]:
    """A lone bound that varies has one graph for all nodes and times, against the distance from it.

    Returns:
        The terms, shifted if they have such a bound; and the symbol of their argument.
    """
    argument = over_time[0].argument
    if over_time[0].graph:
        return over_time, argument.symbol
    bounds = {"lower": [term.lower for term in over_time], "upper": [term.upper for term in over_time]}
    for name, other in (("lower", "upper"), ("upper", "lower")):
        bound = np.concatenate(bounds[name])
        alone = np.isnan(np.concatenate(bounds[other])).all()
        if alone and np.isfinite(bound).all() and np.ptp(bound):
            shifted = [_shifted(term, by) for term, by in zip(over_time, bounds[name], strict=True)]
            return shifted, f"{argument.symbol} − {'gap' if argument.gap else name}"
    return over_time, argument.symbol


def _shifted(term: Term, by: np.ndarray) -> Term:
    return replace(term, values=term.values - by, lower=term.lower - by, upper=term.upper - by)


def _drawn_node(term: Term) -> int:
    """The node whose law and bounds stand for all: the one nearest to the middle."""
    if term.graph:
        return term.graph.node
    return int(np.linalg.norm(term.points - term.points.mean(axis=0), axis=1).argmin())


def _bounds(term: Term) -> tuple[float, float]:
    node = _drawn_node(term)
    return term.lower[node], term.upper[node]


def _admissible_part(term: Term, x_range: tuple[float, float]) -> _Polyline:
    """∂j between the bounds. It is zero if there is no law."""
    if term.graph:
        return _clipped(term.graph.argument, term.graph.subgradient, *_bounds(term))
    return _clipped(np.array(x_range), np.zeros(2), *_bounds(term))


def _clipped(x: np.ndarray, y: np.ndarray, lower: float, upper: float) -> _Polyline:
    """The polyline cut at the bounds, which may be NaN. A jump at a bound is kept whole."""
    defined = np.isfinite(y)  # a law need not be, beyond its bounds
    if defined.any():
        x = x[defined]
        y = y[defined]
    lower = np.fmax(lower, x[0])
    upper = np.fmin(upper, x[-1])
    first = y[x == lower][0] if lower in x else np.interp(lower, x, y)
    last = y[x == upper][-1] if upper in x else np.interp(upper, x, y)
    inside = (lower <= x) & (x <= upper)
    return np.r_[lower, x[inside], upper], np.r_[first, y[inside], last]


def _graph_colours(over_time: list[Term]) -> list[Any]:
    count = len(over_time)
    return time_colours(count) if _varies_in_time(over_time) else [INK] * count


def _varies_in_time(over_time: list[Term]) -> bool:
    *earlier, last = over_time
    for term in earlier:
        if not np.array_equal(_bounds(term), _bounds(last), equal_nan=True):
            return True
        if term.graph and last.graph and _graphs_differ(term.graph, last.graph):
            return True
    return False


def _graphs_differ(a: Graph, b: Graph) -> bool:
    """Each snapshot samples its own range, so the two are compared where they overlap."""
    low = max(a.argument[0], b.argument[0])
    high = min(a.argument[-1], b.argument[-1])
    if low >= high:
        return False
    samples = low + (high - low) * (np.arange(200) + 0.4321) / 200  # the offset avoids jumps at round numbers
    of_a = np.interp(samples, a.argument, a.subgradient)
    of_b = np.interp(samples, b.argument, b.subgradient)
    size = np.abs(np.nan_to_num(np.append(a.subgradient, b.subgradient))).max()
    return bool(np.mean(np.abs(of_a - of_b) > 2e-3 * size) > 0.05)


def _varying_between_nodes(over_time: list[Term]) -> list[str]:
    """The names of what makes the graph differ between nodes."""
    names = sorted({name for term in over_time if term.graph for name in term.graph.varies})
    if any(len(np.unique(bound)) > 1 for term in over_time for bound in (term.lower, term.upper)):
        names.append("its bounds")
    return names


def _remarks(over_time: list[Term]) -> list[str]:
    """The sentences that the caption needs to explain this figure."""
    term = over_time[-1]
    remarks = []
    if term.graph and term.bounded:
        remarks.append("A bound adds a vertical ray, its normal cone N; the law beyond it is dotted.")
    if names := _varying_between_nodes(over_time):
        place = ", ".join(f"{x:.4g}" for x in term.points[_drawn_node(term)])
        remarks.append(
            f"The law varies between nodes, through {', '.join(names)}. It is drawn at the node ({place}), "
            "so the pairs of other nodes need not lie on it."
        )
    if _varies_in_time(over_time):
        remarks.append("The law varies in time: each snapshot's graph has the colour of its pairs.")
    return remarks
