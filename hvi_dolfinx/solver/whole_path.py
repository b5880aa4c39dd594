"""The path that solves on all the unknowns it is given: get close, finish exactly, and examine the result."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from hvi_dolfinx.parallel import anywhere, total
from hvi_dolfinx.solver.algebra import differ, is_symmetric, size_of, times
from hvi_dolfinx.solver.constraints import Constraints
from hvi_dolfinx.solver.examination import Examiner
from hvi_dolfinx.solver.floating import LooseBodies
from hvi_dolfinx.solver.hierarchy import Level, grid_levels
from hvi_dolfinx.solver.linear import LinearSolver
from hvi_dolfinx.solver.newton import LooseMotions, Newton
from hvi_dolfinx.solver.operators import AffineOperator, Operator, Unknowns
from hvi_dolfinx.solver.options import Solver
from hvi_dolfinx.solver.petsc_options import UserOptions
from hvi_dolfinx.solver.pieces import Pieces
from hvi_dolfinx.solver.reasons import ConvergedReason, Outcome
from hvi_dolfinx.solver.starts import by_penalty, by_regularization, fills_a_region, from_coarser_grids
from hvi_dolfinx.solver.task import Task

_PATIENCE = 8  # Newton steps from a warm start, before a better start is sought
_NOISY_STEPS = 45  # after which refinement takes over
_ESCAPES = 50  # from one saddle to the next
_HOPELESS = (ConvergedReason.NOT_FINITE, ConvergedReason.NOT_HELD, ConvergedReason.ROUNDING)


@dataclass(frozen=True)
class Wall:
    """What a condensed set of unknowns cannot tell of itself.

    Attributes:
        weights: Those of the error bound: the interior passes its own on.
        region: Whether it fills a region of the mesh, as on a small one it may.
    """

    loose: LooseMotions
    weights: np.ndarray
    region: bool


class WholePath:
    """SNES on all the unknowns, from a start that is close enough. Collective.

    Args:
        linear: Makes a linear solver for this path, with the given PETSc options.
        wall: Given if the unknowns are a condensed wall.
    """

    def __init__(
        self,
        unknowns: Unknowns,
        options: Solver,
        user: UserOptions,
        linear: Callable[["WholePath", UserOptions | None], LinearSolver],
        wall: Wall | None = None,
    ) -> None:
        self.unknowns = unknowns
        self.options = options
        self.comm = unknowns.comm
        self.wall = wall
        self.user = user
        loose = wall.loose if wall else LooseBodies(unknowns)
        self.linear = linear(self, user)
        self.newton = Newton(self.comm, unknowns.size, self.linear, user, loose)
        self.examiner = Examiner(
            unknowns, self.linear, lambda: linear(self, None), loose, wall.weights if wall else None
        )
        count = self.comm.allreduce(unknowns.size)
        self._limit = 300 + 10 * math.isqrt(count) if user.step_limit is None else user.step_limit
        self._solves = 0
        self._slow = False  # the last warm start was

    @cached_property
    def levels(self) -> list[Level]:
        return grid_levels(self.unknowns) if self.unknowns.lines is not None else []

    def solve(
        self, operator: Operator, constraints: Constraints, x: np.ndarray, tolerance: float, aim: float | None
    ) -> Outcome:
        """A local minimiser near x; or a stationary point, if there is no energy or no way down from it ends.

        Args:
            aim: The error, over the spread of x, that is small enough. None to leave the result unexamined.
        """
        stage = "exact" if operator.origin is None else "refinement"
        limit = min(self._limit, _NOISY_STEPS) if self._may_be_noise(operator, x) else self._limit
        task = Task(operator, constraints, tolerance, limit, stage, self.options.regularization or 0.0)
        with np.errstate(all="ignore"):
            if place := self._loose_piece(task, constraints.projected(x)):
                return Outcome(x, x, np.inf, 0, ConvergedReason.LOOSE, place)
            outcome, pieces = self._stationary(task, self._lifted(task, x))
            if aim is None or outcome.reason in _HOPELESS[:2]:
                return outcome
            outcome, lower = self.examiner.examine(operator, outcome, pieces, aim)
            for _ in range(_ESCAPES):
                if lower is None:
                    break
                below, pieces = self._stationary(replace(task, minimise=True), lower)
                outcome.steps += below.steps
                if not below.converged:
                    break
                outcome, lower = self.examiner.examine(
                    operator, replace(below, steps=outcome.steps), pieces, aim
                )
        return outcome

    def _lifted(self, task: Task, x: np.ndarray) -> np.ndarray:
        """x, unless moving it into the bounds leaves a nonlinear F undefined, as in a cell turned over.

        The move is then spread over the mesh by the problem that is linearised at x.
        """
        operator = task.operator
        inside = task.constraints.projected(x)
        if (
            task.affine
            or not differ(self.comm, inside, x)
            or size_of(self.comm, operator.residual(inside)) < 1e50
        ):
            return x
        force = operator.residual(x)
        if size_of(self.comm, force) == np.inf:
            return x
        matrix = operator.jacobian(x)
        linearised = AffineOperator(operator.fields, matrix, times(matrix, x) - force)
        return self._stationary(replace(task, operator=linearised, stage="predictor"), x)[0].x

    def _may_be_noise(self, operator: Operator, x: np.ndarray) -> bool:
        """Whether the contrast is such that many steps are likely to be chasing the matrix's rounding."""
        if not isinstance(operator, AffineOperator) or operator.origin is not None:
            return False
        least, greatest = operator.fields.ranges(operator.stiffness(x))
        return bool((greatest > 1e8 * least).any())

    def _loose_piece(self, task: Task, x: np.ndarray) -> str:
        """Names a separate piece of the mesh that nothing holds. Even unloaded, its values are arbitrary."""
        constraints = task.constraints
        for each in self.newton.loose(task.operator, x, constraints.fixed):
            rows = each.body.unknowns
            if each.body.place and not anywhere(
                self.comm, (constraints.fixed | constraints.nonsmooth)[rows].any()
            ):
                return each.describe(each.spread(each.basis[:, 0], len(x)))
        return ""

    def _stationary(self, task: Task, x: np.ndarray) -> tuple[Outcome, Pieces]:
        """Try one start after another, each from the lowest state so far."""
        steps = 0
        for start, limit in self._plan(task, x):
            x = task.constraints.projected(x)
            guess, taken = self._start(start, replace(task, limit=task.limit - min(steps, task.limit)), x)
            steps += taken
            if guess is None:
                continue
            # The user's limit is for the whole solve.
            limit = min(limit, task.limit - steps) if self.user.step_limit is not None else limit
            finish = replace(task, limit=max(limit, 0), nearest=start == "previous")
            outcome, pieces = self.newton.solve(finish, guess)
            steps += outcome.steps
            if start == "previous":
                self._slow = outcome.steps > (
                    4 if self._has_grids and self.unknowns.block == 1 else _PATIENCE - 1
                )
                if outcome.converged or outcome.reason in _HOPELESS:
                    break
                x = outcome.x
            elif self._no_higher(task, x, outcome.x):
                if outcome.converged or outcome.reason is ConvergedReason.ROUNDING:
                    break
                x = outcome.x
        self._solves += 1
        return replace(outcome, steps=steps), pieces

    def _plan(self, task: Task, x: np.ndarray) -> Iterator[tuple[str, int]]:
        """The starts to try, each with the Newton steps that its exact finish may take."""
        chosen = self.options.start
        if chosen == "previous":
            yield "previous", task.limit
            return
        if chosen == "automatic" or task.minimise or (task.operator.origin is not None and self._solves):
            if patience := self._patience(task):
                yield "previous", patience
            chosen = "coarse" if self._has_grids and chosen != "regularized" else "regularized"
        if chosen == "coarse" and self.levels:
            yield "coarse", 4 * _PATIENCE
        if not task.affine or is_symmetric(self.comm, task.operator.jacobian(x), task.operator.stiffness(x)):
            yield "regularized", task.limit
        else:
            yield "regularized", 5 * _PATIENCE
            yield "penalty", task.limit
        yield "previous", task.limit

    def _start(self, kind: str, task: Task, x: np.ndarray) -> tuple[np.ndarray | None, int]:
        if kind == "coarse":
            return from_coarser_grids(task, x, self.levels, self.unknowns, self.user), 0
        if kind == "regularized":
            return by_regularization(self.newton, task, x, self.unknowns.dim, self._in_region(task))
        if kind == "penalty":
            return by_penalty(self.newton, task, x)
        return x, 0

    def _in_region(self, task: Task) -> bool:
        if self.wall:
            return self.wall.region
        return fills_a_region(self.comm, task.constraints.nonsmooth, self.unknowns.dim)

    @property
    def _has_grids(self) -> bool:
        return self.unknowns.nodal and bool(self.levels)

    def _patience(self, task: Task) -> int:
        """How many Newton steps to take from the given state before seeking a closer start."""
        constraints = task.constraints
        marked = constraints.nonsmooth
        region = self._in_region(task)
        jumps = any((each.jumps != 0).any() for each in constraints.every_law)
        count, downward, falling, jumping = total(
            self.comm, [marked.sum(), constraints.jumps_downward, constraints.may_fall, jumps]
        )
        if not count or task.limit <= 5 * _PATIENCE:
            return task.limit
        # Beyond a downward jump or a fall lies another minimiser, which a start from afar might land in.
        if downward or task.minimise or (falling and count <= 200):
            return 5 * _PATIENCE if region else task.limit
        cold = not self._solves
        if region or (count > 200 and self._has_grids and task.affine):
            if task.operator.origin is not None and not cold:
                return _PATIENCE
            if not task.affine and (falling or not self.unknowns.convex):
                return 3 * _PATIENCE
            # A warm start that proved slow gets another chance now and then.
            return 0 if cold or (self._slow and self._solves % 8) else _PATIENCE
        # On a wall the bounds stay exact, so only a jump is regularised.
        return 0 if cold and jumping and not falling and self.unknowns.convex else 5 * _PATIENCE

    def _no_higher(self, task: Task, old: np.ndarray, new: np.ndarray) -> bool:
        """Whether the energy has not risen, by Simpson's rule. A convex problem has only one valley."""
        constraints = task.constraints
        if self.unknowns.convex and constraints.monotone(self.comm):
            return True
        operator = task.operator
        if task.affine and not is_symmetric(self.comm, operator.jacobian(old), operator.stiffness(old)):
            return True  # there is no energy to go by
        residual = task.operator.residual
        mean = (residual(old) + 4 * residual((old + new) / 2) + residual(new)) / 6
        smooth, rest = total(self.comm, [mean @ (new - old), constraints.work(old, new)])
        return bool(smooth + rest <= 1e-6 * (abs(smooth) + abs(rest)))
