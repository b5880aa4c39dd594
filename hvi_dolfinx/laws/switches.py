"""Finding the jumps that `sign` or `where` put inside a piece, so that they become breaks."""

import numpy as np

from hvi_dolfinx.expressions import Expression, apply, number
from hvi_dolfinx.expressions.calculus import derivative, has_switch
from hvi_dolfinx.expressions.tree import COMPARISONS


def _root(node: Expression) -> float | None:
    """Where a switch flips, if its argument is a straight line in u alone."""
    if node.op not in (*COMPARISONS, "sign") or node.variables != {"u"}:
        return None
    line = node.args[0] if node.op == "sign" else node.args[0] - node.args[1]
    slope = derivative(line, "u")
    if slope.op != "number" or not slope.payload or line.fold(has_switch):
        return None
    return 0.0 - float(line({"u": 0.0})) / slope.payload


def _settled(piece: Expression, u: float) -> Expression:
    """The piece with each such switch as it stands at u."""

    def visit(node: Expression, args: list[Expression]) -> Expression:
        if _root(node) is not None:
            return number(float(node({"u": u})))
        return apply(node.op, *args) if args and node.op != "call" else node

    return piece.fold(visit)


def split_at_switches(breaks: list[Expression], pieces: list[Expression]) -> tuple[list, list]:
    """The same graph, with a break wherever a piece switches between two fixed breaks."""
    ends = [number(-np.inf), *breaks, number(np.inf)]
    new_breaks: list[Expression] = []
    new_pieces: list[Expression] = []
    for piece, low, high in zip(pieces, ends, ends[1:], strict=False):
        if low.op == high.op == "number" and piece.fold(has_switch):
            found: set = piece.fold(lambda node, inner: {_root(node)}.union(*inner))
            roots = sorted(root for root in found - {None} if low.payload < root < high.payload)
            cuts = np.clip([low.payload, *roots, high.payload], -1e100, 1e100)
            new_breaks += map(number, roots)
            new_pieces += [_settled(piece, u) for u in (cuts[1:] + cuts[:-1]) / 2]
        else:
            new_pieces.append(piece)
        new_breaks.append(high)
    return new_breaks[:-1], new_pieces
