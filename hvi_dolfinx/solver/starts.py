"""Getting close. Reduced-space Newton moves a free boundary by about one cell a step, so on a fine mesh
it must start within a few cells of it. Neither start is trusted: the exact finish follows both.
"""

from dataclasses import replace
from functools import partial

from mpi4py import MPI

import numpy as np

from hvi_dolfinx.parallel import anywhere, largest, total
from hvi_dolfinx.solver.algebra import size_of, skewness, times
from hvi_dolfinx.solver.constraints import Constraints
from hvi_dolfinx.solver.floating import LooseBodies
from hvi_dolfinx.solver.hierarchy import Level
from hvi_dolfinx.solver.linear import SparseSolver
from hvi_dolfinx.solver.newton import Newton
from hvi_dolfinx.solver.operators import Body, Unknowns, coarsened
from hvi_dolfinx.solver.petsc_options import UserOptions
from hvi_dolfinx.solver.reasons import ConvergedReason
from hvi_dolfinx.solver.regularization import Regularized, regularized, tightened
from hvi_dolfinx.solver.task import Task

_TIGHTENING = 4.0  # of the springs, from one stage to the next. It halves the layer that they set
_STIFFEST = 0.2  # of the nodes' own stiffness: the layer is then about a cell wide
_FIRST = 100  # the first springs' share of the stiffness, times the square of the cells across
_LAYER = 3  # a stage ends with a step of at most this many times the springs' extension
_STAGE_STEPS = 12
_COARSE_STEPS = 30


def fills_a_region(comm: MPI.Comm, marked: np.ndarray, dim: int) -> bool:
    """Whether the marked unknowns are so many that a free boundary among them can be far from the start.

    On a wall it can be too, but there each Newton step halves the distance.
    """
    count, size = total(comm, [marked.sum(), len(marked)])
    return bool(count > 6**dim and count >= min(8 * size ** (1 - 1 / dim), size / 2))


def by_regularization(
    newton: Newton, task: Task, x: np.ndarray, dim: int, region: bool
) -> tuple[np.ndarray, int]:
    """Follow the regularised problem while its ramps narrow. Returns the state and the steps. Collective.

    A Newton step moves the free boundary by the width of the layer that the springs set. That starts near the
    domain's own size, and is halved from stage to stage until it is one cell. No mesh hierarchy is needed.

    Args:
        region: Whether the laws and bounds fill a region.
    """
    true = task.constraints
    comm = task.operator.fields.comm
    bounded = true.nonsmooth & (np.isfinite(true.lower) | np.isfinite(true.upper))
    if true.discs:
        bounded[true.discs.vectors[true.discs.bounded]] = True
    # SNES would release an exact obstacle by one cell a step, however narrow or wide the ramps.
    exact_bounds = not region or total(comm, bounded.sum()) <= total(comm, true.nonsmooth.sum()) / 20
    count = max(float(total(comm, true.nonsmooth.sum())), 1)
    share = min(_FIRST / count ** (2 / dim), _STIFFEST / _TIGHTENING)
    steps = 0
    while True:
        springs = share * task.operator.stiffness(x)
        constraints = regularized(true, springs, exact_bounds)
        stage = replace(
            task,
            constraints=constraints,
            tolerance=1e-11,
            limit=min(_STAGE_STEPS, task.limit - steps),
            stage="regularized" if task.stage == "exact" else task.stage,
            width=_width(comm, constraints, x),
            settled=partial(_within_layer, comm, constraints, not steps),
        )
        outcome = newton.solve(stage, x)[0]
        x = outcome.x
        steps += outcome.steps
        usable = outcome.converged or outcome.reason is ConvergedReason.STEP_LIMIT
        needless = steps == outcome.steps and not _any_active(comm, constraints, x)
        if share >= _STIFFEST or needless or not usable or steps >= task.limit:
            return tightened(constraints, x, np.inf), steps
        x = tightened(constraints, x, _TIGHTENING)
        share *= _TIGHTENING


def by_penalty(newton: Newton, task: Task, x: np.ndarray) -> tuple[np.ndarray, int]:
    """The last resort without an energy, where active sets can go round in a circle. Collective.

    The regularised residual is continuous, so a line search on its norm leads to its root. Each stage is
    solved in full, up to springs so stiff that the active set is the true one.
    """
    comm = task.operator.fields.comm
    steps = 0
    for share in 4.0 ** np.arange(-4, 12):
        constraints = regularized(task.constraints, share * task.operator.stiffness(x), exact_bounds=False)
        width = _width(comm, constraints, x)
        limit = min(5 * _STAGE_STEPS, task.limit - steps)
        stage = Task(task.operator, constraints, 1e-9, limit, "regularized", width, on_norm=True)
        outcome = newton.solve(stage, x)[0]
        steps += outcome.steps
        x = tightened(constraints, outcome.x, _TIGHTENING)
    return tightened(constraints, outcome.x, np.inf), steps


def _width(comm: MPI.Comm, constraints: Regularized, x: np.ndarray) -> float:
    """Of the widest ramp; a spring's is the distance that the forces at x would press it in."""
    widths = [np.abs(each) for each in _strains(constraints, x)]
    parts = [constraints, constraints.discs.radial] if constraints.discs else [constraints]
    for part in parts:
        assert isinstance(part, Regularized)
        for each in part.true.laws:
            widths.append(np.abs(each.jumps).max(axis=0, initial=0) * each.weights / part.springs[each.nodes])
    return largest(comm, np.concatenate(widths))


def _within_layer(
    comm: MPI.Comm, constraints: Regularized, first: bool, old: np.ndarray, new: np.ndarray
) -> bool:
    """Whether a step was no longer than the regularisation's own error, so that more would gain nothing."""
    error = size_of(comm, np.concatenate([np.empty(0), *_strains(constraints, new)]))
    return (first and not _any_active(comm, constraints, new)) or size_of(comm, new - old) <= _LAYER * error


def _strains(constraints: Regularized, x: np.ndarray) -> list[np.ndarray]:
    """How far the nodes on a ramp or a spring are from the true graph."""
    proximal = constraints.proximal(x)
    result = [(x - proximal.point)[proximal.active]]
    if discs := constraints.discs:
        assert isinstance(discs.radial, Regularized)
        result += _strains(discs.radial, discs.slip(x)[1])
    return result


def _any_active(comm: MPI.Comm, constraints: Regularized, x: np.ndarray) -> bool:
    return anywhere(comm, any(map(len, _strains(constraints, x))))


def from_coarser_grids(
    task: Task, x: np.ndarray, levels: list[Level], unknowns: Unknowns, options: UserOptions
) -> np.ndarray | None:
    """Solve the Galerkin problem on the next coarser grid, itself started from the one below. Collective.

    The coarsest starts by regularisation. Returns None if advection would make the next grid oscillate.
    """
    comm = unknowns.comm
    level = levels[0]
    kept = (level.kept[:, None] * unknowns.block + np.arange(unknowns.block)).ravel()
    operator = coarsened(task.operator, level.prolongation)
    y = x[kept]
    if skewness(comm, operator.jacobian(y), operator.stiffness(y)) > 1:
        return None
    constraints = _coarse_constraints(task.constraints, level, kept)
    # A load shows in the scaled residual as h², and a law that fades out towards its free boundary as less.
    order = 3 if constraints.laws else 2
    tolerance = float(np.clip(total(comm, len(y)) ** (-order / unknowns.dim), 1e-11, 1e-4))
    coarse = Task(operator, constraints, tolerance, _COARSE_STEPS, "coarse", nearest=False)
    shifts = {f"shift {k}": np.tile(unit, len(level.kept)) for k, unit in enumerate(np.eye(unknowns.block))}
    body = Body(np.arange(len(y)), shifts)
    unknowns = replace(unknowns, size=len(y), bodies=lambda: [body])
    below = [each.prolongation for each in levels[1:]]
    linear = SparseSolver(comm, [lambda _: below] if len(below) > 1 and unknowns.dim > 1 else [])
    newton = Newton(comm, len(y), linear, options, LooseBodies(unknowns))
    start = from_coarser_grids(coarse, y, levels[1:], unknowns, options) if below else None
    if start is None:
        region = fills_a_region(comm, constraints.nonsmooth, unknowns.dim)
        start = by_regularization(newton, replace(coarse, limit=200), y, unknowns.dim, region)[0]
    return _prolonged(comm, level, kept, task.constraints, newton.solve(coarse, start)[0].x)


def _coarse_constraints(fine: Constraints, level: Level, kept: np.ndarray) -> Constraints:
    """Those of the nodes that are kept, with the weights of the others gathered onto them."""
    taken = fine.taken(kept)
    laws = []
    for before, after in zip(fine.laws, taken.laws, strict=True):
        weights = np.bincount(before.nodes, before.weights, len(fine.lower)).astype(float)
        laws.append(replace(after, weights=times(level.prolongation, weights, transposed=True)[after.nodes]))
    if fine.discs is None or taken.discs is None:
        return replace(taken, laws=laws)
    radial_laws = []
    for before, after in zip(fine.discs.laws, taken.discs.laws, strict=True):
        weights = np.bincount(fine.discs.vectors[before.nodes, 0], before.weights, len(fine.lower))
        weights = times(level.prolongation, weights.astype(float), transposed=True)
        radial_laws.append(replace(after, weights=weights[taken.discs.vectors[after.nodes, 0]]))
    return replace(taken, laws=laws, discs=replace(taken.discs, laws=radial_laws))


def _prolonged(
    comm: MPI.Comm, level: Level, kept: np.ndarray, fine: Constraints, y: np.ndarray
) -> np.ndarray:
    """Interpolate, and put a node on its bound, or on a jump, if all its parents are on theirs."""
    x = times(level.prolongation, y)
    ledges = [fine.lower, fine.upper]
    for each in fine.laws:
        for k in np.flatnonzero(total(comm, (each.jumps > 0).any(axis=1))):
            ledges.append(np.full(len(x), np.inf))
            ledges[-1][each.nodes] = each.breaks[k]
    for ledge in ledges:
        resting = times(level.prolongation, (y != ledge[kept]).astype(float)) == 0
        x = np.where(resting & np.isfinite(ledge), ledge, x)
    return fine.projected(x)
