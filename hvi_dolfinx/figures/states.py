"""The states that a node of a wall, a region or a contact can be in."""

from collections.abc import Sequence

import numpy as np

from hvi_dolfinx.figures.grids import Grid
from hvi_dolfinx.figures.reading import Term
from hvi_dolfinx.figures.style import BLUE, FAINT, ORANGE, RED

# Each has a colour and a marker.
STATES = {
    "free": (FAINT, "."),
    "on a bound": (RED, "o"),
    "on a jump": (BLUE, "s"),
    "open": (FAINT, "o"),
    "stick": (RED, "s"),
    "slip": (ORANGE, "D"),
}
_STATUS = {"open": 1, "stick": 2, "slip": 3}


def solid_states(grid: Grid) -> dict[str, np.ndarray]:
    """Which of the mesh's nodes are in each state."""
    status = grid.point_data.get("status", np.zeros(len(grid.points)))
    return {name: np.rint(status) == code for name, code in _STATUS.items()}


def term_states(term: Term, grid: Grid) -> dict[str, np.ndarray]:
    """Which of the term's points are in each state. Empty if it has neither a bound nor a jump."""
    if term.argument != "u":
        nodes, _ = grid.nodes_at(term.points)
        return {name: within[nodes] for name, within in solid_states(grid).items()}
    jumps = np.zeros(0)
    if graph := term.graph:
        rise = np.abs(np.diff(graph.subgradient))
        tall = rise > 1e-9 * np.abs(np.nan_to_num(graph.subgradient)).max()
        jumps = graph.argument[1:][(np.diff(graph.argument) == 0) & tall]
    if not term.bounded and not len(jumps):
        return {}
    bound = term.on_bound
    jump = np.isin(term.values, jumps) & ~bound
    return {"free": ~bound & ~jump, "on a bound": bound, "on a jump": jump}


def contact_set(terms: Sequence[Term], grid: Grid) -> dict[str, np.ndarray]:
    """The positions of a diffusion's nodes that rest on a bound or on a jump."""
    found = [(term.points, states) for term in terms if (states := term_states(term, grid))]
    if not found:
        return {}
    marks = {
        name: np.concatenate([points[states[name]] for points, states in found])
        for name in ("on a jump", "on a bound")
    }
    if "contact" in grid.point_data:  # the terms of a large mesh are thinned, and this field is not
        marks["on a bound"] = grid.points[grid.point_data["contact"] > 0.5]
    return marks
