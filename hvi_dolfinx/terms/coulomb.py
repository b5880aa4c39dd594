"""Friction that depends on the pressure: a fixed point of problems in which the pressure is given."""

from dataclasses import replace

import numpy as np

from hvi_dolfinx.errors import ConvergenceError
from hvi_dolfinx.parallel import total
from hvi_dolfinx.solver import Constraints, InclusionSolver, Operator, Solution
from hvi_dolfinx.solver.algebra import size_of
from hvi_dolfinx.solver.slip import pieces_at
from hvi_dolfinx.terms.contact import ContactTerms

_MAX_ROUNDS = 300
_DEPTH = 8  # of Anderson's acceleration


def _mismatch(solution: Solution, own: Constraints, operator: Operator) -> float:
    """By how much the solution's own pressure changes the friction, over the largest force. Collective.

    The scaled residual alone would not do: a body that has slid far away makes any force look small.
    """
    comm = operator.fields.comm
    stiffness = operator.stiffness(solution.x)
    with np.errstate(all="ignore"):
        used, wanted = (
            pieces_at(each, solution.x, solution.force, stiffness) for each in (solution.constraints, own)
        )
    least = 1e-12 * np.max(operator.inherited) * size_of(comm, stiffness)
    return size_of(comm, wanted.excess - used.excess) / max(size_of(comm, solution.force), least, 1e-300)


def solve_with_pressure(
    solver: InclusionSolver,
    operator: Operator,
    contact: ContactTerms,
    others: Constraints,
    t: float,
    x: np.ndarray,
) -> Solution:
    """Returns a solution that is certified with its own pressure in the law. Collective.

    Args:
        others: The constraints besides the contact.
        x: The start. That of the pressure is the contact's loaded one.
    """

    def constraints(pressure: np.ndarray) -> Constraints:
        return contact.constraints(others, t, pressure)

    pressure = contact.pressure
    area = contact.nodes.area
    comm, tolerance = solver.comm, solver.options.tolerance
    iterations, best, mixing, certificate = 0, np.inf, 1.0, 1.0
    settled = False  # the last rounds are examined like any solve
    misses: list[np.ndarray] = []
    updates: list[np.ndarray] = []
    for round_ in range(_MAX_ROUNDS):
        accuracy = max(tolerance / 2, min(1e-3 * certificate, 1e-4))
        try:
            solution = (solver.solve if settled else solver.approximate)(
                operator, constraints(pressure), x, accuracy
            )
        except ConvergenceError:
            if round_:
                raise
            # Only friction may hold the body, and the last pressure was too low for that: start stuck.
            bounds = constraints(pressure)
            load = np.abs(operator.residual(np.clip(x, bounds.lower, bounds.upper))).sum()
            pressure = np.full(len(pressure), 100 * float(total(comm, load) / total(comm, area.sum())))
            continue
        change = size_of(comm, solution.x - x)
        x = solution.x
        found = contact.tractions_of(solution).pressure.clip(0)
        iterations += solution.iterations
        own = constraints(found)
        certificate = solver.certificate(operator, solver.smoothed(own), x, solution.force)
        # The last round's changes stand for the error of the fixed point itself.
        error = solution.error + change / max(size_of(comm, x), 1e-8 * np.max(operator.inherited), 1e-300)
        error += _mismatch(solution, solver.smoothed(own), operator)
        if settled and certificate <= tolerance and error <= min(solver.aim + solution.error, solver.limit):
            residual = solver.certificate(operator, own, x, solution.force)
            # Friction that follows the pressure has no potential.
            return replace(solution, residual=residual, iterations=iterations, error=error, stable=None)
        settled |= certificate <= 10 * tolerance
        miss = (found - pressure) * np.sqrt(area)
        size = float(total(comm, miss @ miss))
        if size > 4 * best:  # the extrapolation overshot: forget it, and go more gently
            misses, updates, mixing = [], [], max(0.7 * mixing, 0.2)
        best = size if not misses else min(best, size)
        misses, updates = (
            [*misses[-_DEPTH:], miss],
            [*updates[-_DEPTH:], pressure + mixing * (found - pressure)],
        )
        pressure = updates[-1]
        if len(misses) > 1:
            changes = np.diff(misses, axis=0)
            gram = total(comm, changes @ np.vstack([changes, miss]).T)
            scale = np.sqrt(gram.diagonal()).clip(1e-150)
            shares = (
                np.linalg.lstsq(gram[:, :-1] / np.outer(scale, scale), gram[:, -1] / scale, rcond=1e-10)[0]
                / scale
            )
            pressure = np.maximum(pressure - shares @ np.diff(updates, axis=0), 0)
    raise ConvergenceError(
        f"the pressure in the friction law did not settle in {_MAX_ROUNDS} rounds "
        f"(certificate {certificate:.1e}); with a large coefficient, Coulomb's law may have no solution"
    )
