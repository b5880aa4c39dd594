"""Putting the unordered nodes of a side in 2D, or of a region in 1D, in a row."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from hvi_dolfinx.figures.grids import Grid, first_equal_rows

ARC_LENGTH = "arc length"
_NEIGHBOURS = 24  # among which a node's links are looked for, if the mesh gives none


@dataclass(frozen=True)
class Curve:
    """Nodes in a row, in one or more pieces.

    Attributes:
        points: The distinct nodes.
        distinct: For each of the nodes as they were given, its index in `points`.
        pieces: For each piece, its indices in `points` in order. A closed piece ends as it starts.
        places: For each piece, the abscissae of those.
        label: What the abscissae are: a coordinate if that alone orders the nodes, or else ARC_LENGTH.
    """

    points: np.ndarray
    distinct: np.ndarray
    pieces: list[np.ndarray]
    places: list[np.ndarray]
    label: str

    @property
    def abscissa(self) -> np.ndarray:
        """The places of all pieces, with a NaN after each, which breaks a plotted line."""
        return np.concatenate([np.append(places, np.nan) for places in self.places])

    def along(self, values: np.ndarray) -> np.ndarray:
        """The `values` at the given nodes, in the order of `abscissa`.

        A node that was given several times, once for each of its facets, gets their mean.
        """
        means = np.bincount(self.distinct, values) / np.bincount(self.distinct)
        return np.concatenate([np.append(means[piece], np.nan) for piece in self.pieces])


def curve_through(nodes: np.ndarray, grid: Grid) -> Curve:
    """Order a term's nodes along the mesh's edges, or failing that from neighbour to neighbour.

    Args:
        nodes: Their three coordinates. A node may come several times.
        grid: The mesh.
    """
    points, distinct = np.unique(nodes[first_equal_rows(nodes)], axis=0, return_inverse=True)
    links = _links_along_edges(points, grid)
    if links is None:
        links = _links_to_neighbours(points)
    pieces = _chains(len(points), links)

    spans = np.ptp(points, axis=0)
    parallel_to_an_axis = np.sort(spans)[1] <= 1e-9 * spans.max()
    if parallel_to_an_axis:
        axis = int(spans.argmax())
        places = [points[piece, axis] for piece in pieces]
        return Curve(points, distinct.ravel(), pieces, places, "xyz"[axis])
    return Curve(points, distinct.ravel(), pieces, _arc_lengths(points, pieces), ARC_LENGTH)


def _arc_lengths(points: np.ndarray, pieces: list[np.ndarray]) -> list[np.ndarray]:
    """Counted on from piece to piece, with a small gap between them."""
    steps = [np.linalg.norm(np.diff(points[piece], axis=0), axis=1) for piece in pieces]
    lengths = [np.append(0, step.cumsum()) for step in steps]
    gap = 0.04 * sum(length[-1] for length in lengths)
    starts = np.cumsum([0] + [length[-1] + gap for length in lengths[:-1]])
    return [start + length for start, length in zip(starts, lengths, strict=True)]


def _links_along_edges(points: np.ndarray, grid: Grid) -> np.ndarray | None:
    """The mesh's edges between the points, exterior and short ones first. None unless they reach all."""
    nodes = grid.nodes_at(points)
    if nodes is None:
        return None
    edges, exterior = grid.edges
    point_of_node = np.full(len(grid.points), -1)
    point_of_node[nodes] = np.arange(len(points))
    on_boundary = np.zeros(len(grid.points), bool)
    on_boundary[edges[exterior]] = True

    # An inner edge between two boundary nodes cuts a corner, or crosses a thin body.
    shortcut = ~exterior & on_boundary[edges].all(axis=1)
    usable = (point_of_node[edges] >= 0).all(axis=1) & ~shortcut
    links = point_of_node[edges[usable]]
    if len(np.unique(links)) < len(points):
        return None
    return links[np.lexsort([_lengths(points, links), ~exterior[usable]])]


def _links_to_neighbours(points: np.ndarray) -> np.ndarray:
    """For nodes that were thinned, or are not the mesh's: links to near neighbours, shortest first."""
    count = min(len(points) - 1, _NEIGHBOURS)
    if not count:
        return np.zeros((0, 2), int)
    ranks = list(range(2, count + 2))  # the nearest is the point itself
    distances, neighbours = map(np.asarray, KDTree(points).query(points, ranks))
    spacing = distances[:, min(1, count - 1)]
    close = distances <= 4 * np.maximum(spacing[:, None], spacing[neighbours])
    links = np.column_stack([np.nonzero(close)[0], neighbours[close]])
    links = np.unique(np.sort(links, axis=1), axis=0)
    return links[np.argsort(_lengths(points, links), kind="stable")]


def _lengths(points: np.ndarray, links: np.ndarray) -> np.ndarray:
    return np.linalg.norm(points[links[:, 0]] - points[links[:, 1]], axis=1)


def _chains(count: int, links: np.ndarray) -> list[np.ndarray]:
    """Greedily take each link that joins the ends of two chains, starting from `count` single points.

    A chain of more than three points whose own ends are linked is closed.
    """
    neighbours: list[list[int]] = [[] for _ in range(count)]
    other_end = list(range(count))  # of the chain, for a point that ends one
    closing_links = {}
    for a, b in links.tolist():
        if len(neighbours[a]) == 2 or len(neighbours[b]) == 2:
            continue
        if other_end[a] == b:
            closing_links[min(a, b)] = max(a, b)
            continue
        neighbours[a].append(b)
        neighbours[b].append(a)
        first = other_end[a]
        last = other_end[b]
        other_end[first] = last
        other_end[last] = first

    chains = []
    for start in range(count):
        if len(neighbours[start]) == 2 or other_end[start] < start:
            continue
        chain = [start, *neighbours[start]]
        while chain[-1] != other_end[start]:
            (following,) = set(neighbours[chain[-1]]) - {chain[-2]}
            chain.append(following)
        if len(chain) > 3 and closing_links.get(start) == chain[-1]:
            chain.append(start)
        chains.append(np.array(chain))
    return chains
