"""Parallel projections and their axes. matplotlib draws every label, whoever paints the field."""

import itertools

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.ticker import MaxNLocator

from hvi_dolfinx.figures.style import label_axes, limits, number_axis, numbers

_AZIMUTH, _ELEVATION = np.radians([-142, 27])  # from the side of least x and least y


class Flat:
    """Along one coordinate, with the other two to scale unless the body is a sliver."""

    lit = False

    def __init__(self, corners: np.ndarray, along: int = 2) -> None:
        self.order = [*(axis for axis in range(3) if axis != along), along]
        ranges = np.array([limits([corners[:, axis]]) for axis in self.order[:2]])
        spans = np.diff(ranges)
        self.window = ranges + np.minimum(0.03 * spans.max(), 0.25 * spans) * [-1, 1]
        width, height = np.ptp(self.window, axis=1)
        self.aspect = float(np.clip(height / width, 1 / 12, 4))

    def project(self, points: np.ndarray) -> np.ndarray:
        return points[..., self.order] * [1, 1, 0]

    def draw_axes(self, axes: Axes, inches: float) -> None:
        label_axes(axes, "xyz"[self.order[0]], "xyz"[self.order[1]], grid=False)
        number_axis(axes.xaxis, int(np.clip(1.5 * inches, 2, 8)))
        number_axis(axes.yaxis, int(np.clip(2.5 * inches * self.aspect, 2, 8)))


class Oblique:
    """From above a corner. With a `height` label the third coordinate is a value, and has its own scale."""

    lit = True

    def __init__(self, corners: np.ndarray, height: str = "") -> None:
        self.ranges = np.array([limits([column]) for column in corners.T])
        self.labels, spans = ["x", "y", height or "z"], np.ptp(self.ranges, axis=1)
        self.box = np.r_[np.maximum(spans[:2] / spans[:2].max(), 0.2), 0.6] if height else spans / spans.max()
        right = np.array([-np.sin(_AZIMUTH), np.cos(_AZIMUTH), 0])
        towards = np.r_[
            np.cos(_ELEVATION) * np.array([np.cos(_AZIMUTH), np.sin(_AZIMUTH)]), np.sin(_ELEVATION)
        ]
        self.rotation = np.column_stack([right, np.cross(towards, right), towards])
        seen = self._seen(np.array(list(itertools.product((0, 1), repeat=3))))
        self.window = np.column_stack([seen.min(axis=0), seen.max(axis=0)]) + np.array(
            [[-0.2, 0.1], [-0.13, 0.02]]
        )
        width, tall = np.ptp(self.window, axis=1)
        self.aspect = float(tall / width)

    def project(self, points: np.ndarray) -> np.ndarray:
        """To the right, upwards, and towards the eye."""
        return ((points - self.ranges[:, 0]) / np.ptp(self.ranges, axis=1) * self.box) @ self.rotation

    def _seen(self, fractions: np.ndarray) -> np.ndarray:
        return ((fractions * self.box) @ self.rotation)[..., :2]

    def draw_axes(self, axes: Axes, inches: float) -> None:
        axes.set_axis_off()
        unit, far, square = np.eye(3), np.array([1, 1, 0]), np.array([[0, 0], [1, 0], [1, 1], [0, 1]])
        panes = np.array([np.insert(square, axis, far[axis], axis=1) for axis in range(3)])
        axes.add_collection(
            PolyCollection(list(self._seen(panes)), fc="#f6f6f6", ec="#c8c8c8", lw=0.7, zorder=0)
        )
        scale = inches / np.ptp(self.window[0])
        # Each axis is labelled along an edge that nothing hides: where it starts, and which way is out.
        for axis, start, out in (
            (0, 0 * far, (0.75, -0.66)),
            (1, 0 * far, (-0.45, -0.89)),
            (2, unit[1], (-1, 0)),
        ):
            (low, high), length = self.ranges[axis], scale * self.box[axis]
            ticks = np.array(
                MaxNLocator(int(np.clip(2.2 * length, 2, 6)), steps=[1, 2, 5, 10]).tick_values(low, high)
            )
            ticks = ticks[np.abs((ticks - low) / (high - low) - 0.5) < 0.501]
            ticks = ticks[-1:] if length < 0.3 else ticks
            places = start + np.outer((ticks - low) / (high - low), unit[axis])
            bend = places + (unit[0] if axis == 2 else unit[1 - axis])
            lines = np.stack([places, bend, bend + (-unit[1] if axis == 2 else unit[2])], axis=1)
            axes.add_collection(LineCollection(list(self._seen(lines)), color="#dedede", lw=0.6, zorder=0.1))
            labels, side = numbers(ticks), "left" if axis == 0 else "right"
            for label, place in zip(labels, self._seen(places), strict=True):
                _write(axes, label, place, np.multiply(out, 4 if axis == 2 else 8), ha=side, size=8)
            reach = 12 + 4.6 * max(map(len, labels), default=0)
            offset = (-reach, 0) if axis == 2 else (out[0] * (reach + 6), -21)
            _write(axes, self.labels[axis], self._seen(start + unit[axis] / 2), offset, ha="center", size=10)


def _write(axes: Axes, text: str, place: np.ndarray, offset: object, ha: str, size: int) -> None:
    x, y = np.asarray(offset)
    axes.annotate(
        text, (place[0], place[1]), (x, y), textcoords="offset points", ha=ha, va="center", size=size
    )


type View = Flat | Oblique


def view_of(corners: np.ndarray, height: str = "") -> View:
    """Flat for what lies in a coordinate plane."""
    spans = np.ptp(corners, axis=0)
    if height or spans.min() > 1e-6 * spans.max():
        return Oblique(corners, height)
    return Flat(corners, 2 - int(spans[::-1].argmin()))
