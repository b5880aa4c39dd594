"""The iteration of the coupled method, which SNES runs."""

from dataclasses import dataclass, field
from functools import partial

import numpy as np

from hvi_dolfinx.parallel import total
from hvi_dolfinx.solver.algebra import EPS, differ, size_of
from hvi_dolfinx.solver.certificate import Certificate
from hvi_dolfinx.solver.constraints import Constraints
from hvi_dolfinx.solver.coupled.slips import Slips
from hvi_dolfinx.solver.coupled.state import CoupledState, Layout, Penalties
from hvi_dolfinx.solver.coupled.step import CoupledStep
from hvi_dolfinx.solver.coupled.wedges import Wedges
from hvi_dolfinx.solver.failures import raise_deferred
from hvi_dolfinx.solver.monitor import log_step
from hvi_dolfinx.solver.newton import Newton
from hvi_dolfinx.solver.operators import Operator
from hvi_dolfinx.solver.snes import SNESReason

_MAX_STEPS = 80
_PATIENCE = 5  # steps without a new least residual, after which the iteration is taken to cycle
_WEDGE_PATIENCE = 2  # such steps, after which wedged nodes are released and swinging ones halted
# Tried in turn. With small ones a node sticks before it slips the other way, which avoids most cycles.
_PENALTIES = (Penalties(1e-3, 3e-2), Penalties(1e-4, 3e-3), Penalties(3e-2, 0.3))
_FOR_FALLING_LAWS = (Penalties(1, 1),)  # a projection is unique only if ρ exceeds the fall
_DAMPING = (0.5, 1.0, 0.3, 0.7)  # the lengths of steps that are to break a cycle
_ZONE = 3  # swinging slips; fewer are more likely to be wedged
_WILD = 2  # a residual so far above the problem's own forces comes from a swing
_WILD_STEPS = 3  # after so many of them the body is taken to be far softer than its diagonal
_SOFTER = 1e-2  # the factor of the slips' penalties then
_OPPOSITE = 0.99  # the cosine from which a slip runs against its force, and does not merely turn
_ROUGH = 3e-2  # the linear tolerance while the active set still moves


@dataclass(frozen=True)
class CoupledTask:
    """0 ∈ F(x) + Σ w ∂j(x) + N(x) + Σ Bᵀ λ, and where to start.

    Attributes:
        constraints: The laws and bounds on single unknowns.
        slips: The terms Bᵀ λ.
        forces: The λ to start from.
        tolerance: The scaled residual to reach.
        expected: A guess at the slips, if there is a better one than the start's own.
        monotone: Whether the laws are, for given values of what they follow.
    """

    constraints: Constraints
    slips: Slips
    forces: np.ndarray
    tolerance: float
    expected: np.ndarray | None = None
    monotone: bool = True


@dataclass(frozen=True)
class CoupledOutcome:
    """The iterate with the least residual. It is not certified.

    Attributes:
        x: The unknowns, exactly on the bounds and the jumps that hold them.
        vectors, forces, followed: For each slip: z, exactly along λ or zero; λ; and the followed variables.
        residual: The scaled one.
        steps: The Newton steps taken.
        error: An estimate of max |x - x*|, from the last step and what it gained.
    """

    x: np.ndarray
    vectors: np.ndarray
    forces: np.ndarray
    followed: dict[str, np.ndarray] = field(default_factory=dict)
    residual: float = np.inf
    steps: int = 0
    error: float = 0.0


class CoupledNewton:
    """The projections' equations, as a `BoundedProblem` without bounds. Collective.

    Whole Newton steps are a primal-dual active set method. That has no energy to descend on, and may cycle.
    It then releases wedged nodes, goes on with other penalties and shorter steps, and in the end gives up.

    Args:
        newton: Lends its SNES, its linear solver and its search for loose bodies.
        operator: F.
        task: The rest of the problem.
        x: The start.
    """

    _step: CoupledStep
    _new_forces: np.ndarray  # after a whole step

    def __init__(self, newton: Newton, operator: Operator, task: CoupledTask, x: np.ndarray) -> None:
        self.newton = newton
        self.operator = operator
        self.task = task
        self.comm = operator.fields.comm
        self.certificate = Certificate(operator, x)
        self.layout = Layout(task.constraints, task.slips, operator.stiffness(x))
        self.steps = 0
        self._forces = task.forces
        self._held: np.ndarray | None = None
        self._error = 0.0
        self._move = 0.0
        self._penalties = list(_PENALTIES if task.monotone else _FOR_FALLING_LAWS)
        self._cycled = False
        force = operator.residual(x)
        self._state = CoupledState(self.layout, self._penalties[0], x, force, task.forces, task.expected)
        self._residual = self._measured(self._state)
        self._best = (self._state, self._residual, 0.0)
        self._idle_steps = 0
        self._wild_steps = 0
        self._wedges = Wedges(len(task.forces))

    def solve(self) -> CoupledOutcome:
        """Iterate until the tolerance is reached, or nothing is gained."""
        x = self._state.x
        if self._residual < np.inf:
            self.newton.snes.solve(self, x, np.full(len(x), -np.inf), np.full(len(x), np.inf))
        state, residual, error = self._best
        x = state.x.copy()
        held = self.layout.constrained[state.nodal.held]
        x[held] = state.values[held]
        projection = state.projection
        # The length of a free slip is more accurate before the projection, which divides by ρ.
        along = (state.vectors * projection.direction).sum(axis=1).clip(0)
        lengths = np.where(projection.radial.held, projection.radial.values, along)
        vectors = lengths[:, None] * projection.direction
        return CoupledOutcome(x, vectors, projection.forces, state.followed, residual, self.steps, error)

    def _measured(self, state: CoupledState) -> float:
        """The scaled residual."""
        stiffness = self.layout.stiffness
        sizes = self.certificate.sizes(state.x, stiffness)
        scale = self.certificate.scale(state.force, stiffness, sizes)
        self._rounding = EPS * size_of(self.comm, np.atleast_1d(self.operator.fields.at_rows(sizes) / scale))
        result = size_of(self.comm, state.excess / (stiffness * scale))
        raise_deferred(self.comm)
        return result

    def residual(self, x: np.ndarray) -> np.ndarray:
        """The force by which each unknown misses."""
        if differ(self.comm, x, self._state.x) or self._forces is not self.task.forces:
            x = x.copy()  # it is SNES's own
            force = self.operator.residual(x)
            self._state = CoupledState(self.layout, self._penalties[0], x, force, self._forces)
        return self._state.excess

    def linearise(self, x: np.ndarray) -> None:
        """Choose the active set."""
        state = self._state
        steered = partial(CoupledState, self.layout, self._penalties[0], state.x, state.force, state.forces)
        self._wedges.record(state)
        halted = self._halted(state)
        if halted.any():
            state = steered(halted=halted)
        if self._idle_steps > _WEDGE_PATIENCE and (wedged := self._wedges.take()).any():
            state = steered(halted=halted, released=wedged)
        self._step = CoupledStep(self.operator, state)

    def _halted(self, state: CoupledState) -> np.ndarray:
        """The slips that are to stick before they turn round.

        A zone that ought to stick swings from one direction to the other if ρ exceeds its stiffness as a
        whole, which in rubber is far below the diagonal's. In 3D a slip that merely turns must be left to do
        so, unless the iteration struggles.
        """
        if not self.steps or not self.task.monotone:
            return np.zeros(len(state.forces), bool)
        struggling = self._residual > _WILD or self._idle_steps > _WEDGE_PATIENCE
        swinging = state.swinging(0.0 if struggling else _OPPOSITE)
        return swinging & (total(self.comm, swinging.sum()) >= _ZONE)

    def direction(self, inactive: np.ndarray) -> np.ndarray | None:
        """Newton's step, or None."""
        held = self._step.held
        steady = self._held is not None and not differ(self.comm, held, self._held)
        self._held = held
        useful = min(_ROUGH, self._residual) if steady else _ROUGH
        accuracy = max(useful, min(0.3 * self.task.tolerance / max(self._residual, 1e-300), 0.1))
        x = self._state.x
        loose = self.newton.loose_motions(self.operator, x, self.task.constraints.fixed)
        found = self._step.solve(self.newton.linear, loose, accuracy)
        if found is None:
            return None
        self._new_forces = found[1]
        self._move = size_of(self.comm, x - found[0])
        return x - found[0]

    def search(self, step: np.ndarray) -> np.ndarray:
        """The whole step, unless that has led round in a cycle. The slips' forces take the same share."""
        length = _DAMPING[self.steps % len(_DAMPING)] if self._cycled and self._idle_steps else 1.0
        self._forces = self._state.forces + length * (self._new_forces - self._state.forces)
        return length * step

    def _note_wild_step(self) -> None:
        """Lessen the slips' penalties, once, if such steps keep coming."""
        self._wild_steps += 1
        if self._wild_steps == _WILD_STEPS:
            self._penalties = [Penalties(each.nodal, _SOFTER * each.slip) for each in self._penalties]
            self._idle_steps = 0

    def converged(self) -> int:
        """Count the step just taken, and give SNES its reason."""
        self.steps += 1
        before = self._residual
        self._residual = self._measured(self._state)
        active = total(self.comm, (self._step.held & ~self.task.constraints.fixed).sum())
        log_step(self.comm, "coupled", 0.0, int(active), self._residual)
        if not self._residual < np.inf:
            return SNESReason.DIVERGED_FUNCTION_DOMAIN
        first = self.steps == 1  # the start may have a small residual, and yet be far off
        self._idle_steps = 0 if first or self._residual < 0.9 * self._best[1] else self._idle_steps + 1
        if first or self._residual < self._best[1]:
            gain = min(self._residual / max(before, 1e-300), 1.0)
            self._best = (self._state, self._residual, gain * self._move)
        if self._residual <= max(self.task.tolerance, 8 * self._rounding):
            return SNESReason.CONVERGED_FNORM_RELATIVE
        if self._residual > _WILD and self.task.monotone:
            self._note_wild_step()
        at_rounding = self._best[1] < 1e3 * self._rounding
        if self._idle_steps > (1 if at_rounding else _PATIENCE * (1 + self._cycled)):
            del self._penalties[0]
            if at_rounding or not self._penalties:
                return SNESReason.DIVERGED_LOCAL_MIN
            self._cycled = True
            self._idle_steps = 1
        return SNESReason.DIVERGED_MAX_IT if self.steps >= _MAX_STEPS else SNESReason.ITERATING
