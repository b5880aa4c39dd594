"""A vector field in a plane, as colours for its size and arrows for its direction."""

from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from hvi_dolfinx.figures.scenes import Scene

_CANDIDATES = 16  # the nearest triangles in which a point is looked for
_NEGLIGIBLE = 1e-6  # of the largest size. The direction of a smaller vector may be rounding


def with_arrows(scene: Scene, largest: float, count: int, along: int = 2) -> Scene:
    """Colour a scene of vectors by their size, and add arrows on a square lattice.

    An arrow's length grows as the square root of the vector's part in the plane. So a slow eddy still shows
    beside a fast jet.

    Args:
        scene: Triangles in a coordinate plane, with three components as each value.
        largest: The size whose arrow is nearly as long as the lattice's spacing.
        count: The number of arrows along the longer side.
        along: The coordinate that is normal to the plane.
    """
    plane = [axis for axis in range(3) if axis != along]
    lattice, spacing = _lattice(scene.points[:, plane], count)
    triangles, weights = _located(lattice, scene.points[:, plane][scene.triangles])
    corners = scene.triangles[triangles]
    places = np.einsum("pc,pci->pi", weights, scene.points[corners])
    if scene.per_cell:
        vectors = scene.values[triangles].astype(float)
    else:
        vectors = np.einsum("pc,pci->pi", weights, scene.values[corners])
    vectors[:, along] = 0

    sizes = np.linalg.norm(vectors, axis=1, keepdims=True)
    shown = sizes[:, 0] > _NEGLIGIBLE * largest
    directions = vectors[shown] / sizes[shown]
    lengths = 0.95 * spacing * np.sqrt(sizes[shown] / largest).clip(min=0.25)
    half = lengths * directions / 2
    arrows = np.stack([places[shown] - half, places[shown] + half], axis=1)
    return replace(scene, values=np.linalg.norm(scene.values, axis=1), arrows=arrows)


def _lattice(points: np.ndarray, count: int) -> tuple[np.ndarray, float]:
    """The midpoints of about square boxes that tile the points' bounding box, and the boxes' width."""
    low = points.min(axis=0)
    spans = np.ptp(points, axis=0)
    spacing = spans.max() / count
    lines = []
    for start, span in zip(low, spans, strict=True):
        boxes = max(round(span / spacing), 3) if spacing else 1
        lines.append(start + span * (np.arange(boxes) + 0.5) / boxes)
    return np.stack(np.meshgrid(*lines), axis=-1).reshape(-1, 2), spacing


def _located(points: np.ndarray, corners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each point that lies in a triangle: that triangle, and the point's barycentric coordinates.

    `corners` is indexed by (triangle, corner, axis). matplotlib's own search refuses the slits and the flat
    triangles that a cut through a mesh has.
    """
    ranks = list(range(1, min(_CANDIDATES, len(corners)) + 1))
    near = np.asarray(KDTree(corners.mean(axis=1)).query(points, ranks)[1])
    rays = corners[near] - points[:, None, None]
    following = np.roll(rays, -1, axis=2)
    preceding = np.roll(rays, 1, axis=2)
    opposite_areas = following[..., 0] * preceding[..., 1] - following[..., 1] * preceding[..., 0]
    with np.errstate(divide="ignore", invalid="ignore"):
        weights = opposite_areas / opposite_areas.sum(axis=2, keepdims=True)
    inside = (np.isfinite(weights) & (weights >= -1e-9)).all(axis=2)
    found = np.flatnonzero(inside.any(axis=1))
    first = inside[found].argmax(axis=1)
    return near[found, first], weights[found, first]
