"""Turning each contact node into a frame in which its conditions are bounds on single unknowns.

The unknowns of a node are y = B u. The rows of B are its prescribed axes, then the normals of the sides
that meet there, then tangents. B need not be orthogonal, so an inclined side may end on a prescribed one.
"""

from dataclasses import dataclass

import numpy as np

# Facets at a node whose normals differ by more than this make a corner. Separate entries make one sooner.
_SMOOTH, _SMOOTH_ACROSS = np.cos(np.radians(44)), np.cos(np.radians(20))
_TINY = 1e-7

PRESCRIBED, NORMAL, TANGENT = range(3)


def group_sides(nodes: np.ndarray, entries: np.ndarray, normals: np.ndarray) -> np.ndarray:
    """Number the smooth sides at each node from 0. A row is one facet at one node, sorted by node."""
    side = np.full(len(nodes), -1)
    for number in range(len(nodes)):
        waiting = np.flatnonzero(side < 0)
        if not len(waiting):
            break
        _, first, inverse = np.unique(nodes[waiting], return_index=True, return_inverse=True)
        seed = waiting[first][inverse]
        limit = np.where(entries[waiting] == entries[seed], _SMOOTH, _SMOOTH_ACROSS)
        side[waiting[(normals[waiting] * normals[seed]).sum(axis=1) > limit]] = number
    return side


@dataclass
class Frames:
    """B, its inverse and the kind of each row, for each contact node."""

    rows: np.ndarray
    inverse: np.ndarray
    kinds: np.ndarray
    slots: np.ndarray  # the row that each prescribed axis became


def build_frames(
    prescribed: np.ndarray, side_nodes: np.ndarray, side_numbers: np.ndarray, normals: np.ndarray
) -> Frames:
    """`prescribed` has a row of flags per node. The other arrays have a row per side."""
    count, dim = prescribed.shape
    rows, orthonormal = np.zeros((count, dim, dim)), np.zeros((count, dim, dim))
    kinds, filled = np.zeros((count, dim), int), np.zeros(count, int)

    def remainder(nodes: np.ndarray, vectors: np.ndarray) -> np.ndarray:
        return vectors - np.einsum(
            "nrd,nr->nd", orthonormal[nodes], np.einsum("nrd,nd->nr", orthonormal[nodes], vectors)
        )

    def add(nodes: np.ndarray, vectors: np.ndarray, kind: int) -> None:
        rest = remainder(nodes, vectors)
        size = np.linalg.norm(rest, axis=1)
        new = (size > _TINY) & (filled[nodes] < dim)
        nodes, unit = nodes[new], rest[new] / size[new, None]
        rows[nodes, filled[nodes]] = unit if kind == TANGENT else vectors[new]
        orthonormal[nodes, filled[nodes]], kinds[nodes, filled[nodes]] = unit, kind
        filled[nodes] += 1

    axes = np.eye(dim)
    for axis in range(dim):
        nodes = np.flatnonzero(prescribed[:, axis])
        add(nodes, np.tile(axes[axis], (len(nodes), 1)), PRESCRIBED)
    for number in range(side_numbers.max(initial=-1) + 1):
        add(side_nodes[side_numbers == number], normals[side_numbers == number], NORMAL)
    for _ in range(dim):
        nodes = np.flatnonzero(filled < dim)
        add(nodes, axes[(orthonormal[nodes] ** 2).sum(axis=1).argmin(axis=1)], TANGENT)
    return Frames(rows, np.linalg.inv(rows), kinds, np.cumsum(prescribed, axis=1) - 1)


@dataclass
class SideAxes:
    """How each side's un and slip depend on its node's unknowns y.

    un = normal · y. The slip vector is slip @ y, and its `moving` columns are orthogonal.
    """

    normal: np.ndarray
    normal_slot: np.ndarray  # the one free unknown in un; -1 if there is none, -2 if there are several
    slip: np.ndarray
    moving: np.ndarray
    reduced: np.ndarray  # where friction sees only the slip along an edge


def side_axes(frames: Frames, side_nodes: np.ndarray, normals: np.ndarray, rubs: np.ndarray) -> SideAxes:
    inverse, kinds, dim = frames.inverse[side_nodes], frames.kinds[side_nodes], normals.shape[1]
    normal = np.einsum("sd,sdr->sr", normals, inverse)
    normal = np.where(np.abs(normal) < _TINY, 0, np.where(np.abs(normal - 1) < 1e-12, 1, normal))
    free = (normal != 0) & (kinds != PRESCRIBED)
    slot = np.select([free.sum(axis=1) == 1, free.any(axis=1)], [free.argmax(axis=1), -2], -1)
    slip = inverse - normals[:, :, None] * normal[:, None, :]
    slip *= (np.linalg.norm(slip, axis=1) > _TINY)[:, None, :]
    moving = slip.any(axis=1) & (kinds != PRESCRIBED)
    gram = np.einsum("sdr,sdq->srq", slip, slip) * moving[:, :, None] * moving[:, None, :]
    reduced = (np.abs(gram * (1 - np.eye(dim))) > _TINY).any(axis=(1, 2))
    if dim == 3:  # the slip planes of two rubbing sides overlap in their edge
        reduced |= np.bincount(side_nodes[rubs], minlength=len(frames.kinds))[side_nodes] > 1
    reduced &= rubs
    slip[reduced] *= (kinds[reduced] == TANGENT)[:, None, :]
    moving[reduced] &= kinds[reduced] == TANGENT
    return SideAxes(normal, slot, slip, moving, reduced)
