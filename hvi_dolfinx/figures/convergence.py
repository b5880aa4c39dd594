"""The log-log plot of a study."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter, NullLocator

from hvi_dolfinx.atomic import replacing
from hvi_dolfinx.figures.style import BLUE, ORANGE, legend, new_figure, numbers, picture

TABLES = {"space": ("h", "mesh size h"), "time": ("k", "time step k")}
_ERRORS = {
    "error": ("true error", "o-", BLUE),
    "error_on_coarse_mesh": ("error on the coarse mesh", "s--", ORANGE),
}


def save_convergence_plot(content: dict, path: Path) -> None:
    """Write the plot of study.json's `content` as a PNG file."""
    image = picture(convergence_figure(content))
    with replacing(path) as file:
        image.save(file, "png")


def convergence_figure(content: dict) -> Figure:
    tables = [name for name in TABLES if content.get(name)] or ["space"]
    figure = new_figure(1 + 4.5 * len(tables), 4.4)
    for axes, name in zip(figure.subplots(1, len(tables), squeeze=False)[0], tables, strict=True):
        size, label = TABLES[name]
        _draw_table(axes, content.get(name) or [], size)
        axes.set(xlabel=label, ylabel=f"error ({content['norm']} norm)" if content.get("norm") else "error")
    return figure


def _draw_table(axes: Axes, rows: list[dict[str, Any]], size: str) -> None:
    rows = sorted(rows, key=lambda row: row[size])
    sizes = np.array([row[size] for row in rows], float)
    axes.set(xscale="log", yscale="log", title=f"Convergence in {size}")
    entries, left_out = [], False
    guides: dict[float, tuple[np.ndarray, np.ndarray]] = {}
    for key, (label, style, colour) in _ERRORS.items():
        if not any(key in row for row in rows):
            continue
        errors = np.array([row.get(key) for row in rows], float)
        shown = np.isfinite(errors) & (errors > 0)
        left_out |= not shown.all()
        if shown.any():
            x, y = sizes[shown], errors[shown]
            entries.append((axes.plot(x, y, style, color=colour)[0], label))
            guides |= _guide(x, y)
    for (slope, (x, y)), dashes in zip(guides.items(), (":", "-."), strict=False):
        entries.append((axes.plot(x, y, dashes, color="grey", lw=1.2)[0], f"slope {slope:g}"))
    if left_out:
        axes.set_title(f"Convergence in {size} (zero errors are left out)")
    if len(sizes):
        axes.set_xlim(sizes[0] / 1.3, sizes[-1] * 1.3)
        ticks = sizes[:: -(-len(sizes) // 6)]
        axes.set_xticks(ticks, [_size_label(each) for each in ticks])
    if not entries:
        axes.set_ylim(0.1, 10)
        axes.text(0.5, 0.5, "no error above zero", ha="center", transform=axes.transAxes)
    low, high = axes.get_ylim()
    axes.set_ylim(min(low, high / 5), high)
    axes.xaxis.set_minor_locator(NullLocator())
    axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 300 * low else (1,)))
    axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: numbers([value])[0] if entries else ""))
    axes.yaxis.set_minor_formatter(NullFormatter())
    axes.grid(color="#e8e8e8")
    legend(axes, entries)


def _guide(x: np.ndarray, y: np.ndarray) -> dict[float, tuple[np.ndarray, np.ndarray]]:
    """A line below the errors, whose slope is the multiple of 1/2 nearest to the fitted order."""
    if x[0] == x[-1]:
        return {}
    slope = max(round(2 * np.polyfit(np.log(x), np.log(y), 1)[0]) / 2, 0.5)
    line = (x / x[-1]) ** slope
    return {slope: (x, 0.65 * np.min(y / line) * line)}


def _size_label(size: float) -> str:
    parts = round(1 / size)
    return f"1/{parts}" if 1 < parts < 1e5 and abs(parts * size - 1) < 1e-9 else f"{size:.3g}"
