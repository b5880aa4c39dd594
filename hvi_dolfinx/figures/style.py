"""What all figures share: their size, colours, ranges and numbers, and text that is never markup."""

import io
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.text import Text
from matplotlib.ticker import Formatter, MaxNLocator
from numpy.typing import ArrayLike
from PIL import Image

DPI = 110
WIDTH = 10.0  # inches
FIELD_COLOURS = colormaps["viridis"]
INK, FAINT, BLUE, ORANGE, RED = "#222222", "#b4b4b4", "#0072b2", "#e69f00", "#d5301c"


@dataclass(frozen=True)
class Plate:
    """A figure of the report. `name` becomes a file's name, so it holds no text of the user's."""

    name: str
    figure: Figure
    caption: str


class _Numbers(Formatter):
    """Ticks that carry their whole value, with no offset in a corner to overlook."""

    def __call__(self, x: float, pos: int | None = None) -> str:
        return f"{x:g}"

    def format_ticks(self, values: Any) -> list[str]:
        return numbers(values)


def numbers(values: ArrayLike) -> list[str]:
    """Short labels, with as many digits as tell the values apart."""
    array = np.asarray(values, float)
    array = np.where(np.abs(array) <= 1e-13 * np.abs(array).max(initial=0), 0, array)
    gap = np.diff(np.unique(array)).min(initial=np.inf)
    for digits in range(4, 17):
        labels = [f"{value:.{digits}g}" for value in array]
        if np.all(np.abs(np.array(labels, float) - array) <= 0.02 * gap):
            break
    return [label.replace("e+0", "e").replace("e+", "e").replace("e-0", "e-") for label in labels]


def limits(arrays: Iterable[ArrayLike], margin: float = 0.0) -> tuple[float, float]:
    """A range that holds the finite values, and has a width even if they are equal up to rounding."""
    finite = [array[np.isfinite(array)] for array in map(np.asarray, arrays)]
    low = min((float(each.min()) for each in finite if each.size), default=0.0)
    high = max((float(each.max()) for each in finite if each.size), default=0.0)
    size = max(abs(low), abs(high))
    pad = margin * (high - low) if high - low > 1e-10 * size else 0.1 * size or 1.0
    return low - pad, high + pad


def plain(name: str, length: int = 40) -> str:
    """A user's name on one line that fits a figure."""
    text = "".join(letter if letter.isprintable() else " " for letter in name)
    return text if len(text) <= length else f"{text[: length // 2]}…{text[1 - length // 2 :]}"


def time_colours(count: int) -> list[Any]:
    return [RED] if count == 1 else list(colormaps["plasma"](np.linspace(0.86, 0, count)))


def new_figure(width: float, height: float) -> Figure:
    return Figure((width, height), dpi=DPI, layout="constrained", facecolor="white")


def number_axis(axis: Any, bins: int = 7) -> None:
    axis.set_major_locator(MaxNLocator(bins, steps=[1, 2, 5, 10], min_n_ticks=3 if bins > 3 else 2))
    axis.set_major_formatter(_Numbers())
    if axis.axis_name == "y" and len(axis.get_label_text()) == 1:  # a u on its side is easily misread
        axis.label.set(rotation=0, rotation_mode="default", va="center")
        axis.labelpad = 9


def label_axes(axes: Axes, x: str, y: str, grid: bool = True) -> None:
    axes.set(xlabel=x, ylabel=y, axisbelow=True)
    axes.tick_params(labelsize=9)
    number_axis(axes.xaxis)
    number_axis(axes.yaxis)
    if grid:
        axes.grid(color="#e8e8e8")


def legend(owner: Axes | Figure, entries: Sequence[tuple[Artist, str]], **options: Any) -> None:
    """The labels are set afterwards, since matplotlib drops one that starts with an underscore."""
    if not entries:
        return
    if isinstance(owner, Figure):
        options = {"loc": "outside right center", "frameon": False} | options
    made = owner.legend([handle for handle, _ in entries], ["-"] * len(entries), fontsize=9, **options)
    for text, (_, label) in zip(made.get_texts(), entries, strict=True):
        text.set_text(label)


def picture(figure: Figure) -> Image.Image:
    for text in figure.findobj(Text):
        text.set(parse_math=False, usetex=False)
    buffer = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure.savefig(
            buffer,
            format="png",
            dpi="figure",
            facecolor="white",
            bbox_inches="tight",
            pad_inches=0.1,
            pil_kwargs={"compress_level": 1},
        )
    return Image.open(buffer).convert("RGB")
