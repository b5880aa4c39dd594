"""Scenes side by side, under one view and one colour range."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from scipy.spatial import KDTree

from hvi_dolfinx.figures.painter import Painter
from hvi_dolfinx.figures.scenes import Scene
from hvi_dolfinx.figures.states import STATES
from hvi_dolfinx.figures.style import FIELD_COLOURS, WIDTH, legend, limits, new_figure, number_axis
from hvi_dolfinx.figures.views import Flat, View, view_of


class Panels:
    """`label` names the colours. `height` names the third axis of a warped surface.

    With `along`, each scene is seen along a coordinate of its own.
    """

    def __init__(
        self,
        scenes: Sequence[Scene],
        titles: Sequence[str],
        label: str = "",
        height: str = "",
        along: Sequence[int] = (),
    ) -> None:
        self.scenes, self.titles, self.label = scenes, titles, label
        corners = np.concatenate([scene.corners() for scene in scenes])
        self.views: list[View] = [Flat(corners, axis) for axis in along]
        self.views = self.views or [view_of(corners, height)] * len(scenes)
        self.span = limits(scene.values for scene in scenes)

    def figure(self, painter: Painter, only: int | None = None) -> Figure:
        chosen = range(len(self.scenes)) if only is None else [only]
        aspect, lit = max(view.aspect for view in self.views), self.views[0].lit
        most = 2 if aspect < 0.4 or len(chosen) == 4 else 3 if lit or len(chosen) <= 9 else 4
        rows = -(-len(chosen) // most)
        columns = -(-len(chosen) // rows)
        beside, below = (0.3, 0.45) if lit else (0.75, 0.85)
        inches = min((WIDTH - 1.1) / columns - beside, 4.4 / aspect)
        marked = [name for name in STATES if any(len(scene.marks.get(name, ())) for scene in self.scenes)]
        size = columns * (inches + beside) + 1.1, rows * (inches * aspect + below) + 0.35 * bool(marked)
        figure = new_figure(max(size[0], 4), max(size[1], 2.4))
        grid = [figure.add_subplot(rows, columns, place + 1) for place in range(len(chosen))]
        for axes, index in zip(grid, chosen, strict=True):
            self.draw(axes, painter, index, inches)
        if self.label:
            self.colour_bar(figure, grid, min(1, 4 / size[1]))
        keys = [
            (Line2D([], [], ls="", marker=STATES[name][1], color=STATES[name][0]), name) for name in marked
        ]
        legend(figure, keys, loc="outside lower center", ncols=len(keys))
        return figure

    def colour_bar(self, figure: Figure, grid: list[Axes], shrink: float) -> None:
        colours = ScalarMappable(Normalize(*self.span), FIELD_COLOURS)
        bar = figure.colorbar(colours, ax=grid, label=self.label, shrink=0.9 * shrink, pad=0.02)
        number_axis(bar.ax.yaxis)

    def draw(self, axes: Axes, painter: Painter, index: int, inches: float) -> None:
        scene, view = self.scenes[index], self.views[index]
        view.draw_axes(axes, inches)
        lines = list(view.project(scene.outline)[..., :2])
        axes.add_collection(LineCollection(lines, color="#777777", lw=0.8, zorder=1))
        if len(scene.triangles):
            painter.paint(axes, scene, view, self.span, inches)
        elif len(scene.points):
            colours = FIELD_COLOURS(Normalize(*self.span)(scene.values))
            seen = view.project(scene.points)
            _dots(axes, seen, colours, "o", _dot_size(seen, view, inches))
        for name, points in scene.marks.items():
            colour, marker = STATES[name]
            size = _dot_size(view.project(np.concatenate([*scene.marks.values()])), view, inches)
            _dots(axes, view.project(points), np.full(len(points), colour), marker, size)
        axes.set(xlim=view.window[0], ylim=view.window[1], box_aspect=view.aspect)
        axes.set_title(self.titles[index], size=10)


def _dot_size(seen: np.ndarray, view: View, inches: float) -> float:
    """In points: a little less than the usual distance between neighbours."""
    if len(seen) < 2:
        return 5
    distances, _ = KDTree(seen).query(seen[:: len(seen) // 500 + 1], [2])
    return float(np.clip(0.8 * 72 * inches * np.median(distances) / np.ptp(view.window[0]), 2, 6))


def _dots(axes: Axes, seen: np.ndarray, colours: np.ndarray, marker: str, size: float) -> None:
    order = np.argsort(seen[:, 2], kind="stable")
    rim = 0.3 if np.any(seen[:, 2]) and size > 3 else 0  # tells near dots from far ones
    if len(order):
        x, y, _ = seen[order].T
        axes.scatter(
            x, y, size**2, colours[order], marker=marker, edgecolors="white", linewidths=rim, zorder=3
        )
