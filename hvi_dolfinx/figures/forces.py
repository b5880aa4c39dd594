"""Forces against the displacements that they work on, over a run in time."""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes

from hvi_dolfinx.figures.reading import Solve
from hvi_dolfinx.figures.style import (
    BLUE,
    INK,
    WIDTH,
    NamedFigure,
    label_axes,
    limits,
    new_figure,
    number_axis,
    plain,
)

_NEGLIGIBLE = 1e-7  # of the largest force or displacement. A smaller change may be the solver's error
_MOST_PANELS = 12
_ARROWS = 8
_COLUMN = re.compile(r"(reaction|load)_(.*)_(x|y|z|normal)", re.DOTALL)

type _Columns = dict[str, np.ndarray]


@dataclass(frozen=True)
class LoadPath:
    """A force and a displacement at each step.

    Attributes:
        title: Where the force acts.
        force_label, displacement_label: For the axes.
        conjugate: Whether the force acts where the displacement is measured, so that ∫ F du is its work.
    """

    title: str
    force_label: str
    displacement_label: str
    force: np.ndarray
    displacement: np.ndarray
    conjugate: bool = True

    @property
    def work(self) -> float:
        """∫ F du by the trapezoidal rule."""
        return float(np.trapezoid(self.force, self.displacement))


def force_figures(solve: Solve) -> Iterator[NamedFigure]:
    """The figure with a panel for each of the `load_paths` of a `solve`, if it has any."""
    paths = load_paths(solve)
    if not paths:
        return
    shown = paths[:_MOST_PANELS]
    columns = min(len(shown), 2)
    rows = math.ceil(len(shown) / columns)
    figure = new_figure(WIDTH if columns > 1 else 6.4, 3.8 * rows if columns > 1 else 4.6)
    for place, path in enumerate(shown, start=1):
        _draw_path(figure.add_subplot(rows, columns, place), path)
    caption = "Every step, from the ring to the square. Displacements are means."
    if shown[0].conjugate:
        caption += " The forces act on the body, and the area of a closed loop is the energy lost in it."
    if len(paths) > len(shown):
        caption += f" {len(paths) - len(shown)} more pairs of history.csv are not drawn."
    yield NamedFigure("force-displacement", figure, caption)


def load_paths(solve: Solve) -> list[LoadPath]:
    """The pairs of a force and a displacement in the history that both change.

    These are the supports, the loads and the obstacles, each with its own displacement. Without any, they are
    the reactions with the body's mean displacement, or in a folder that lacks it with that of a probe. A
    constant force is taken only if there is nothing else, as under creep.
    """
    if len(solve.history.get("time", ())) + bool(solve.initial_totals) < 2:
        return []
    columns = solve.history
    if solve.initial_totals:
        columns = {
            name: np.r_[solve.initial_totals.get(name, np.nan), each] for name, each in columns.items()
        }
    columns = {name: values for name, values in columns.items() if np.isfinite(values[1:]).all()}
    own = list(_conjugate_paths(columns))
    others = list(_reaction_paths(columns, solve.roles.deformed is not None))
    least_force = _NEGLIGIBLE * _largest([path.force for path in own + others])
    least_motion = _NEGLIGIBLE * _largest([path.displacement for path in own + others])
    own, others = (
        [path for path in each if np.ptp(path.displacement) > least_motion] for each in (own, others)
    )
    return (
        [path for path in own if np.ptp(path.force) > least_force]
        or [path for path in others if np.ptp(path.force) > least_force]
        or [path for path in own if np.abs(path.force).max() > least_force]
    )


def _largest(arrays: list[np.ndarray]) -> float:
    return max((float(np.abs(each).max()) for each in arrays), default=0.0)


def _path(title: str, labels: tuple[str, str], force: np.ndarray, u: np.ndarray, conjugate: bool) -> LoadPath:
    """Without step 0, if either lacks it."""
    known = np.isfinite(force) & np.isfinite(u)
    return LoadPath(title, *labels, force[known], u[known], conjugate)


def _conjugate_paths(columns: _Columns) -> Iterator[LoadPath]:
    for column, force in columns.items():
        if match := _COLUMN.fullmatch(column):
            kind, name, axis = match.groups()
            title = plain(name)
            u = columns.get(f"displacement_{name}_{axis}")
        elif column.startswith("body_force_"):
            kind = "body force"
            axis = column.removeprefix("body_force_")
            title = "the body"
            u = columns.get(f"mean_displacement_{axis}")
        else:
            continue
        labels = (f"{kind} along {axis}", f"displacement along {axis}")
        if axis == "normal":
            labels = ("pressure × area", "inward displacement")
        if u is not None:
            yield _path(title, labels, force, u, conjugate=True)


def _reaction_paths(columns: _Columns, probes_move: bool) -> Iterator[LoadPath]:
    """The force of the body on each support and foundation. `probes_move` if u is a displacement."""
    for column, reaction in columns.items():
        match = _COLUMN.fullmatch(column)
        if not match or match[1] != "reaction":
            continue
        _, name, axis = match.groups()
        candidates = {"mean displacement": columns.get(f"mean_displacement_{axis}")}
        if candidates["mean displacement"] is None and probes_move:
            probes = (re.fullmatch(rf"probe_(\d+)_{axis}", each) for each in columns)
            candidates = {f"displacement of probe {each[1]}": columns[each[0]] for each in probes if each}
        known = {label: u for label, u in candidates.items() if u is not None}
        if known:
            label = max(known, key=lambda each: np.ptp(known[each][1:]))
            labels = (f"force on it along {axis}", f"{label} along {axis}")
            yield _path(plain(name), labels, -reaction, known[label], conjugate=False)


def _draw_path(axes: Axes, path: LoadPath) -> None:
    u = path.displacement
    force = path.force
    axes.plot(u, force, color=BLUE, lw=1.4 if len(u) < 500 else 0.7, marker="." if len(u) < 100 else "", ms=5)
    axes.plot(u[0], force[0], "o", color=INK, mfc="white", ms=7, zorder=4)
    axes.plot(u[-1], force[-1], "s", color=INK, ms=5, zorder=4)
    label_axes(axes, path.displacement_label, path.force_label)
    number_axis(axes.xaxis, 6)
    axes.set(xlim=limits([u], 0.06), ylim=limits([force], 0.08))
    axes.set_title(f"{path.title}: work {path.work:.4g}" if path.conjugate else path.title, size=10)

    # Arrowheads in the middles of some steps, evenly spread along the drawn line.
    points = np.column_stack([u, force])
    steps = np.diff(points, axis=0)
    lengths = np.linalg.norm(steps / [np.ptp(axes.get_xlim()), np.ptp(axes.get_ylim())], axis=1).cumsum()
    style = {"arrowstyle": "-|>", "color": BLUE, "lw": 0, "mutation_scale": 16, "shrinkA": 0, "shrinkB": 0}
    for i in np.unique(np.searchsorted(lengths, lengths[-1] * (np.arange(_ARROWS) + 0.5) / _ARROWS)):
        head = points[i] + 0.7 * steps[i]
        axes.annotate("", tuple(head), tuple(head - 0.1 * steps[i]), arrowprops=style)
