"""The graphs of j and ∂j, with the computed pairs on them."""

from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from hvi_dolfinx.figures.reading import Graph, Term
from hvi_dolfinx.figures.style import (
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
from hvi_dolfinx.figures.walls import LABELS


def law_plate(number: int, states: list[Term], titles: list[str]) -> Plate:
    states, argument = _from_bound(states)
    term, notes = states[-1], _notes(states)
    figure = new_figure(WIDTH if term.graph else 7, 4.3)
    cells = figure.subplots(1, 2 if term.graph else 1, squeeze=False)[0]
    if term.graph:
        _draw_potential(cells[0], states, argument)
    legend(figure, draw_subgradient(cells[-1], states, titles, argument))
    cells[0].set_xlim(cells[-1].get_xlim())
    figure.suptitle(plain(term.name))
    what = "The potential j and its subdifferential ∂j" if term.graph else "The normal cone N of the bounds"
    caption = f"{what}, with the computed pairs ({argument}, {LABELS[term.argument][1]})."
    if term.graph and term.bounded:
        caption += " A bound adds a vertical ray, its normal cone N; the law beyond it is dotted."
    return Plate(f"law-{number}", figure, " ".join([caption, *notes]))


def draw_subgradient(
    axes: Axes, states: list[Term], titles: list[str], argument: str
) -> list[tuple[Any, str]]:
    """Returns the entries of a legend."""
    term, entries = states[-1], []
    across = limits(
        [each.graph.argument if each.graph else np.r_[each.values, _bounds(each)] for each in states], 0.05
    )
    curves = [_admissible(each, across) for each in states]
    low, high = limits([*(y for _, y in curves), *(each.multipliers for each in states)], 0.08)
    # A ray must show even if no node presses on it.
    bounds, room = np.array([_bounds(each) for each in states]), 0.15 * (high - low)
    low, high = np.array([low, high]) + room * np.isfinite(bounds).any(axis=0) * [-1, 1]
    colours = time_colours(len(states))
    for each, (x, y), ink, colour, title in zip(states, curves, _inks(states), colours, titles, strict=True):
        if each.graph:
            axes.plot(each.graph.argument, each.graph.subgradient, ":", color=FAINT, lw=1.2, gid="beyond")
        axes.plot(x, y, color=ink, lw=1.5, gid="graph")
        for bound, start, end in zip(_bounds(each), y[[0, -1]], (low, high), strict=True):
            if np.isfinite(bound):
                axes.plot([bound, bound], [start, end], color=ink, lw=1.5, gid="ray")
        if np.isfinite(each.multipliers).any():
            entries.append((_pairs(axes, each.values, each.multipliers, colour), title or "computed"))
    name = " + ".join(["∂j"] * bool(term.graph) + ["N"] * term.bounded)
    label_axes(axes, argument, LABELS[term.argument][1])
    axes.set(xlim=across, ylim=(low, high))
    axes.set_title(name + (", at one node" if _differing(states) else ""), size=10)
    return [(Line2D([], [], color=INK), name), *entries]


def _draw_potential(axes: Axes, states: list[Term], argument: str) -> None:
    drawn = []
    for term, ink, colour in zip(states, _inks(states), time_colours(len(states)), strict=True):
        if graph := term.graph:
            lower, upper = _bounds(term)
            axes.plot(graph.argument, graph.potential, ":", color=FAINT, lw=1.2)
            axes.plot(*_between(graph.argument, graph.potential, lower, upper), color=ink, lw=1.5)
            _pairs(axes, graph.pairs[0], graph.pairs[1], colour)
            drawn += [graph.potential, graph.pairs[1]]
    label_axes(axes, argument, f"j({argument})")
    axes.set_ylim(limits(drawn, 0.08))
    axes.set_title("j" + (", at one node" if _differing(states) else ""), size=10)


def _pairs(axes: Axes, x: np.ndarray, y: np.ndarray, colour: Any) -> Line2D:
    rim = 0.4 if len(x) < 200 else 0  # the rims of crowded dots would hide their colour
    return axes.plot(
        x, y, "o", color=colour, ms=5 if rim else 3, mec="white", mew=rim, zorder=3, gid="pairs"
    )[0]


def _from_bound(states: list[Term]) -> tuple[list[Term], str]:
    """A lone bound that varies has one graph for all nodes and times, against the distance from it."""
    argument = states[0].argument
    for name, other in (("lower", "upper"), ("upper", "lower")):
        bound, absent = (np.concatenate([getattr(each, key) for each in states]) for key in (name, other))
        if not states[0].graph and np.isnan(absent).all() and np.isfinite(bound).all() and np.ptp(bound):
            moved = [
                replace(each, values=each.values - by, lower=each.lower - by, upper=each.upper - by)
                for each in states
                for by in [getattr(each, name)]
            ]
            return moved, f"{argument} − {name if argument == 'u' else 'gap'}"
    return states, argument


def _node(term: Term) -> int:
    if term.graph:
        return term.graph.node
    return int(np.linalg.norm(term.points - term.points.mean(axis=0), axis=1).argmin())


def _bounds(term: Term) -> tuple[float, float]:
    node = _node(term)
    return term.lower[node], term.upper[node]


def _admissible(term: Term, across: tuple[float, float]) -> tuple[np.ndarray, np.ndarray]:
    x, y = (term.graph.argument, term.graph.subgradient) if term.graph else (np.array(across), np.zeros(2))
    return _between(x, y, *_bounds(term))


def _between(x: np.ndarray, y: np.ndarray, lower: float, upper: float) -> tuple[np.ndarray, np.ndarray]:
    """The polyline cut at the bounds, which may be NaN."""
    if (defined := np.isfinite(y)).any():  # a law need not be, beyond its bounds
        x, y = x[defined], y[defined]
    lower, upper = np.fmax(lower, x[0]), np.fmin(upper, x[-1])
    inside = (lower <= x) & (x <= upper)
    first, last = (
        y[x == end][side] if end in x else np.interp(end, x, y) for end, side in ((lower, 0), (upper, -1))
    )
    return np.r_[lower, x[inside], upper], np.r_[first, y[inside], last]


def _inks(states: list[Term]) -> list[Any]:
    return time_colours(len(states)) if _changing(states) else [INK] * len(states)


def _changing(states: list[Term]) -> bool:
    last = states[-1]
    return any(
        not np.array_equal(_bounds(each), _bounds(last), equal_nan=True)
        or (each.graph and last.graph and _unlike(each.graph, last.graph))
        for each in states[:-1]
    )


def _unlike(a: Graph, b: Graph) -> bool:
    """Each snapshot samples its own range, so the two are compared where they overlap."""
    low, high = max(a.argument[0], b.argument[0]), min(a.argument[-1], b.argument[-1])
    if low >= high:
        return False
    at = low + (high - low) * (np.arange(200) + 0.4321) / 200
    gaps = np.abs(np.interp(at, a.argument, a.subgradient) - np.interp(at, b.argument, b.subgradient))
    size = np.abs(np.nan_to_num(np.r_[a.subgradient, b.subgradient])).max()
    return bool(np.mean(gaps > 2e-3 * size) > 0.05)


def _differing(states: list[Term]) -> list[str]:
    """What makes the graph differ between nodes."""
    names = sorted({name for each in states if each.graph for name in each.graph.varies})
    uneven = any(len(np.unique(bound)) > 1 for each in states for bound in (each.lower, each.upper))
    return names + ["its bounds"] * uneven


def _notes(states: list[Term]) -> list[str]:
    notes = []
    if names := _differing(states):
        place = ", ".join(f"{x:.4g}" for x in states[-1].points[_node(states[-1])])
        notes.append(
            f"The law varies between nodes, through {', '.join(names)}. It is drawn at the node ({place}), "
            "so the pairs of other nodes need not lie on it."
        )
    if _changing(states):
        notes.append("The law varies in time: each snapshot's graph has the colour of its pairs.")
    return notes
