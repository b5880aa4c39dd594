"""Turning each contact node into a frame in which its conditions are bounds on single unknowns.

The unknowns of a node are y = B u. The rows of B are its prescribed axes, then the normals of the sides
that meet there, then tangents. B need not be orthogonal, so an inclined side may end on a prescribed one.
"""

from dataclasses import dataclass

import numpy as np

# Facets at a node whose normals differ by more than this make a corner. Separate entries make one sooner.
_SMOOTH = np.cos(np.radians(44))
_SMOOTH_ACROSS = np.cos(np.radians(20))
TINY = 1e-7  # a cosine or a length of a unit vector's part that counts as zero

PRESCRIBED, NORMAL, TANGENT = range(3)  # the kinds of a row of B
NO_SLOT = -1
SEVERAL_SLOTS = -2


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
    """The frame of each contact node.

    Attributes:
        rows, inverse: B and its inverse.
        kinds: That of each row.
        slots: The row that each prescribed axis became.
    """

    rows: np.ndarray
    inverse: np.ndarray
    kinds: np.ndarray
    slots: np.ndarray


def build_frames(
    prescribed: np.ndarray,
    side_nodes: np.ndarray,
    side_numbers: np.ndarray,
    normals: np.ndarray,
    grains: np.ndarray,
    hints: np.ndarray | None = None,
) -> Frames:
    """Fill each frame by Gram-Schmidt, skipping the vectors that depend on the earlier ones.

    Args:
        prescribed: For each node, which of its Cartesian components are.
        side_nodes, side_numbers: For each side, its node and its number among the sides there.
        normals: That of each side.
        grains: For each side, the direction that its first tangent should have, or zero for any.
        hints: For each node, rows that its other tangents should stay near, or zeros.
    """
    count, dim = prescribed.shape
    rows = np.zeros((count, dim, dim))
    orthonormal = np.zeros((count, dim, dim))  # spans what the rows do
    kinds = np.zeros((count, dim), int)
    filled = np.zeros(count, int)

    def add(nodes: np.ndarray, vectors: np.ndarray, kind: int, least: float = TINY) -> None:
        along = np.einsum("nrd,nd->nr", orthonormal[nodes], vectors)
        rest = vectors - np.einsum("nrd,nr->nd", orthonormal[nodes], along)
        size = np.linalg.norm(rest, axis=1)
        new = (size > least) & (filled[nodes] < dim)
        nodes = nodes[new]
        unit = rest[new] / size[new, None]
        rows[nodes, filled[nodes]] = unit if kind == TANGENT else vectors[new]
        orthonormal[nodes, filled[nodes]] = unit
        kinds[nodes, filled[nodes]] = kind
        filled[nodes] += 1

    axes = np.eye(dim)
    for axis in range(dim):
        nodes = np.flatnonzero(prescribed[:, axis])
        add(nodes, np.tile(axes[axis], (len(nodes), 1)), PRESCRIBED)
    for vectors, kind in ((normals, NORMAL), (grains, TANGENT)):
        for number in range(side_numbers.max(initial=-1) + 1):
            add(side_nodes[side_numbers == number], vectors[side_numbers == number], kind)
    for vectors in () if hints is None else hints.transpose(1, 0, 2):
        add(np.arange(count), vectors, TANGENT, least=0.5)
    for _ in range(dim):
        nodes = np.flatnonzero(filled < dim)
        least_spanned = (orthonormal[nodes] ** 2).sum(axis=1).argmin(axis=1)
        add(nodes, axes[least_spanned], TANGENT)
    return Frames(rows, np.linalg.inv(rows), kinds, np.cumsum(prescribed, axis=1) - 1)


@dataclass
class SideAxes:
    """How each side's normal component and slip depend on its node's unknowns y.

    Attributes:
        normal: un = normal · y.
        normal_slot: The one free unknown in un; or NO_SLOT, or SEVERAL_SLOTS.
        slip: ut = |slip @ y|. It includes the stretch of anisotropic friction.
    """

    normal: np.ndarray
    normal_slot: np.ndarray
    slip: np.ndarray


def side_axes(frames: Frames, side_nodes: np.ndarray, normals: np.ndarray, stretch: np.ndarray) -> SideAxes:
    """The axes of sides with these nodes, normals, and matrices that stretch the slip."""
    inverse = frames.inverse[side_nodes]
    kinds = frames.kinds[side_nodes]
    normal = np.einsum("sd,sdr->sr", normals, inverse)
    normal[np.abs(normal) < TINY] = 0
    normal[np.abs(normal - 1) < 1e-12] = 1
    free = (normal != 0) & (kinds != PRESCRIBED)
    slot = np.select([free.sum(axis=1) == 1, free.any(axis=1)], [free.argmax(axis=1), SEVERAL_SLOTS], NO_SLOT)

    slip = inverse - normals[:, :, None] * normal[:, None, :]
    slip *= (np.linalg.norm(slip, axis=1) > TINY)[:, None, :] & normals.any(axis=1)[:, None, None]
    return SideAxes(normal, slot, stretch @ slip)


@dataclass(frozen=True, eq=False)
class Pose:
    """Where the sides' foundations are, and the frames that suit them. Only obstacles make it change.

    Attributes:
        normals: For each side, the unit vector ν; zero for a dormant one, on which nothing acts.
        frames, axes: Those of the nodes and of the sides.
        offset: For each side, un = ν · u - offset.
        travel: For each side, the displacement of its obstacle. None at rest, before any is placed.
    """

    normals: np.ndarray
    frames: Frames
    axes: SideAxes
    offset: np.ndarray
    travel: np.ndarray | None = None
