"""The non-smooth terms as the files in laws/ store them: values, multipliers, bounds and graphs."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from hvi_dolfinx.figures.files import read_json, reading, require
from hvi_dolfinx.figures.style import plain

# A term's name, and how many earlier terms have that name.
type TermKey = tuple[str, int]


@dataclass(frozen=True)
class Argument:
    """What a law acts on, in the words of the figures.

    Attributes:
        symbol: For formulas, as in j(u).
        label: For an axis.
        multiplier: The name of the multiplier that goes with it.
        along_axes: Whether it is a vector's part along the normal or the tangents of a side.
        gap: Whether a bound on it is called a gap.
    """

    symbol: str
    label: str
    multiplier: str = "multiplier"
    along_axes: bool = False
    gap: bool = False


# Any other argument goes by its stored name.
_ARGUMENTS = {
    "u": Argument("u", "u"),
    "un": Argument("un", "normal component un", "normal pressure", along_axes=True, gap=True),
    "ut": Argument("ut", "slip ut", "tangential traction", along_axes=True),
    "sliding": Argument("Δut", "sliding in this step, Δut", "tangential traction", along_axes=True),
    "size": Argument("|u|", "size |u|"),
}


@dataclass(frozen=True)
class Graph:
    """A law at one of its nodes, as polylines.

    Attributes:
        argument: The abscissae, in order. A jump repeats one.
        subgradient: ∂j there.
        potential: j there.
        pairs: Two rows: the computed values at some of the nodes, and j of them.
        node: Which of the term's nodes it belongs to.
        varies: The law's variables that differ between the nodes.
    """

    argument: np.ndarray
    subgradient: np.ndarray
    potential: np.ndarray
    pairs: np.ndarray
    node: int
    varies: list[str]

    def jumps(self) -> np.ndarray:
        """The arguments at which ∂j jumps by more than rounding."""
        rise = np.abs(np.diff(self.subgradient))
        tall = rise > 1e-9 * np.abs(np.nan_to_num(self.subgradient)).max()
        return self.argument[1:][(np.diff(self.argument) == 0) & tall]


@dataclass(frozen=True)
class Term:
    """A law and bounds on a side or in a region, at one time. Each array has a row for each node.

    Attributes:
        name: The user's.
        argument: What it acts on.
        dim: The dimension of the side or the region.
        points: The nodes' three coordinates. Those of a large term are thinned.
        values: Of the argument.
        multipliers: The members of ∂j + N that the solution selects. NaN where a support takes the force.
        lower: The lower bound, or NaN.
        upper: The upper bound, or NaN.
        graph: None if there is no law.
    """

    name: str
    argument: Argument
    dim: int
    points: np.ndarray
    values: np.ndarray
    multipliers: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    graph: Graph | None

    @property
    def bounded(self) -> bool:
        """Whether any node has a bound."""
        return bool(np.isfinite([self.lower, self.upper]).any())

    @property
    def on_bound(self) -> np.ndarray:
        """Which nodes rest on a bound."""
        # An argument that is computed from a vector meets its bound only up to rounding.
        slack = 1e-12 * np.abs(self.values).max()
        return (self.values <= self.lower + slack) | (self.values >= self.upper - slack)


def read_terms(paths: Sequence[Path]) -> list[dict[TermKey, Term]]:
    """Read the terms that have nodes.

    Args:
        paths: The file in laws/ of each snapshot, in the order of time.

    Returns:
        The terms of each snapshot. The first may lack some, since nothing is solved for an initial state.

    Raises:
        InputError: If a file is damaged, or a later one lacks a term.
    """
    by_snapshot = [_read_file(path) for path in paths]
    keys = {key for terms in by_snapshot for key in terms}
    for path, terms in zip(paths[1:], by_snapshot[1:], strict=True):
        with reading(path):
            require(terms.keys() == keys, "its terms are not those of the other snapshots")
    return by_snapshot


def _read_file(path: Path) -> dict[TermKey, Term]:
    terms = {}
    counts: Counter[str] = Counter()
    with reading(path):
        for stored in read_json(path)["terms"]:
            if stored["values"]:
                term = _term(stored)
                terms[term.name, counts[term.name]] = term
                counts[term.name] += 1
    return terms


def _term(stored: dict[str, Any]) -> Term:
    points = np.array(stored["points"], float)
    columns = np.array([stored[key] for key in ("values", "multipliers", "lower", "upper")], float)
    values, multipliers, lower, upper = columns
    require(values.ndim == 1 and points.shape == (len(values), 3), "points and values do not match")
    require(np.isfinite(points).all(), "a point is not finite")
    require(np.isfinite(values).all(), "a value is not a number")
    symbol = plain(str(stored["argument"]))
    return Term(
        name=str(stored["name"]),
        argument=_ARGUMENTS.get(symbol, Argument(symbol, symbol)),
        dim=int(stored["dim"]),
        points=points,
        values=values,
        multipliers=multipliers,
        lower=lower,
        upper=upper,
        graph=_graph(stored["graph"], len(values)) if stored["graph"] else None,
    )


def _graph(stored: dict[str, Any], node_count: int) -> Graph:
    curves = np.array([stored[key] for key in ("argument", "subgradient", "potential")], float)
    argument, subgradient, potential = curves
    node = int(stored["node"])
    complete = len(argument) > 1 and np.isfinite(argument).all() and 0 <= node < node_count
    require(complete, "a graph is incomplete")
    pairs = np.array(stored["pairs"], float).reshape(2, -1)
    return Graph(argument, subgradient, potential, pairs, node, [str(name) for name in stored["varies"]])
