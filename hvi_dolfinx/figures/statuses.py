"""The status of a term's node: free or resting on something, and for a vector open, sticking or slipping."""

from collections.abc import Sequence

import numpy as np

from hvi_dolfinx.figures.grids import Grid
from hvi_dolfinx.figures.style import BLUE, FAINT, ORANGE, RED
from hvi_dolfinx.figures.terms import Term

# The colour and the marker of each status, in the order of a legend.
STYLES = {
    "free": (FAINT, "."),
    "on a bound": (RED, "o"),
    "on a jump": (BLUE, "s"),
    "open": (FAINT, "o"),
    "closed": (BLUE, "o"),
    "stick": (RED, "s"),
    "slip": (ORANGE, "D"),
}
_CODES = {"open": 1, "stick": 2, "slip": 3}  # in the field "status"


def stored_statuses(grid: Grid) -> dict[str, np.ndarray]:
    """By status, which nodes of the `grid` have it under the terms along a normal and its tangents."""
    codes = grid.nodal_scalar("status")
    if codes is None:
        codes = np.zeros(len(grid.points))
    return {status: np.rint(codes) == code for status, code in _CODES.items()}


def term_statuses(term: Term, grid: Grid) -> dict[str, np.ndarray]:
    """By status, which of a term's points have it. Empty if the term has neither a bound nor a jump.

    Args:
        term: The term at one snapshot.
        grid: That snapshot's fields.
    """
    if term.argument.along_axes:
        nodes = grid.nearest_nodes(term.points)
        return {status: has[nodes] for status, has in stored_statuses(grid).items()}
    jumps = term.graph.jumps() if term.graph else np.zeros(0)
    if not term.bounded and not len(jumps):
        return {}
    on_bound = term.on_bound
    on_jump = np.isin(term.values, jumps) & ~on_bound
    return {"free": ~on_bound & ~on_jump, "on a bound": on_bound, "on a jump": on_jump}


def contact_set(terms: Sequence[Term], grid: Grid) -> dict[str, np.ndarray]:
    """By status, the positions of the nodes that have it. Free nodes are left out.

    Args:
        terms: All terms, at one snapshot.
        grid: That snapshot's fields.
    """
    marks = {}
    found = [(term, term_statuses(term, grid)) for term in terms if not term.argument.along_axes]
    found = [(term, statuses) for term, statuses in found if statuses]
    if found:
        for status in ("on a jump", "on a bound"):
            marks[status] = np.concatenate([term.points[statuses[status]] for term, statuses in found])
        on_bound = grid.nodal_scalar("contact")
        if on_bound is not None:  # the terms of a large mesh are thinned, and this field is not
            # The nodes of a block of a higher degree get fractions next to the set.
            marks["on a bound"] = grid.points[np.isclose(on_bound, 1)]
    if any(term.argument.along_axes for term in terms):  # or else a field "status" is the user's own
        marks |= {status: grid.points[has] for status, has in stored_statuses(grid).items() if has.any()}
    return marks
