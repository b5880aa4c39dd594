"""Finding the jumps that `sign` or `where` put inside a piece, so that they become breaks."""

from itertools import pairwise

import numpy as np

from hvi_dolfinx.expressions import Expression, apply, number
from hvi_dolfinx.expressions.calculus import derivative, may_jump
from hvi_dolfinx.expressions.tree import COMPARISONS


def split_at_switches(
    breaks: list[Expression], pieces: list[Expression]
) -> tuple[list[Expression], list[Expression]]:
    """The same graph, with a break wherever a piece switches between two fixed breaks.

    A switch is a comparison or a sign whose argument is affine in u and has no other variable.

    Args:
        breaks: In increasing order.
        pieces: The formulas in u, one more than there are breaks.

    Returns:
        The new breaks and pieces.
    """
    ends = [number(-np.inf), *breaks, number(np.inf)]
    new_breaks: list[Expression] = []
    new_pieces: list[Expression] = []
    for piece, (start, end) in zip(pieces, pairwise(ends), strict=True):
        if start.op == end.op == "number" and may_jump(piece):
            inside = [u for u in _switch_points(piece) if start.payload < u < end.payload]
            cuts = np.clip([start.payload, *inside, end.payload], -1e100, 1e100)
            midpoints = (cuts[1:] + cuts[:-1]) / 2
            new_breaks += [number(u) for u in inside]
            new_pieces += [_branch_at(piece, u) for u in midpoints]
        else:
            new_pieces.append(piece)
        new_breaks.append(end)
    return new_breaks[:-1], new_pieces


def _switch_point(node: Expression) -> float | None:
    """The u at which a switch flips; None for any other node."""
    if node.op not in (*COMPARISONS, "sign") or node.variables != {"u"}:
        return None
    argument = node.args[0] if node.op == "sign" else node.args[0] - node.args[1]
    slope = derivative(argument, "u")
    if slope.op != "number" or not slope.payload or may_jump(argument):
        return None
    intercept = float(argument({"u": 0.0}))
    return 0.0 - intercept / slope.payload  # never -0.0, which would show in the law's repr


def _switch_points(piece: Expression) -> list[float]:
    """Those of all switches in a piece, in increasing order."""
    points: set[float] = set()

    def visit(node: Expression, _: list[None]) -> None:
        point = _switch_point(node)
        if point is not None:
            points.add(point)

    piece.fold(visit)
    return sorted(points)


def _branch_at(piece: Expression, u: float) -> Expression:
    """The piece with each switch fixed as it stands at u."""

    def visit(node: Expression, args: list[Expression]) -> Expression:
        if _switch_point(node) is not None:
            return number(float(node({"u": u})))
        if not args or node.op == "call":
            return node
        return apply(node.op, *args)

    return piece.fold(visit)
