"""Getting close. Reduced-space Newton moves a free boundary by about one cell a step, so on a fine mesh
it must start within a few cells of it. Neither start is trusted: the exact finish follows both.
"""

from dataclasses import replace
from typing import Any

from mpi4py import MPI

import numpy as np

from hvi_dolfinx.expressions import variable
from hvi_dolfinx.laws.law import Law
from hvi_dolfinx.parallel import total
from hvi_dolfinx.solver.algebra import times
from hvi_dolfinx.solver.constraints import Constraints, NodalLaw
from hvi_dolfinx.solver.floating import Motions
from hvi_dolfinx.solver.hierarchy import Level
from hvi_dolfinx.solver.linear import SparseSolver
from hvi_dolfinx.solver.newton import OUT_OF_STEPS, Newton
from hvi_dolfinx.solver.operators import AffineOperator, Operator

_COARSE_TOLERANCE = 1e-4
_TIGHTENING = 3.0  # of the ramps' slope, from one Newton step to the next

_U, _SLOPE, _LOWER, _UPPER = map(variable, ("u", "slope", "lower", "upper"))
_PENALTY = Law._of([_LOWER, _UPPER], [_SLOPE * (_U - _LOWER), 0 * _U, _SLOPE * (_U - _UPPER)])


def from_coarser_grids(
    comm: MPI.Comm, operator: Operator, constraints: Constraints, x: np.ndarray, levels: list[Level]
) -> np.ndarray:
    """Solve the Galerkin problem on the next coarser grid, itself started from the one below. Collective."""
    level, matrix = levels[0], operator.jacobian(x)
    load = operator.load if isinstance(operator, AffineOperator) else times(matrix, x) - operator.residual(x)
    assert not isinstance(matrix, np.ndarray)
    coarse = AffineOperator(
        comm, matrix.ptap(level.prolongation), times(level.prolongation, load, transposed=True)
    )
    taken = constraints.taken(level.kept)
    laws = []
    for fine, each in zip(constraints.laws, taken.laws, strict=True):
        weights = times(
            level.prolongation, np.bincount(fine.nodes, fine.weights, len(x)).astype(float), transposed=True
        )
        laws.append(replace(each, weights=weights[each.nodes]))
    taken, y = replace(taken, laws=laws), x[level.kept]
    if len(levels) > 1:
        y = from_coarser_grids(comm, coarse, taken, y, levels[1:])

    def motions(matrix: Any, stiffness: np.ndarray, _: np.ndarray) -> Motions:
        return Motions.unresisted(comm, {"shift": np.ones(len(y))}, matrix, stiffness)

    below = [each.prolongation for each in levels[1:]]
    linear = SparseSolver(comm, {}, [lambda _: below] if len(below) > 1 else [])
    y = Newton(comm, len(y), linear, {}, motions).solve(coarse, taken, y, _COARSE_TOLERANCE, 30, eager=True).x
    return _prolonged(comm, level, constraints, y)


def _prolonged(comm: MPI.Comm, level: Level, fine: Constraints, y: np.ndarray) -> np.ndarray:
    """Interpolate, and put a node on its bound, or on a jump, if all its parents are on theirs."""
    x, ledges = times(level.prolongation, y), [fine.lower, fine.upper]
    for each in fine.laws:
        for k in np.flatnonzero(total(comm, (each.jumps > 0).any(axis=1))):
            ledges.append(np.full(len(x), np.inf))
            ledges[-1][each.nodes] = each.breaks[k]
    for ledge in ledges:
        resting = times(level.prolongation, (y != ledge[level.kept]).astype(float)) == 0
        x = np.where(resting & np.isfinite(ledge), ledge, x)
    return np.clip(x, fine.lower, fine.upper)


def by_regularisation(
    newton: Newton, operator: Operator, constraints: Constraints, x: np.ndarray, dim: int
) -> tuple[np.ndarray, int]:
    """Follow the regularised problem while its ramps narrow. Returns the state and the steps taken.

    Jumps become ramps and bounds become springs, all of one slope. A Newton step then moves the free
    boundary by the width of the layer that this slope sets, which starts near the domain's own size and
    shrinks by a fixed factor until it is one cell wide. That needs no mesh hierarchy. Collective.
    """
    comm, stiffness = newton.comm, operator.stiffness(x)
    soft = constraints.nonsmooth
    bounded = np.flatnonzero(soft & (np.isfinite(constraints.lower) | np.isfinite(constraints.upper)))
    lower = np.where(soft, -np.inf, constraints.lower)
    upper = np.where(soft, np.inf, constraints.upper)
    limits = {"lower": constraints.lower[bounded], "upper": constraints.upper[bounded]}
    # The width at which a law's largest jump makes a ramp as steep as the node's stiffness.
    widths = [
        np.abs(each.jumps).max(axis=0, initial=0) * each.weights / stiffness[each.nodes]
        for each in constraints.laws
    ]
    smooth = [Law._of(each.law._breaks, each.law._pieces) for each in constraints.laws]
    smooth = [law.regularized(variable("width")) for law in smooth]

    def narrowed(x: np.ndarray, share: float, factor: float) -> np.ndarray:
        """Move the nodes on a ramp so that they keep their multiplier when it narrows by `factor`."""
        result = x.copy()
        for each, width in zip(constraints.laws, widths, strict=True):
            u = x[each.nodes]
            for at, jump in zip(each.breaks, each.jumps, strict=True):
                on = (np.abs(u - at) < width / share / 2) & (jump > 0)
                result[each.nodes[on]] = (at + (u - at) / factor)[on]
        inside = np.clip(result, constraints.lower, constraints.upper)
        return inside + (result - inside) / factor

    share, steps = min(300 / float(total(comm, soft.sum())) ** (2 / dim), 0.1), 0
    while True:
        laws = [
            NodalLaw(
                law,
                each.nodes,
                each.weights,
                each.variables
                | {"width": np.maximum(width / share, 1e-12 * np.abs(each.breaks).max(initial=0) + 1e-200)},
                stops=False,
            )
            for law, each, width in zip(smooth, constraints.laws, widths, strict=True)
        ]
        laws.append(
            NodalLaw(
                _PENALTY,
                bounded,
                np.ones(len(bounded)),
                limits | {"slope": share * stiffness[bounded]},
                stops=False,
            )
        )
        outcome = newton.solve(
            operator, Constraints(lower, upper, laws), x, _COARSE_TOLERANCE, 1 if steps else 2
        )
        x, steps = outcome.x, steps + outcome.steps
        if share >= 0.2 or outcome.failure not in ("", OUT_OF_STEPS):
            return narrowed(x, share, np.inf), steps
        x, share = narrowed(x, share, _TIGHTENING), share * _TIGHTENING
