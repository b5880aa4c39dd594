"""Whether a solution is known to be unique: the laws' falling slopes against the operator's eigenvalues."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc

from hvi_dolfinx.analysis.solid_uniqueness import examine_solid
from hvi_dolfinx.analysis.steepness import steepest
from hvi_dolfinx.analysis.verdict import Verdict
from hvi_dolfinx.expressions import expression
from hvi_dolfinx.models.evolution import SystemRun
from hvi_dolfinx.models.run import Model, Run
from hvi_dolfinx.models.solid_run import SolidRun
from hvi_dolfinx.parallel import anywhere, largest
from hvi_dolfinx.solver import AffineOperator
from hvi_dolfinx.solver.algebra import diagonal_matrix, from_rows, rows_of
from hvi_dolfinx.solver.spectrum import Pencil

_MOMENTS = 17  # at which data that depends on time is sampled


def check(model: Model) -> Verdict:
    """Validate a model without solving it, and say whether its solution is known to be unique. Collective."""
    return examine(model, model._start())


def examine(model: Any, run: Run) -> Verdict:
    if isinstance(run, SystemRun):
        return _Diffusion(model, run).verdict()
    assert isinstance(run, SolidRun)
    return examine_solid(run, moments(run))


def moments(run: Run, count: int = _MOMENTS) -> list[float]:
    if run.schedule is None:
        return [0.0]
    return [run.schedule._at(step) for step in np.unique(np.linspace(1, run.steps, count).round()).tolist()]


class _Diffusion:
    def __init__(self, model: Any, run: SystemRun) -> None:
        self.model, self.run, self.system, self.comm = model, run, run.system, run.comm
        self.terms = [term for term in run.placement.terms if term.law]
        self.alphas = np.zeros(len(self.terms))
        for t in moments(run, 1 if run.placement.steady else _MOMENTS):
            bounds = self.system.constraints(t)
            for k, each in enumerate(bounds.laws):
                moving = np.flatnonzero(~bounds.fixed[each.nodes])
                each = each.taken(moving, each.nodes[moving])
                own = steepest(each.law, each.variables, bounds.lower[each.nodes], bounds.upper[each.nodes])
                self.alphas[k] = max(self.alphas[k], largest(self.comm, own))
        self.free = ~run.placement.prescribed
        self.laws = [
            {"key": f"{term.key}.law", "alpha": float(alpha)}
            for term, alpha in zip(self.terms, self.alphas, strict=True)
        ]
        self.operators = [
            (self.system.operator(t), run.schedule and self.system.mass(t))
            for t in moments(run, 1 if self.system.constant else 5)
        ]
        self.system.operator(moments(run)[-1])

    def _weights(self, interior: bool, factors: np.ndarray | None = None) -> PETSc.Mat | None:
        """The nodal mass of the interior laws or of the walls, each law's times its factor."""
        result = np.zeros(len(self.free))
        for k, term in enumerate(self.terms):
            if (term.dim == self.model.mesh.dim) == interior:
                result[term.unknowns] += term.weights * (1 if factors is None else factors[k])
        return diagonal_matrix(self.comm, result) if anywhere(self.comm, result.any()) else None

    def _pencils(self, rate: float) -> list[Pencil]:
        """The symmetric part of the operator plus `rate` times the mass, at each moment."""
        result = []
        for operator, mass in self.operators:
            assert isinstance(operator, AffineOperator) and not isinstance(operator.matrix, np.ndarray)
            rows = (rows_of(operator.matrix) + rows_of(operator.matrix.transpose(PETSc.Mat()))) / 2
            matrix = from_rows(
                self.comm, sp.csr_array(rows + rate * rows_of(mass) if rate and mass else rows)
            )
            result.append(Pencil(self.comm, matrix, self.free, self.model.mesh.dim))
        return result

    def _smallness(self, pencils: list[Pencil]) -> float:
        if np.isinf(self.alphas).any() or not all(each.definite for each in pencils):
            return math.inf
        masses = [self._weights(interior, self.alphas) for interior in (True, False)]
        return max(sum(each.largest(mass) for mass in masses if mass) for each in pencils)

    def verdict(self) -> Verdict:
        if not isinstance(self.operators[0][0], AffineOperator):
            return self._degenerate()
        stationary, time = self._pencils(0), self.run.schedule
        found: dict[str, Any] = {"laws": self.laws, "stationary_smallness": self._smallness(stationary)}
        for name, mass in (("lambda1", self._weights(True)), ("mu1", self._weights(False))):
            if mass and all(each.definite for each in stationary):
                found[name] = 1 / (max(each.largest(mass) for each in stationary) or math.nan)
        smallness = found["stationary_smallness"]
        if np.isinf(self.alphas).any():
            key = self.laws[int(np.argmax(self.alphas))]["key"]
            return Verdict(
                None,
                f"{key} jumps downward or falls without limit, so its alpha is infinite",
                math.inf,
                **found,
            )
        if time:
            at_step = self._of_step()
            smallness = at_step(time._length)
            found["largest_safe_step"] = (
                math.inf
                if found["stationary_smallness"] < 1 and not self._explicit
                else _crossing(at_step, time._length)
            )
        if smallness < 1:
            return Verdict(
                True, f"the smallness{' of each step' * bool(time)} is below 1", smallness, **found
            )
        reason = f"the smallness {smallness:.4g} is not below 1, and the condition is only sufficient"
        if smallness == math.inf:
            reason = (
                "the operator is not coercive: no side has a prescribed value, "
                "or a reaction or a velocity outweighs the diffusion"
            )
        return Verdict(None, reason, smallness, **found)

    @property
    def _explicit(self) -> bool:
        return self.run.schedule is not None and self.run.schedule.scheme in ("truncation", "projection")

    def _of_step(self) -> Callable[[float], float]:
        """The smallness of a step, as a function of its length."""
        assert self.run.schedule is not None
        if self._explicit:  # only the mass is implicit
            unit = self._smallness(
                [Pencil(self.comm, mass, self.free, self.model.mesh.dim) for _, mass in self.operators]
            )
            return lambda k: k * unit
        tableau, share = self.run.schedule._tableau, 1.0
        if tableau is not None:  # the part of the mass that every combination of the stages feels
            scaled = tableau._scaled / np.sqrt(np.outer(tableau.b, tableau.b))
            share = max(float(np.linalg.eigvalsh(scaled + scaled.T)[0]) / 2, 0)
        return lambda k: self._smallness(self._pencils(share / k if share > 1e-9 else 0))

    def _degenerate(self) -> Verdict:
        """The p-Laplacian is strictly monotone, but has no least eigenvalue to set against a falling law."""
        model = self.model
        plain = (
            model.velocity is None
            and not isinstance(model.reaction, dict)
            and not hasattr(model.reaction, "ufl_shape")
        )
        reaction = expression(model.reaction) if plain else None
        monotone = reaction is not None and reaction.op == "number" and reaction.payload >= 0
        held = (
            self.run.schedule
            or anywhere(self.comm, not self.free.all())
            or (monotone and reaction is not None and reaction.payload > 0)
        )
        if monotone and held and not self.alphas.any():
            step = math.inf if self.run.schedule else None
            return Verdict(
                True,
                "the p-Laplacian is strictly monotone and no law falls",
                0.0,
                self.laws,
                stationary_smallness=0.0,
                largest_safe_step=step,
            )
        return Verdict(
            None,
            "the p-Laplacian degenerates where u is flat, so there is no eigenvalue to compare with",
            laws=self.laws,
        )


def _crossing(smallness: Callable[[float], float], start: float) -> float | None:
    """The step at which the smallness, which grows with it, reaches 1."""
    from scipy.optimize import brentq

    def excess(log_step: float) -> float:
        return min(smallness(math.exp(log_step)), 1e3) - 1

    a = math.log(start)
    direction = 1 if excess(a) < 0 else -1
    for _ in range(12):
        b = a + 3 * direction
        if excess(b) * direction > 0:
            return math.exp(brentq(excess, a, b, xtol=1e-4) - 2e-4)
        a = b
    return math.inf if direction > 0 else None
