"""Projections onto the graphs of the laws, which turn the inclusion into an equation. Local to a rank.

A value y and its multiplier μ lie on a graph, μ ∈ ∂J(y), if and only if y = prox(y + μ / ρ), where prox(q)
solves ρ (q - y) ∈ ∂J(y). That holds for any ρ > 0, and for friction it is Alart and Curnier's equation.
"""

from collections.abc import Mapping

import numpy as np

from hvi_dolfinx.solver.algebra import EPS, lengths
from hvi_dolfinx.solver.constraints import Constraints
from hvi_dolfinx.solver.coupled.slips import Slips
from hvi_dolfinx.solver.pieces import Pieces

_MAX_ITERATIONS = 60


class Projection:
    """prox(target), unknown by unknown, by Newton's method from piece to piece.

    Args:
        constraints: Their laws on single unknowns and their bounds are J.
        target: q.
        penalty: ρ, for each unknown.
        start: Where there are several solutions, the one that is reached from here is taken.

    Attributes:
        values, multipliers: The point (y, μ) of the graph.
        held: Where a bound or a jump holds y.
        slope: J''(y) elsewhere.
    """

    def __init__(
        self, constraints: Constraints, target: np.ndarray, penalty: np.ndarray, start: np.ndarray
    ) -> None:
        y = np.clip(target, constraints.lower, constraints.upper)
        for law in constraints.laws:
            y[law.nodes] = np.clip(start, constraints.lower, constraints.upper)[law.nodes]
        for _ in range(_MAX_ITERATIONS):
            pieces = Pieces(constraints, y, penalty * (y - target), penalty)
            rounding = 8 * EPS * (penalty * (np.abs(y) + np.abs(target)) + np.abs(pieces.law_force))
            unsettled = np.abs(pieces.excess) > rounding + pieces.rounding
            if not unsettled.any():
                break
            step = unsettled * pieces.residual / np.maximum(penalty + pieces.slope, penalty / 10)
            moved = np.clip(y - pieces.advance(step, convex=False)[0], pieces.low, pieces.high)
            if np.array_equal(moved, y):
                break
            y = moved
        self.pieces = pieces
        self.values = pieces.x
        self.multipliers = -pieces.force
        on_bound = (pieces.x <= constraints.lower) | (pieces.x >= constraints.upper)
        self.held = (on_bound | pieces.on_jump) & (pieces.slack >= 0)
        self.slope = np.where(self.held, 0, pieces.slope)


class SlipProjection:
    """prox(z + λ / ρ) of each slip. It keeps the direction, and projects the length.

    Args:
        slips: Their laws are J.
        followed: The values of the followed variables.
        vectors, forces: z and λ.
        penalty: ρ, for each slip.

    Attributes:
        direction: The unit vector e along z + λ / ρ, or zero.
        radial: The projection of the lengths, with the values r and the multipliers g.
        vectors, forces: The point (r e, g e) of the graph.
        sticking: Where r is held at zero.
    """

    def __init__(
        self,
        slips: Slips,
        followed: Mapping[str, np.ndarray],
        vectors: np.ndarray,
        forces: np.ndarray,
        penalty: np.ndarray,
    ) -> None:
        self.slips = slips
        self.followed = followed
        target = vectors + forces / penalty[:, None]
        length = lengths(target)
        self.direction = target / np.where(length > 0, length, 1)[:, None]
        self.radial = Projection(slips.radial(followed), length, penalty, lengths(vectors))
        self.vectors = self.radial.values[:, None] * self.direction
        self.forces = self.radial.multipliers[:, None] * self.direction
        self.sticking = self.radial.held & (self.radial.values == 0)

    def curvature(self, rigid: np.ndarray, convex: bool = False) -> np.ndarray:
        """∂λ/∂z = J'' e eᵀ + (g / r) (I - e eᵀ), with the stiffness `rigid` in place of any greater one."""
        radial = self.radial
        least = 0 if convex else -rigid
        along = np.where(radial.held, rigid, np.clip(radial.slope, least, rigid))
        at_rest = radial.values == 0
        across = np.clip(radial.multipliers / np.where(at_rest, 1, radial.values), least, rigid)
        across = np.where(at_rest, along, across)
        outer = self.direction[:, :, None] * self.direction[:, None, :]
        return across[:, None, None] * np.eye(outer.shape[1]) + (along - across)[:, None, None] * outer

    def sensitivity(self, name: str, increment: np.ndarray) -> np.ndarray:
        """∂λ/∂v for the followed variable v of this name, by a difference over this increment."""
        pieces = self.radial.pieces
        changed = self.slips.radial({**self.followed, name: self.followed[name] + increment})
        quotient = (changed.force(pieces.x, pieces.leftward) - pieces.law_force) / increment
        return np.where(self.radial.held | ~np.isfinite(quotient), 0, quotient)[:, None] * self.direction
