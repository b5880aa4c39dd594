"""From the arguments of `Mesh` to the coordinates of a grid's lines."""

import numbers
from typing import Any

import numpy as np

from hvi_dolfinx.errors import InputError
from hvi_dolfinx.expressions import constant
from hvi_dolfinx.expressions.tree import COORDINATES


def whole_number(value: Any, least: int, most: int = 2**31 - 1) -> int:
    """`value` as an integer.

    Raises:
        InputError: If it is no integer from `least` to `most`.
    """
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or not least <= int(value) <= most:
        raise InputError(f"expected a whole number from {least} to {most}, not {value!r}")
    return int(value)


def lines_through(corners: Any) -> list[np.ndarray]:
    """The lower and the upper coordinate along each axis of a box.

    Args:
        corners: Two opposite corners, each a list of coordinates or, in 1D, a number.
    """
    points = [point if _is_list(point) else [point] for point in corners] if _is_list(corners) else []
    if len(points) != 2 or len(points[0]) != len(points[1]):
        raise InputError("expected two opposite corners, as in [0, 1] or [[0, 0], [1, 1]]")
    return checked_lines(list(zip(*points, strict=True)))


def checked_lines(lines: Any) -> list[np.ndarray]:
    """An array of increasing coordinates for each axis.

    Args:
        lines: A list of numbers or constant expressions for each axis. In 1D it may be that list alone.
    """
    if not _is_list(lines):
        raise InputError("expected a list of coordinates for each axis")
    axes = lines if len(lines) and all(map(_is_list, lines)) else [lines]
    result = [np.array([constant(value) for value in axis]) for axis in axes]
    if len(result) > 3:
        raise InputError(f"a mesh has 1, 2 or 3 dimensions, not {len(result)}")
    for name, line in zip(COORDINATES, result, strict=False):
        if len(line) < 2 or (np.diff(line) <= 0).any():
            raise InputError(f"along {name} there must be at least two coordinates, in increasing order")
    return result


def divisions(cells: Any, dim: int) -> list[int]:
    """The number of boxes along each of `dim` axes, from a list of them or from one number for all."""
    if cells is None:
        raise InputError("this is required with `corners`")
    counts = [whole_number(count, 1) for count in (cells if _is_list(cells) else [cells] * dim)]
    if len(counts) != dim:
        raise InputError(f"the corners are in {dim}D, so give one number or {dim}, not {len(counts)}")
    return counts


def subdivided(line: np.ndarray, parts: int) -> np.ndarray:
    """The coordinates that cut each interval of `line` into equal parts."""
    inner = line[:-1, None] + np.diff(line)[:, None] * np.arange(parts) / parts
    return np.append(inner, line[-1])


def _is_list(value: Any) -> bool:
    return isinstance(value, list | tuple | np.ndarray)
