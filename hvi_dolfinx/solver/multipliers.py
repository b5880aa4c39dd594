"""Sharing a node's force among the laws that act on it."""

import numpy as np

from hvi_dolfinx.solver.constraints import Constraints
from hvi_dolfinx.solver.slip import SlipPieces


def selections(
    constraints: Constraints, x: np.ndarray, force: np.ndarray
) -> tuple[list[np.ndarray], np.ndarray]:
    """The member of ∂j that each entry of each law selects, and the force left for the bounds.

    Laws that jump at the same value all take the same fraction of their jumps. Under a prescribed value,
    where the reaction takes any force, a law selects its member nearest to zero.
    """
    sides = [
        [each.value(x[each.nodes], np.full(len(each.nodes), left)) for left in (True, False)]
        for each in constraints.laws
    ]
    low, span = np.zeros(len(x)), np.zeros(len(x))
    for each, (left, right) in zip(constraints.laws, sides, strict=True):
        low += np.bincount(each.nodes, each.weights * left, len(x))
        span += np.bincount(each.nodes, each.weights * (right - left), len(x))
    wanted = np.where(constraints.fixed, 0, -force)
    fraction = np.clip(np.divide(wanted - low, span, out=np.zeros(len(x)), where=span != 0), 0, 1)
    chosen = [
        left + fraction[each.nodes] * (right - left)
        for each, (left, right) in zip(constraints.laws, sides, strict=True)
    ]
    on_bound = (x <= constraints.lower) | (x >= constraints.upper)
    return chosen, np.where(on_bound, -force - low - fraction * span, 0)


def disc_selections(
    constraints: Constraints, x: np.ndarray, force: np.ndarray
) -> tuple[list[np.ndarray], np.ndarray]:
    """The size that each entry of each disc's law selects, and each disc's force in the plane of its slip."""
    with np.errstate(all="ignore"):
        pieces = SlipPieces(constraints, x, force, np.ones(len(x)))
    size = np.where(pieces.stuck, -pieces.radial.force, pieces.size)
    return selections(pieces.discs.radial, pieces.radial.x, -size)[0], size[:, None] * pieces.direction
