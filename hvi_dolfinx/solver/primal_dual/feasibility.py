"""Multipliers that grow without limit prove that the bounds contradict each other."""

import numpy as np

from hvi_dolfinx.errors import InputError
from hvi_dolfinx.parallel import anywhere, largest, total
from hvi_dolfinx.solver.algebra import size_of
from hvi_dolfinx.solver.primal_dual.newton_step import RowProblem
from hvi_dolfinx.solver.rows import inner, norms

_RADIUS = 1e3  # times the size of x: the proof covers the states within this distance


def require_feasible(problem: RowProblem, x: np.ndarray, multipliers: list[np.ndarray]) -> None:
    """Apply Farkas's lemma to the bounds on lengths. Collective.

    Any y that meets all bounds has Σ w λ · B y + m · A y ≤ Σ w upper |λ| + m · (the bounds on A y), whatever
    λ and m are. So there is none if the least value of the left side, within the nodal bounds, is above that.

    Args:
        problem: The inclusion, with its present m.
        x: The present state.
        multipliers: The λ of each term.

    Raises:
        InputError: If these multipliers prove the bounds contradictory.
    """
    comm = problem.path.comm
    sums = problem.sums
    bounded = [np.isfinite(term.upper) for term in problem.terms]
    if not anywhere(comm, any(each.any() for each in bounded)):
        return
    pressing = [each * mask for each, mask in zip(multipliers, bounded, strict=True)]
    allowed = []
    reached = []
    for term, mask, each in zip(problem.terms, bounded, pressing, strict=True):
        allowed.append(term.rows.weights[mask] @ (term.upper[mask] * norms(each[:, mask])))
        reached.append(term.rows.weights @ inner(each, term.rows.vectors(x)))
    allowed_work, work = total(comm, [allowed, reached])
    values = sums.values(x)
    targets = sums.targets(values, problem.multipliers)
    excess = work.sum() - allowed_work.sum() + problem.multipliers @ (values - targets)
    if not excess > 1e-8 * allowed_work.sum():
        return
    radius = _RADIUS * max(size_of(comm, x), largest(comm, np.abs(targets) / sums.reach(1.0)))
    force = problem.force(pressing)
    room = np.where(force > 0, x - problem.nodal.lower, problem.nodal.upper - x)
    if float(total(comm, np.abs(force) @ np.minimum(room, radius))) < excess / 2:
        others = "".join(f"{key}, " for key, m in zip(sums.keys, problem.multipliers, strict=True) if m)
        raise InputError(
            f"cannot be met: it contradicts {others}the bounds on u or its prescribed values",
            problem.terms[int(np.argmax(work - allowed_work))].key,
        )
