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
WIDTH = 10.0  # of the widest figure, in inches
FIELD_COLOURS = colormaps["viridis"]
INK = "#222222"
FAINT = "#b4b4b4"
GRID_LINES = "#e8e8e8"
BLUE = "#0072b2"
ORANGE = "#e69f00"
RED = "#d5301c"

# What a legend shows, and the text beside it.
type LegendEntry = tuple[Artist, str]


@dataclass(frozen=True)
class NamedFigure:
    """A figure of the report.

    Attributes:
        name: The stem of its file. It holds no text of the user's.
        figure: The drawing.
        caption: Plain text for the page.
    """

    name: str
    figure: Figure
    caption: str


class _WholeValueFormatter(Formatter):
    """Ticks that carry their whole value, with no offset in a corner to overlook."""

    def __call__(self, x: float, pos: int | None = None) -> str:
        return f"{x:g}"

    def format_ticks(self, values: Any) -> list[str]:
        return number_labels(values)


def number_labels(values: ArrayLike) -> list[str]:
    """Short labels for the `values`, with as many digits as tell them apart."""
    array = np.asarray(values, float)
    rounding = 1e-13 * np.abs(array).max(initial=0)
    array = np.where(np.abs(array) <= rounding, 0, array)
    least_gap = np.diff(np.unique(array)).min(initial=np.inf)
    for digits in range(4, 17):
        labels = [f"{value:.{digits}g}" for value in array]
        if np.all(np.abs(np.array(labels, float) - array) <= 0.02 * least_gap):
            break
    return [label.replace("e+0", "e").replace("e+", "e").replace("e-0", "e-") for label in labels]


def limits(arrays: Iterable[ArrayLike], margin: float = 0.0) -> tuple[float, float]:
    """A range that holds the finite values, and has a width even if they are equal up to rounding.

    Args:
        arrays: The values.
        margin: The room at each end, as a fraction of their spread.
    """
    finite = [array[np.isfinite(array)] for array in map(np.asarray, arrays)]
    low = min((float(array.min()) for array in finite if array.size), default=0.0)
    high = max((float(array.max()) for array in finite if array.size), default=0.0)
    size = max(abs(low), abs(high))
    if high - low > 1e-10 * size:
        room = margin * (high - low)
    elif size:
        room = 0.1 * size
    else:
        room = 1.0
    return low - room, high + room


def plain(name: str, length: int = 40) -> str:
    """A user's `name` on one line of at most `length` letters. A longer one loses its middle."""
    text = "".join(letter if letter.isprintable() else " " for letter in name)
    if len(text) <= length:
        return text
    return f"{text[: length // 2]}…{text[1 - length // 2 :]}"


def time_colours(count: int) -> list[Any]:
    """A colour for each of `count` snapshots, from light to dark."""
    if count == 1:
        return [RED]
    return list(colormaps["plasma"](np.linspace(0.86, 0, count)))


def new_figure(width: float, height: float) -> Figure:
    """An empty figure of this `width` and `height` in inches. It needs no screen."""
    return Figure((width, height), dpi=DPI, layout="constrained", facecolor="white")


def number_axis(axis: Any, bins: int = 7) -> None:
    """Put round ticks with their whole values on an x or y `axis`, at most `bins` intervals apart."""
    axis.set_major_locator(MaxNLocator(bins, steps=[1, 2, 5, 10], min_n_ticks=3 if bins > 3 else 2))
    axis.set_major_formatter(_WholeValueFormatter())
    if axis.axis_name == "y" and len(axis.get_label_text()) == 1:  # a u on its side is easily misread
        axis.label.set(rotation=0, rotation_mode="default", va="center")
        axis.labelpad = 9


def label_axes(axes: Axes, x: str, y: str, grid: bool = True) -> None:
    """Give the `axes` the labels `x` and `y`, numbered ticks, and lines at those if `grid` is set."""
    axes.set(xlabel=x, ylabel=y, axisbelow=True)
    axes.tick_params(labelsize=9)
    number_axis(axes.xaxis)
    number_axis(axes.yaxis)
    if grid:
        axes.grid(color=GRID_LINES)


def legend(owner: Axes | Figure, entries: Sequence[LegendEntry], **options: Any) -> None:
    """Add a legend, unless it would be empty.

    Args:
        owner: The axes that hold it, or the figure beside whose axes it goes.
        entries: Its rows.
        **options: Those of matplotlib's legend.
    """
    if not entries:
        return
    if isinstance(owner, Figure):
        options = {"loc": "outside right center", "frameon": False} | options
    # The labels are set afterwards, since matplotlib drops one that starts with an underscore.
    handles = [handle for handle, _ in entries]
    added = owner.legend(handles, ["-"] * len(entries), fontsize=9, **options)
    for text, (_, label) in zip(added.get_texts(), entries, strict=True):
        text.set_text(label)


def picture(figure: Figure) -> Image.Image:
    """The `figure` as pixels. All its text is taken literally, so that a `$` in a name is no formula."""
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
