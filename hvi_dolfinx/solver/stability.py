"""Leaving a saddle or a maximum: the direction of least curvature, and a search along it."""

from dataclasses import dataclass, replace

import numpy as np

from hvi_dolfinx.parallel import anywhere, largest, total
from hvi_dolfinx.solver.accuracy import resolution
from hvi_dolfinx.solver.algebra import differ, dot, size_of
from hvi_dolfinx.solver.linear import LinearSolver
from hvi_dolfinx.solver.operators import Operator
from hvi_dolfinx.solver.pieces import Pieces
from hvi_dolfinx.solver.search import LineSearch
from hvi_dolfinx.solver.system import ReducedSystem

_LANCZOS_STEPS = 60
_CONES = 6  # times that the nodes in the way of a direction are held, and another is sought


@dataclass(frozen=True)
class Descent:
    """A way down from a stationary point. `x` is a lower state, or None if the energy falls without limit."""

    x: np.ndarray | None


def descent(
    operator: Operator, pieces: Pieces, system: ReducedSystem, linear: LinearSolver, pattern: np.ndarray
) -> Descent | None:
    """A way down along a direction of negative curvature, or None if there is none. Collective.

    Every choice follows from `pattern`, so the way is the same on any number of ranks. A node that touches a
    bound can move one way only. If such nodes bar both senses of a direction, they are held.
    """
    for _ in range(_CONES):
        direction = least_curvature(system, pieces, linear, pattern)
        if direction is None:
            return None
        low, high = pieces.reach
        barred = [
            ((pieces.x <= low) & (each < 0)) | ((pieces.x >= high) & (each > 0))
            for each in (direction, -direction)
        ]
        if found := descent_along(operator, pieces, [direction]):
            return found
        costs = total(system.comm, [direction[each] @ direction[each] for each in barred])
        if not costs.all():
            return None
        free = system.free & ~barred[int(costs.argmin())]
        motions = [left for each in system.motions if (left := each.unheld(~free)).count]
        system = replace(system, free=free, motions=motions)
    return None


def least_curvature(
    system: ReducedSystem, pieces: Pieces, linear: LinearSolver, pattern: np.ndarray
) -> np.ndarray | None:
    """A direction v with vᵀ H v < 0 for the symmetric system H, or None. Collective.

    H is split as K - N, where K is positive definite and N holds the falling slopes and a shift. A direction
    of negative curvature is an eigenvector of K⁻¹ N with an eigenvalue above 1, which Lanczos's method finds.
    """
    comm = system.comm
    convex = pieces.curvature(convex=True)
    convex = convex.plus(np.maximum(system.curvature.diagonal - convex.diagonal, 0))
    seed = (1 + pattern / 2) * system.free
    # Rounding in an ill-conditioned matrix hides a negative curvature that is below the first shift.
    for shift in [*[0.0] * (system.product is None), *10.0 ** np.arange(-13, 4)]:
        definite = replace(system, curvature=convex.plus(shift * system.stiffness), motions=[])
        if (shift or not system.motions) and _is_definite(definite, linear, seed):
            break
    else:
        return None

    def falling(v: np.ndarray) -> np.ndarray:
        return (definite.curvature.times(v) - system.curvature.times(v)) * system.free

    basis: list[np.ndarray] = []
    images: list[np.ndarray] = []
    vector = seed
    for _ in range(_LANCZOS_STEPS):
        before = dot(comm, vector, falling(vector))
        for _ in range(2 * bool(basis)):
            vector = vector - total(comm, np.array(basis) @ falling(vector)) @ np.array(basis)
        if not (square := dot(comm, vector, falling(vector))) > 1e-18 * before:
            break
        basis.append(vector / square**0.5)
        image = definite.solve(linear, falling(basis[-1]), 1e-11)
        if image is None:
            return None
        images.append(vector := image)
        projected = total(comm, np.array(basis) @ np.array([falling(each) for each in images]).T)
        values, vectors = np.linalg.eigh((projected + projected.T) / 2)
        direction = vectors[:, -1] @ np.array(images)
        miss = direction - values[-1] * (vectors[:, -1] @ np.array(basis))
        if values[-1] > 1 and dot(comm, miss, falling(miss)) <= 1e-8 * (values[-1] - 1) ** 2:
            break
    if not images or values[-1] <= 1:
        return None
    return direction * np.copysign(1 / size_of(comm, direction), dot(comm, direction, falling(seed)))


def _is_definite(system: ReducedSystem, linear: LinearSolver, seed: np.ndarray) -> bool:
    return system.solve(linear, seed * system.stiffness, 1e-11, definite=True) is not None


def descent_along(operator: Operator, pieces: Pieces, directions: list[np.ndarray]) -> Descent | None:
    """The first way down along either sense of these directions, whose largest entries are 1. Collective."""
    for direction in directions:
        for sense in (1, -1):
            if found := _along(operator, pieces, sense * direction):
                return found
    return None


def _along(operator: Operator, pieces: Pieces, direction: np.ndarray) -> Descent | None:
    """Walk in ever longer strides, up to the ends of the pieces, for as long as the energy falls.

    Over the shortest strides the energy's change is rounding, which grows no faster than the stride. So only
    a change that twice in a row grows faster tells whether the way leads up or down.
    """
    comm = operator.fields.comm
    low, high = pieces.reach
    search = LineSearch(operator, pieces)
    length = largest(comm, resolution(operator, pieces.x))
    trusted = 0.0  # the stride from which a rise ends the walk
    if operator.origin is None and not anywhere(comm, pieces.x.any()):
        # A state of zeros has no scale. The walk starts below any, where a law's formula may still round to
        # 0.
        length *= 1e-20
        breaks = [np.abs(each.breaks).max(initial=0) for each in pieces.constraints.every_law]
        trusted = 1e-7 * largest(comm, [1, *breaks])
    last = pieces.x
    previous = 0.0
    streak = 0
    for _ in range(130):
        x = pieces.constraints.projected(pieces.x + length * direction, low, high)
        trial = search.to(x, pieces.x - x)
        # The residual is within the tolerance, and says nothing of the curvature.
        rise = trial.rise - dot(comm, pieces.held_excess, x - pieces.x)
        if streak >= 2 and previous > 0:
            if length > trusted:
                return None
            streak = 0
        if streak >= 2 and rise >= previous:
            return Descent(None if rise == np.inf and length > 1e20 else last)
        if rise == np.inf or not differ(comm, x, last):
            return Descent(last) if previous < -10 * trial.noise else None
        if streak < 2:
            streak = (
                streak + 1 if abs(rise) > trial.noise and rise * np.sign(previous) > 5 * abs(previous) else 0
            )
        last = x
        previous = rise
        length *= 3
    return Descent(None) if streak >= 2 and previous < 0 else None
