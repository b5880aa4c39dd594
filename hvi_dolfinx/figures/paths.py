"""Putting the unordered nodes of a wall in a row."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from hvi_dolfinx.figures.grids import Grid, first_twins


@dataclass(frozen=True)
class Route:
    """`pieces` index the distinct `points`, and `places` are their abscissae.

    A closed piece ends as it starts. `label` is a coordinate if that alone orders the wall.
    """

    points: np.ndarray
    owners: np.ndarray  # for each given point, the distinct one
    pieces: list[np.ndarray]
    places: list[np.ndarray]
    label: str

    @property
    def abscissa(self) -> np.ndarray:
        return np.concatenate([np.r_[place, np.nan] for place in self.places])

    def along(self, values: np.ndarray) -> np.ndarray:
        """With NaN between pieces. A bonded node comes once for each facet, and gets their mean."""
        means = np.bincount(self.owners, values) / np.bincount(self.owners)
        return np.concatenate([np.r_[means[piece], np.nan] for piece in self.pieces])


def route(given: np.ndarray, grid: Grid) -> Route:
    points, owners = np.unique(given[first_twins(given)], axis=0, return_inverse=True)
    links = _mesh_links(points, grid)
    pieces = _chains(len(points), _near_links(points) if links is None else links)
    spans = np.ptp(points, axis=0)
    if np.sort(spans)[1] <= 1e-9 * spans.max():
        axis = int(spans.argmax())
        return Route(points, owners.ravel(), pieces, [points[piece, axis] for piece in pieces], "xyz"[axis])
    lengths = [np.r_[0, np.linalg.norm(np.diff(points[piece], axis=0), axis=1).cumsum()] for piece in pieces]
    gap = 0.04 * sum(each[-1] for each in lengths)
    starts = np.cumsum([0] + [each[-1] + gap for each in lengths])
    places = [start + each for start, each in zip(starts, lengths, strict=False)]
    return Route(points, owners.ravel(), pieces, places, "arc length")


def _mesh_links(points: np.ndarray, grid: Grid) -> np.ndarray | None:
    """The mesh's edges between the points, best first. None unless they reach every point."""
    nodes, matched = grid.nodes_at(points)
    if not matched:
        return None
    edges, outer = grid.edges
    index, on_boundary = np.full(len(grid.points), -1), np.zeros(len(grid.points), bool)
    index[nodes], on_boundary[edges[outer]] = np.arange(len(points)), True
    # An inner edge between two boundary nodes cuts a corner, or crosses a thin body.
    usable = (index[edges] >= 0).all(axis=1) & (outer | ~on_boundary[edges].all(axis=1))
    links = index[edges[usable]]
    if len(np.unique(links)) < len(points):
        return None
    return links[np.lexsort([_lengths(points, links), ~outer[usable]])]


def _near_links(points: np.ndarray) -> np.ndarray:
    """For nodes that were thinned, or are not the mesh's: links to near neighbours, shortest first."""
    count = min(len(points), 25)
    if count < 2:
        return np.zeros((0, 2), int)
    distances, near = (np.asarray(each)[:, 1:] for each in KDTree(points).query(points, count))
    spacing = distances[:, min(1, count - 2)]
    close = distances <= 4 * np.maximum(spacing[:, None], spacing[near])
    links = np.unique(np.sort(np.column_stack([np.nonzero(close)[0], near[close]]), axis=1), axis=0)
    return links[np.argsort(_lengths(points, links), kind="stable")]


def _lengths(points: np.ndarray, links: np.ndarray) -> np.ndarray:
    return np.linalg.norm(points[links[:, 0]] - points[links[:, 1]], axis=1)


def _chains(count: int, links: np.ndarray) -> list[np.ndarray]:
    """Take each link that joins the ends of two chains. A chain whose own ends are linked is closed."""
    neighbours: list[list[int]] = [[] for _ in range(count)]
    other_end, size = list(range(count)), [1] * count
    closing = {}
    for a, b in links.tolist():
        if len(neighbours[a]) == 2 or len(neighbours[b]) == 2:
            continue
        if other_end[a] == b:
            closing[min(a, b)] = max(a, b)
            continue
        neighbours[a].append(b)
        neighbours[b].append(a)
        first, last, joined = other_end[a], other_end[b], size[a] + size[b]
        other_end[first], other_end[last], size[first], size[last] = last, first, joined, joined
    chains = []
    for start in range(count):
        if len(neighbours[start]) < 2 and start <= other_end[start]:
            chain = [start, *neighbours[start]]
            while chain[-1] != other_end[start]:
                chain.append(sum(neighbours[chain[-1]]) - chain[-2])
            chains.append(np.array(chain + [start] * (len(chain) > 3 and closing.get(start) == chain[-1])))
    return chains
