"""The columns of history.csv against time."""

import numpy as np

from hvi_dolfinx.figures.style import WIDTH, Plate, label_axes, legend, limits, new_figure, plain

# A panel's label, and how the names of its columns start. Any other column gets a panel of its own.
_GROUPS = {
    "u at the probes": "probe_",
    "extremes of u": "u_",
    "reaction force": "reaction_",
    "size of the contact set": "contact_measure",
    "mean bonding": "mean_bonding",
    "Newton steps": "iterations",
    "certificate": "residual",
}
_MOST_LINES = 10  # in a panel; as many as there are colours


def history_plate(history: dict[str, np.ndarray]) -> Plate:
    names = [name for name in history if name not in ("step", "time")]
    groups = {label: [name for name in names if name.startswith(start)] for label, start in _GROUPS.items()}
    groups |= {plain(name): [name] for name in names if not name.startswith(tuple(_GROUPS.values()))}
    panels = [
        (label, columns[i : i + _MOST_LINES])
        for label, columns in groups.items()
        for i in range(0, min(len(columns), 3 * _MOST_LINES), _MOST_LINES)
    ]
    rows, time = max(-(-len(panels) // 2), 1), history["time"]
    figure = new_figure(WIDTH, 2.8 * rows)
    for place, (label, columns) in enumerate(panels, start=1):
        axes = figure.add_subplot(rows, 2, place)
        lines = [
            axes.plot(time, history[name], lw=1.3, marker="." if len(time) < 50 else "")[0]
            for name in columns
        ]
        label_axes(axes, "t", label)
        axes.set_ylim(limits([history[name] for name in columns], 0.06))
        if label == "Newton steps":
            axes.set_ylim(0, max(axes.get_ylim()[1], 1))
            axes.locator_params(axis="y", integer=True, min_n_ticks=2)
        if len(columns) > 1 or label == "reaction force":
            entries = [
                (line, plain(name.removeprefix("reaction_"), 24))
                for line, name in zip(lines, columns, strict=True)
            ]
            across = 3 if max(len(name) for _, name in entries) <= 12 else 2
            above = {"loc": "lower left", "bbox_to_anchor": (0, 1), "borderaxespad": 0}
            legend(axes, entries, ncols=across, frameon=False, **above)
    left_out = len(names) - sum(len(columns) for _, columns in panels)
    caption = "Every step of history.csv." + f" {left_out} more of its columns are not drawn." * bool(
        left_out
    )
    return Plate("history", figure, caption)
