"""Friction that follows the pressure or un: a fixed point of problems in which those are given.

With p the lagged values, x(p) solves the inclusion, and G(p) is what x(p) itself has of them. Anderson's
method finds p = G(p). The answer is certified with its own values in the law.
"""

from dataclasses import replace

from mpi4py import MPI

import numpy as np

from hvi_dolfinx.errors import ConvergenceError
from hvi_dolfinx.expressions.tree import restricted
from hvi_dolfinx.parallel import agreed, total
from hvi_dolfinx.solver import Constraints, InclusionSolver, Operator, Solution
from hvi_dolfinx.solver.algebra import size_of
from hvi_dolfinx.solver.slip import pieces_at
from hvi_dolfinx.terms.contact import ContactTerms

_MAX_ROUNDS = 300
_DEPTH = 8  # the earlier rounds that Anderson's method combines


class _Anderson:
    """Anderson's acceleration of a fixed-point iteration. Collective.

    Args:
        comm: The ranks that share the iterate.
        weights: Those of its entries in the norm that is minimised.
    """

    def __init__(self, comm: MPI.Comm, weights: np.ndarray) -> None:
        self.comm = comm
        self.weights = weights
        self.mixing = 1.0
        self.best = np.inf
        self.misses: list[np.ndarray] = []
        self.updates: list[np.ndarray] = []

    def next(self, given: np.ndarray, found: np.ndarray) -> np.ndarray:
        """The next iterate, after the map has taken `given` to `found`."""
        miss = (found - given) * self.weights
        size = float(total(self.comm, miss @ miss))
        if size > 4 * self.best:  # the extrapolation overshot: forget it, and go more gently
            self.misses.clear()
            self.updates.clear()
            self.mixing = max(0.7 * self.mixing, 0.2)
        self.best = min(self.best, size) if self.misses else size
        self.misses = [*self.misses[-_DEPTH:], miss]
        self.updates = [*self.updates[-_DEPTH:], given + self.mixing * (found - given)]
        if len(self.misses) == 1:
            return self.updates[-1]
        # The normal equations of min |miss - shares · changes|, scaled to a unit diagonal.
        changes = np.diff(self.misses, axis=0)
        gram = total(self.comm, changes @ np.vstack([changes, miss]).T)
        scale = np.sqrt(gram.diagonal()).clip(1e-150)
        scaled = np.linalg.lstsq(gram[:, :-1] / np.outer(scale, scale), gram[:, -1] / scale, rcond=1e-10)[0]
        return self.updates[-1] - (scaled / scale) @ np.diff(self.updates, axis=0)


def solve_lagged(
    solver: InclusionSolver,
    operator: Operator,
    contact: ContactTerms,
    others: Constraints,
    t: float,
    x: np.ndarray,
) -> Solution:
    """The solution that is certified with its own pressure and un in the friction laws. Collective.

    Args:
        solver, operator: Those of each round.
        contact: Its loaded pressure is the first that is tried.
        others: The constraints besides the contact.
        t: The time.
        x: The start.
    """
    comm = solver.comm
    tolerance = solver.options.tolerance
    names = contact.followed
    lagged = {"pressure": contact.pressure, "un": contact.normal_map.values(x)}
    anderson = None
    iterations = 0
    certificate = 1.0
    settled = False  # the last rounds are examined like any solve
    for number in range(_MAX_ROUNDS):
        accuracy = max(tolerance / 2, min(1e-3 * certificate, 1e-4))
        solve = solver.solve if settled else solver.approximate
        constraints = contact.constraints(others, t, lagged)
        try:
            solution = solve(operator, constraints, x, accuracy)
        except ConvergenceError:
            if number:
                raise
            lagged = _sticking_start(operator, contact, constraints, t, x)
            continue
        change = size_of(comm, solution.x - x)
        x = solution.x
        iterations += solution.iterations
        found = contact.tractions_of(solution).lagged()
        own = contact.constraints(others, t, found)
        certificate = solver.certificate(operator, solver.smoothed(own), x, solution.force)
        # The last round's changes stand for the error of the fixed point itself.
        error = solution.error + change / max(size_of(comm, x), 1e-8 * np.max(operator.inherited), 1e-300)
        error += _mismatch(solution, solver.smoothed(own), operator)
        if settled and certificate <= tolerance and error <= min(solver.aim + solution.error, solver.limit):
            residual = solver.certificate(operator, own, x, solution.force)
            # Such friction has no potential.
            return replace(solution, residual=residual, iterations=iterations, error=error, stable=None)
        settled |= certificate <= 10 * tolerance
        anderson = anderson or _Anderson(comm, _weights(contact, found))
        stacked = anderson.next(*(np.concatenate([each[name] for name in names]) for each in (lagged, found)))
        lagged = found | dict(zip(names, np.split(stacked, len(names)), strict=True))
        lagged["pressure"] = lagged["pressure"].clip(0)
    raise ConvergenceError(
        f"the {' and '.join(names)} in the friction law did not settle in {_MAX_ROUNDS} rounds "
        f"(certificate {certificate:.1e}); with a large coefficient, Coulomb's law may have no solution"
    )


def _weights(contact: ContactTerms, found: dict[str, np.ndarray]) -> np.ndarray:
    """Those of the L² norm on the contact, with each quantity in units of its own size."""
    sizes = [size_of(contact.comm, found[name]) or 1.0 for name in contact.followed]
    return np.concatenate([np.sqrt(contact.nodes.area) * sizes[0] / size for size in sizes])


def _sticking_start(
    operator: Operator, contact: ContactTerms, constraints: Constraints, t: float, x: np.ndarray
) -> dict[str, np.ndarray]:
    """Lagged values far above what the loads can cause.

    Only friction may hold the body, and the last values were too low for that.
    """
    comm = contact.comm
    area = contact.nodes.area
    inside = np.clip(x, constraints.lower, constraints.upper)
    load = float(total(comm, np.abs(operator.residual(inside)).sum()))
    pressure = 100 * load / float(total(comm, area.sum()))
    un = _penetration(contact, pressure, t) if "un" in contact.followed else np.zeros(len(area))
    return {"pressure": np.full(len(area), pressure), "un": un}


def _penetration(contact: ContactTerms, pressure: float, t: float) -> np.ndarray:
    """For each side, roughly the least un at which a normal law or a gap bears the pressure."""
    nodes = contact.nodes
    given = contact.variables(t)
    trials = np.ldexp(1.0, np.arange(-200, 200))[:, None]
    by_corner = contact.limits(t)[1]
    with agreed(contact.comm), np.errstate(all="ignore"):
        for k, entry in enumerate(contact.entries):
            if entry.normal is None:
                continue
            own = np.flatnonzero(nodes.entry == k)
            variables = restricted({name: given[name] for name in entry.normal._variables}, own)
            values = entry.normal.limits(np.broadcast_to(trials, (len(trials), len(own))), **variables)[1]
            enough = np.fmin(pressure, np.fmax.reduce(values))  # a law may level off below it
            by_corner[own] = np.fmin(by_corner[own], trials[np.argmax(values >= enough, axis=0), 0])
    result = np.full(len(nodes.area), np.inf)
    np.minimum.at(result, nodes.side, by_corner)
    return np.where(np.isfinite(result), result, 0)


def _mismatch(solution: Solution, own: Constraints, operator: Operator) -> float:
    """By how much the solution's own values change the friction, over the largest force. Collective.

    The scaled residual alone would not do: a body that has slid far away makes any force look small.
    """
    comm = operator.fields.comm
    stiffness = operator.stiffness(solution.x)
    with agreed(comm), np.errstate(all="ignore"):
        used = pieces_at(solution.constraints, solution.x, solution.force, stiffness).excess
        wanted = pieces_at(own, solution.x, solution.force, stiffness).excess
    least = 1e-12 * np.max(operator.inherited) * size_of(comm, stiffness)
    return size_of(comm, wanted - used) / max(size_of(comm, solution.force), least, 1e-300)
