"""Scenes side by side, under one view and one colour range."""

import math
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from scipy.spatial import KDTree

from hvi_dolfinx.figures.renderer import Renderer
from hvi_dolfinx.figures.scenes import Scene
from hvi_dolfinx.figures.statuses import STYLES
from hvi_dolfinx.figures.style import (
    FIELD_COLOURS,
    INK,
    WIDTH,
    LegendEntry,
    legend,
    limits,
    new_figure,
    number_axis,
)
from hvi_dolfinx.figures.views import FlatView, View, view_of

# In inches.
_COLOUR_BAR_WIDTH = 1.1
_LEGEND_HEIGHT = 0.35
_TALLEST_PANEL = 4.4


class Panels:
    """A panel for each of several scenes, which can be drawn together or one at a time.

    Args:
        scenes: What the panels show.
        titles: One for each.
        label: Of the colour bar. Without it there is none.
        height: The label of the third axis, if the scenes are graphs over a plane.
        along: For each scene, the coordinate to look along. By default all share one view.
    """

    def __init__(
        self,
        scenes: Sequence[Scene],
        titles: Sequence[str],
        label: str = "",
        height: str = "",
        along: Sequence[int] = (),
    ) -> None:
        self._scenes = scenes
        self._titles = titles
        self._label = label
        self._span = limits(scene.values for scene in scenes)
        corners = np.concatenate([scene.corners() for scene in scenes])
        self._views: list[View] = [FlatView(corners, axis) for axis in along]
        if not along:
            self._views = [view_of(corners, height)] * len(scenes)

    def figure(self, renderer: Renderer, only: int | None = None) -> Figure:
        """Draw the panels.

        Args:
            renderer: Paints their triangles.
            only: The index of the one scene to draw, instead of all. The scales stay those of all.
        """
        chosen = range(len(self._scenes)) if only is None else [only]
        aspect = max(view.aspect for view in self._views)
        oblique = self._views[0].shaded
        rows, columns = _rows_and_columns(len(chosen), aspect, oblique)
        room_beside = 0.3 if oblique else 0.75  # for the labels; an oblique view holds its own
        room_below = 0.45 if oblique else 0.85
        inches = min((WIDTH - _COLOUR_BAR_WIDTH) / columns - room_beside, _TALLEST_PANEL / aspect)
        entries = self._legend_entries()
        width = columns * (inches + room_beside) + _COLOUR_BAR_WIDTH
        height = rows * (inches * aspect + room_below) + (_LEGEND_HEIGHT if entries else 0)

        figure = new_figure(max(width, 4), max(height, 2.4))
        panels = [figure.add_subplot(rows, columns, place + 1) for place in range(len(chosen))]
        for axes, index in zip(panels, chosen, strict=True):
            self._draw(axes, renderer, index, inches)
        if self._label:
            colours = ScalarMappable(Normalize(*self._span), FIELD_COLOURS)
            shrink = 0.9 * min(1, 4 / height)
            bar = figure.colorbar(colours, ax=panels, label=self._label, shrink=shrink, pad=0.02)
            number_axis(bar.ax.yaxis)
        legend(figure, entries, loc="outside lower center", ncols=len(entries))
        return figure

    def _legend_entries(self) -> list[LegendEntry]:
        entries: list[LegendEntry] = []
        for status, (colour, marker) in STYLES.items():
            if any(status in scene.zones for scene in self._scenes):
                entries.append((Patch(color=colour), status))
            elif any(len(scene.marks.get(status, ())) for scene in self._scenes):
                entries.append((Line2D([], [], ls="", marker=marker, color=colour), status))
        return entries

    def _draw(self, axes: Axes, renderer: Renderer, index: int, inches: float) -> None:
        scene = self._scenes[index]
        view = self._views[index]
        view.draw_axes(axes, inches)
        segments = list(view.project(scene.outline)[..., :2])
        axes.add_collection(LineCollection(segments, color="#777777", lw=0.8, zorder=1))
        if len(scene.zones):
            _draw_zones(axes, view.project(scene.points)[scene.triangles], scene.zones[scene.triangles])
        elif len(scene.triangles):
            renderer.paint(axes, scene, view, self._span, inches)
        elif len(scene.points):
            colours = FIELD_COLOURS(Normalize(*self._span)(scene.values))
            projected = view.project(scene.points)
            _draw_dots(axes, projected, colours, "o", _dot_size(projected, view, inches))
        if len(scene.arrows):
            _draw_arrows(axes, view.project(scene.arrows), inches)
        if scene.marks:
            size = _dot_size(view.project(np.concatenate([*scene.marks.values()])), view, inches)
            for status, points in scene.marks.items():
                colour, marker = STYLES[status]
                _draw_dots(axes, view.project(points), np.full(len(points), colour), marker, size)
        axes.set(xlim=view.window[0], ylim=view.window[1], box_aspect=view.aspect)
        axes.set_title(self._titles[index], size=10)


def _rows_and_columns(count: int, aspect: float, oblique: bool) -> tuple[int, int]:
    if aspect < 0.4 or count == 4:
        most_columns = 2
    elif oblique or count <= 9:
        most_columns = 3
    else:
        most_columns = 4
    rows = math.ceil(count / most_columns)
    return rows, math.ceil(count / rows)


def _dot_size(projected: np.ndarray, view: View, inches: float) -> float:
    """In typographic points: a little less than the usual distance between neighbours."""
    if len(projected) < 2:
        return 5
    sample = projected[:: len(projected) // 500 + 1]
    distances, _ = KDTree(projected).query(sample, [2])
    spacing = 72 * inches * np.median(distances) / np.ptp(view.window[0])
    return float(np.clip(0.8 * spacing, 2 if len(projected) > 300 else 3, 6))


def _draw_dots(axes: Axes, projected: np.ndarray, colours: np.ndarray, marker: str, size: float) -> None:
    if not len(projected):
        return
    order = np.argsort(projected[:, 2], kind="stable")
    x, y, depth = projected[order].T
    rim = 0.3 if depth.any() and size > 3 else 0  # tells near dots from far ones
    axes.scatter(x, y, size**2, colours[order], marker=marker, edgecolors="white", linewidths=rim, zorder=3)


def _draw_zones(axes: Axes, corners: np.ndarray, statuses: np.ndarray) -> None:
    """Colour the part of each triangle that is nearest to a corner by its status, from back to front."""
    # The parts meet at the circumcentre, or on the longest edge if that lies outside.
    squares = np.square(np.roll(corners, 1, axis=1) - np.roll(corners, -1, axis=1)).sum(axis=2, keepdims=True)
    squares /= squares.max()
    weights = (squares * (squares.sum(axis=1, keepdims=True) - 2 * squares)).clip(1e-300)
    weights /= weights.sum(axis=1, keepdims=True)
    centres = np.broadcast_to((weights * corners).sum(axis=1, keepdims=True), corners.shape)
    ahead = (corners + np.roll(corners, -1, axis=1)) / 2
    behind = np.roll(ahead, 1, axis=1)
    thirds = np.stack([corners, ahead, centres, behind], axis=2).reshape(-1, 4, 3)
    order = np.argsort(thirds[..., 2].mean(axis=1), kind="stable")
    colours = [STYLES[status][0] for status in statuses.ravel()[order]]
    axes.add_collection(
        PolyCollection(list(thirds[order, :, :2]), fc=colours, ec=colours, lw=0.7, zorder=0.5)
    )


def _draw_arrows(axes: Axes, projected: np.ndarray, inches: float) -> None:
    """White with a dark edge, so that they show on every colour."""
    tails = projected[:, 0, :2]
    steps = projected[:, 1, :2] - tails
    axes.quiver(
        *tails.T,
        *steps.T,
        angles="xy",
        scale_units="xy",
        scale=1,
        units="inches",
        width=0.02 if inches > 3 else 0.015,
        headwidth=3.5,
        headlength=3.5,
        headaxislength=3.2,
        color="white",
        edgecolor=INK,
        linewidth=0.25,
        zorder=2.5,
    )
