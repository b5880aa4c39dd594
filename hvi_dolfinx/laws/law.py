"""A piecewise smooth graph with jumps: the Clarke subdifferential of a potential."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from functools import cached_property
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hvi_dolfinx.errors import InputError, under
from hvi_dolfinx.expressions import Expression, Value, apply, expression, number, variable
from hvi_dolfinx.expressions.calculus import derivative, has_switch
from hvi_dolfinx.expressions.convert import frozen, present_values
from hvi_dolfinx.expressions.parser import VARIABLES
from hvi_dolfinx.expressions.quadrature import integrate, integrate_precisely
from hvi_dolfinx.expressions.tree import live, restricted
from hvi_dolfinx.laws.switches import split_at_switches

type Variables = Mapping[str, Any]

# One-sided limits closer than this, relative to the graph's height, differ by rounding only.
JUMP_TOLERANCE = 1e-13


class Law:
    """The graph of ∂j, for a potential j that is smooth between its breaks.

    At a break the graph is the whole segment between the two one-sided limits, whether it jumps up or down.

    Args:
        breaks: Where the pieces meet, in increasing order.
        pieces: j' on each interval, one more than there are breaks: a number, a string, or a function
            written with NumPy or UFL. The argument is `u`; in contact also `un` or `ut`.

    Both may depend on `x`, `y`, `z` and `t`, and in contact on `beta` and `pressure`. The methods take
    those variables by keyword. A DOLFINx Constant or Function in them is read anew for each solve.
    """

    _of_size = False  # given for the size of a slip, so that a signed argument needs its odd extension
    _continuous = False  # known to be so by its construction
    _shown: list[Expression] | None = None  # the pieces as stored settings spell them, if that is otherwise

    def __init__(self, breaks: Sequence[Value] = (), pieces: Sequence[Value] = ()) -> None:
        if isinstance(breaks, str) or isinstance(pieces, str) or callable(pieces):
            raise InputError("breaks and pieces are lists")
        if len(pieces) != len(breaks) + 1:
            raise InputError(
                f"{len(breaks)} breaks need {len(breaks) + 1} pieces, one per interval, not {len(pieces)}",
                "pieces",
            )
        others = [name for name in VARIABLES if name not in ("u", "un", "ut")]
        with under("breaks"):
            self._breaks = [_convert(each, others, False) for each in breaks]
            fixed = [each.payload for each in self._breaks if each.op == "number"]
            if any(a >= b for a, b in pairwise(fixed)):
                raise InputError(f"breaks must increase, but they are {fixed}")
        with under("pieces"):
            written = [_convert(each, VARIABLES, True) for each in pieces]
        self._written_in = frozenset().union(*(each.variables for each in (*written, *self._breaks)))
        if len(self._written_in & {"u", "un", "ut"}) > 1:
            raise InputError("a law has one argument: u, un or ut", "pieces")
        in_u = [each.substitute(un=variable("u"), ut=variable("u")) for each in written]
        self._breaks, self._pieces = split_at_switches(self._breaks, in_u)

    @staticmethod
    def from_points(arguments: ArrayLike, values: ArrayLike) -> Law:
        """A polyline. A repeated argument is a jump, and the end values continue as constants."""
        from hvi_dolfinx.laws.polyline import Polyline

        return Polyline(arguments, values)

    @staticmethod
    def from_table(path: str | Path) -> Law:
        """The polyline through a file's two columns, as a spreadsheet saves them."""
        from hvi_dolfinx.laws.tables import read_table

        return Law.from_points(*read_table(Path(path)))

    def limits(self, u: ArrayLike, **variables: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
        """The limits of j' from the left and from the right. ∂j(u) is the segment between them."""
        shape, (at,), given = self._flat(variables, u)
        breaks = self._breaks_at(given)
        left, right = (self._value(at, piece_of(breaks, at, side), given) for side in ("left", "right"))
        return left.reshape(shape), right.reshape(shape)

    def potential(self, u: ArrayLike, **variables: ArrayLike) -> np.ndarray:
        """j(u), with j(0) = 0, by adaptive quadrature piece by piece."""
        shape, (at,), given = self._flat(variables, u)
        return self._integral(np.zeros_like(at), at, self._breaks_at(given), given, precise=True).reshape(
            shape
        )

    def regularized(self, width: Value) -> Law:
        """The continuous law in which each break is bridged by a straight ramp of this width.

        Outside the ramps it equals this law. A ramp is narrowed where it would reach the next one.
        """
        half = (width if isinstance(width, Expression) else expression(width, ())) / 2
        if half.op == "number" and not 0 < half.payload < np.inf:
            raise InputError(f"the width of a regularisation must be positive, not {2 * half.payload}")
        u, breaks, pieces = variable("u"), [], [self._pieces[0]]
        shown = pieces.copy()
        for k, at in enumerate(self._breaks):
            reach = half
            for neighbour in (*self._breaks[max(k - 1, 0) : k], *self._breaks[k + 1 : k + 2]):
                reach = apply("min", reach, 0.49 * abs(neighbour - at))
            start, end = at - reach, at + reach
            low, high = self._pieces[k].substitute(u=start), self._pieces[k + 1].substitute(u=end)
            breaks += [start, end]
            slope = (high - low) / (end - start)
            # From its middle, or rounding would drown an argument that is small against the width.
            pieces += [(low + high) / 2 + slope * (u - at), self._pieces[k + 1]]
            shown += [low + slope * (u - start), self._pieces[k + 1]]
        law = Law._of(breaks, pieces)
        law._shown = shown
        law._continuous = not self._of_size  # its odd extension still jumps at 0
        law._of_size = self._of_size
        return law

    def ufl(self, u: Any, width: float, **variables: Any) -> Any:
        """The regularised subgradient of the UFL expression `u`, as a UFL expression."""
        from hvi_dolfinx.expressions.forms import to_ufl

        self._require([*variables, *live(self._variables)])
        return to_ufl(self.regularized(width)._formula(), {**variables, "u": u})

    def __repr__(self) -> str:
        breaks, pieces = (list(map(frozen, each)) for each in (self._breaks, self._shown or self._pieces))
        return f"Law(breaks={breaks}, pieces={pieces})"

    # The rest serves the solver: flat arrays, and pieces named by their index.

    @staticmethod
    def _of(breaks: list[Expression], pieces: list[Expression]) -> Law:
        law = object.__new__(Law)
        law._breaks, law._pieces = breaks, pieces
        law._written_in = frozenset().union(*(each.variables for each in (*breaks, *pieces)))
        return law

    @cached_property
    def _variables(self) -> frozenset[str]:
        """What the law depends on besides its argument."""
        return self._written_in - {"u", "un", "ut"}

    @cached_property
    def _slopes(self) -> list[Expression]:
        return [derivative(piece, "u") for piece in self._pieces]

    def _require(self, variables: Collection[str]) -> None:
        if set(live(self._variables)).difference(variables):
            raise InputError("the law depends on a Function, so it has values only at the nodes of a problem")
        if missing := sorted(self._variables.difference(variables)):
            raise InputError(f"the law depends on {', '.join(missing)}: give them by keyword")

    def _flat(self, variables: Variables, *arrays: ArrayLike) -> tuple[tuple[int, ...], list, dict]:
        variables = {**present_values(self._variables), **variables}
        self._require(variables)
        every = np.broadcast_arrays(*(np.asarray(a, dtype=float) for a in (*arrays, *variables.values())))
        flat = [array.ravel() for array in every]
        return every[0].shape, flat[: len(arrays)], dict(zip(variables, flat[len(arrays) :], strict=True))

    def _formula(self) -> Expression:
        def between(first: int, last: int) -> Expression:
            if first == last:
                return self._pieces[first]
            k = (first + last) // 2
            return apply("where", variable("u") < self._breaks[k], between(first, k), between(k + 1, last))

        return between(0, len(self._breaks))

    def _breaks_at(self, variables: Variables) -> np.ndarray:
        """A row per break, with one column if the breaks are the same everywhere."""
        rows = np.broadcast_arrays(*(np.atleast_1d(each(variables)) for each in self._breaks))
        return np.array(rows) if rows else np.empty((0, 1))

    def _value(self, u: np.ndarray, piece: np.ndarray, variables: Variables) -> np.ndarray:
        return _piecewise(self._pieces, u, piece, variables)

    def _slope(self, u: np.ndarray, piece: np.ndarray, variables: Variables) -> np.ndarray:
        return _piecewise(self._slopes, u, piece, variables)

    def _integral(
        self,
        start: np.ndarray,
        end: np.ndarray,
        breaks: np.ndarray,
        variables: Variables,
        precise: bool = False,
    ) -> np.ndarray:
        """j(end) - j(start), free of the cancellation that a difference of potentials would suffer."""
        result = np.zeros(len(start))
        for k, (piece, slope) in enumerate(zip(self._pieces, self._slopes, strict=True)):
            if piece.equals(0):
                continue
            low, high = breaks[k - 1] if k else -np.inf, breaks[k] if k < len(breaks) else np.inf
            a, b = np.clip(start, low, high), np.clip(end, low, high)
            moved = np.flatnonzero(a != b)
            a, length, given = a[moved], (b - a)[moved], restricted(variables, moved)
            if "u" not in slope.variables and not piece.fold(has_switch):
                result[moved] += length * piece({**given, "u": a + length / 2})
            else:
                result[moved] += (integrate_precisely if precise else integrate)(piece, a, length, given)
        return result

    def _sides(self, breaks: np.ndarray, variables: Variables, slopes: bool = False) -> list[np.ndarray]:
        """The limits, of the graph or of its slope, from the left and from the right at every break."""
        formulas = self._slopes if slopes else self._pieces
        rows = [formulas[k + side]({**variables, "u": at}) for side in (0, 1) for k, at in enumerate(breaks)]
        if not rows:
            return [breaks, breaks]
        return np.split(np.array(np.broadcast_arrays(*rows, breaks[0])[:-1]), 2)

    def _jumps(self, breaks: np.ndarray, variables: Variables) -> np.ndarray:
        left, right = self._sides(breaks, variables)
        slopes = np.nan_to_num(np.abs(self._sides(breaks, variables, slopes=True)), posinf=0).sum(axis=0)
        with np.errstate(invalid="ignore"):
            # Flat pieces are mostly plain numbers, which no formula has rounded.
            share = np.where(slopes > 0, JUMP_TOLERANCE, 1e-15)
            rounding = share * (np.abs(left) + np.abs(right)) + 1e-15 * slopes * np.abs(breaks)
            return np.where(np.abs(right - left) > rounding, right - left, 0.0)

    def _peaks(self, breaks: np.ndarray, variables: Variables) -> np.ndarray:
        """The breaks next to a falling piece, which a Newton step must not leap over."""
        left, right = self._sides(breaks, variables, slopes=True)
        return (left < 0) | (right < 0)

    def _mirrored(self) -> Law:
        """The odd law that equals this one for u > 0: friction in a signed slip."""
        u = variable("u")
        first = sum(each.op == "number" and each.payload <= 0 for each in self._breaks)
        breaks = [apply("max", each, 0) for each in self._breaks[first:]]
        pieces = self._pieces[first:]
        return Law._of(
            [*(-each for each in breaks[::-1]), number(0), *breaks],
            [*(-each.substitute(u=-u) for each in pieces[::-1]), *pieces],
        )

    def _stretched(self, sign: int) -> Law:
        """This law for an unknown u whose argument is sign · stretch · (u - centre), both being variables."""
        u, stretch, centre = variable("u"), sign * variable("stretch"), variable("centre")
        breaks = [centre + each / stretch for each in self._breaks]
        pieces = [stretch * each.substitute(u=stretch * (u - centre)) for each in self._pieces]
        return Law._of(breaks[::sign], pieces[::sign])


def _convert(value: Value, variables: Sequence[str], law: bool) -> Expression:
    result = expression(value, variables, law=law, keep_live=True)
    if result.op == "number" and not np.isfinite(result.payload):
        raise InputError("the values must be finite; state a rigid limit as `lower` or `upper`")
    return result


def piece_of(breaks: np.ndarray, u: np.ndarray, side: Any) -> np.ndarray:
    """The piece that holds u; on a break, the one to its "left" or "right"."""
    if breaks.shape[1] == 1 and len(breaks) > 4:
        return np.searchsorted(breaks[:, 0], u, side)
    return (breaks <= u if side == "right" else breaks < u).sum(axis=0, dtype=np.int16)


def _piecewise(
    formulas: list[Expression], u: np.ndarray, piece: np.ndarray, variables: Variables
) -> np.ndarray:
    result = np.zeros(len(u))
    for k, formula in enumerate(formulas):
        if not formula.equals(0) and len(index := np.flatnonzero(piece == k)):
            result[index] = formula({**restricted(variables, index), "u": u[index]})
    return result
