"""Pieces for laws in the length of a slip vector, which couple two unknowns."""

from __future__ import annotations

import numpy as np

from hvi_dolfinx.solver.constraints import Constraints
from hvi_dolfinx.solver.pieces import Curvature, Hold, Pieces

# One direction this many times stiffer than the other is held, and still leaves digits for a linear solve.
_RIGID = 1e8


class SlipPieces(Pieces):
    """Adds the discs. The length of a slip is a scalar unknown with pieces of its own, bounded by zero.

    A node that sticks has both components held by SNES's bounds. One that slips carries the smooth force
    j'(r) z / r, and one that starts to slip does so along the force that drives it.
    """

    def __init__(
        self,
        constraints: Constraints,
        x: np.ndarray,
        force: np.ndarray,
        stiffness: np.ndarray,
        previous: Pieces | None = None,
        hold: Hold = Hold.NOTHING,
    ) -> None:
        assert constraints.discs is not None
        self.discs = discs = constraints.discs
        pairs, stretch = discs.pairs, discs.stretch
        before = previous if isinstance(previous, SlipPieces) else None
        z, radius = discs.slip(x)
        for end in discs.radial.interval(radius, np.zeros(len(radius), bool)):
            radius = np.where(np.abs(radius - end) <= 1e-13 * radius, end, radius)  # never met exactly
        still = radius == 0
        self.direction = z / np.where(still, 1, radius)[:, None]
        pair_stiffness = (stiffness[pairs] / stretch**2).mean(axis=1)

        def along(pull: np.ndarray) -> Pieces:
            return Pieces(discs.radial, radius, pull, pair_stiffness, before and before.radial, hold)

        # The force along the slip, read off the components that no bound holds.
        others = (force + constraints.force(x, x >= constraints.upper))[pairs] / stretch
        loose = self.direction * ((x > constraints.lower) & (x < constraints.upper))[pairs]
        loose = np.where((loose**2).sum(axis=1, keepdims=True) > 1e-12, loose, self.direction)
        pull = (others * loose).sum(axis=1) / np.maximum((loose**2).sum(axis=1), 1e-12)
        moving = along(pull)
        self.ringed = moving.resting() & ~still  # held on a break, but free to turn
        self.size = np.where(self.ringed, -pull, moving.law_force)
        total = force.copy()
        total[pairs] += np.where(still, 0, self.size)[:, None] * self.direction * stretch
        super().__init__(constraints, x, total, stiffness, previous, hold)
        self.force = force

        drive = self.held_excess[pairs] / stretch
        strength = np.hypot(drive[:, 0], drive[:, 1])
        self.direction[still] = -drive[still] / np.where(strength > 0, strength, 1)[still, None]
        self.radial = along(np.where(still, -strength, pull))
        self.size[still] = self.radial.law_force[still]
        self.stuck = still & (self.radial.residual >= 0)
        idle = still & (strength == 0) & (self.size <= 0)  # no friction, so nothing to overcome
        self.stuck &= ~idle
        self.direction[idle] = [1, 0]
        if before and hold is Hold.EVERYTHING:
            self.stuck |= before.stuck
        push = self.direction * stretch
        self.residual[pairs[still]] += (self.size[:, None] * push)[still]
        self.excess[pairs[still]] = self.held_excess[pairs[still]] = (self.radial.excess[:, None] * push)[
            still
        ]
        self.excess[pairs[self.ringed]] += (self.radial.excess[:, None] * push)[self.ringed]
        self.held_excess[pairs[self.stuck]] = 0
        self.slack[pairs[self.stuck]] = (self.radial.slack[:, None] * stretch)[self.stuck].clip(
            self.slack[pairs[self.stuck]]
        )
        self.barrier[pairs[self.radial.barrier]] = True
        self.low[pairs[self.stuck]] = self.high[pairs[self.stuck]] = x[pairs[self.stuck]]

    @property
    def smooth_residual(self) -> np.ndarray:
        """Friction balances a node that sticks, also one that came to rest within the pass."""
        result = self.residual.copy()
        result[self.discs.pairs[self.stuck]] = 0
        return result

    def falls(self) -> bool:
        return super().falls() or self.radial.falls() or bool((self.size < 0).any())

    def curvature(self, convex: bool) -> Curvature:
        return self._with_discs(super().curvature(convex), convex)

    def least_curvature(self, distance: np.ndarray | float) -> Curvature:
        return self._with_discs(super().least_curvature(distance), convex=False)

    def _with_discs(self, result: Curvature, convex: bool) -> Curvature:
        radial = self.radial
        # Turning costs j'(r) / r. From rest, r is the slip that the excess force would cause.
        reach = np.where(radial.x > 0, radial.x, np.abs(radial.residual) / radial.stiffness)
        crosswise = (np.maximum(self.size, 0) if convex else self.size) / np.maximum(reach, 1e-200)
        lengthwise = radial.curvature(convex).diagonal
        crosswise = np.where((radial.x > 0) | (crosswise > np.maximum(lengthwise, 0)), crosswise, lengthwise)
        crosswise = np.maximum(crosswise, -_RIGID * radial.stiffness)
        crosswise = np.minimum(crosswise, _RIGID * np.maximum(radial.stiffness, lengthwise))
        rigid = _RIGID * np.maximum(radial.stiffness, crosswise)
        lengthwise = np.where(self.ringed, rigid, np.minimum(lengthwise, rigid))
        e, stretch = self.direction, self.discs.stretch
        result.diagonal[self.discs.pairs] += (
            crosswise[:, None] + (lengthwise - crosswise)[:, None] * e**2
        ) * stretch**2
        coupling = (lengthwise - crosswise) * (e * stretch).prod(axis=1)
        return Curvature(result.diagonal, self.discs.pairs, coupling)

    def force_at(self, x: np.ndarray) -> np.ndarray:
        z, radius = self.discs.slip(x)
        direction = np.where(radius[:, None] > 0, z / np.maximum(radius, 1e-300)[:, None], self.direction)
        result = super().force_at(x)
        result[self.discs.pairs] += self.radial.force_at(radius)[:, None] * direction * self.discs.stretch
        return result

    def advance(self, step: np.ndarray, convex: bool) -> tuple[np.ndarray, bool]:
        step, clipped = super().advance(step, convex)
        discs, radial = self.discs, self.radial
        trial = np.clip(self.x - step, self.low, self.high)
        z = discs.slip(trial)[0]
        length, ahead = np.hypot(z[:, 0], z[:, 1]), (z * self.direction).sum(axis=1)
        wanted = np.where(self.ringed, radial.x, np.where(ahead > 0, length, ahead))
        shortening, cut = radial.advance(radial.x - wanted, convex)
        radius = np.clip(radial.x - shortening, radial.low, radial.high)
        changed = (self.ringed | (np.abs(radius - wanted) > 1e-14 * radial.x) | (ahead <= 0)) & ~self.stuck
        # Only the components that are not on a bound can make up the new length.
        loose = ((trial > self.constraints.lower) & (trial < self.constraints.upper))[discs.pairs]
        heading = np.where((ahead > 0)[:, None], z, self.direction) * loose
        heading /= np.maximum(np.hypot(heading[:, 0], heading[:, 1]), 1e-300)[:, None]
        rest = np.sqrt(np.maximum(radius**2 - ((z * ~loose) ** 2).sum(axis=1), 0))
        target, moved = discs.centre + rest[:, None] * heading / discs.stretch, loose & changed[:, None]
        step = step.copy()
        step[discs.pairs[moved]] = (self.x[discs.pairs] - target)[moved]
        return step, clipped or cut


def pieces_at(
    constraints: Constraints,
    x: np.ndarray,
    force: np.ndarray,
    stiffness: np.ndarray,
    previous: Pieces | None = None,
    hold: Hold = Hold.NOTHING,
) -> Pieces:
    kind = SlipPieces if constraints.discs else Pieces
    return kind(constraints, x, force, stiffness, previous, hold)
