"""A step of the heat equation followed by a clip, and the projection scheme that it approximates."""

import math
from dataclasses import replace

import numpy as np
from petsc4py import PETSc

from hvi_dolfinx.errors import ConvergenceError, InputError
from hvi_dolfinx.parallel import anywhere, largest
from hvi_dolfinx.solver import AffineOperator, InclusionSolver, Operator, Solution, Solver
from hvi_dolfinx.solver.algebra import diagonal_matrix, from_rows, is_symmetric, rows_of, times
from hvi_dolfinx.solver.spectrum import Pencil
from hvi_dolfinx.stepping.runge_kutta import RungeKutta
from hvi_dolfinx.stepping.system import State, System
from hvi_dolfinx.stepping.tableaux import Tableau
from hvi_dolfinx.stepping.time import Time


class Explicit:
    """M (Uⁿ⁺¹ - Uⁿ) / k + E(tₙ, Uⁿ) + ∂j(Uⁿ⁺¹) + N(Uⁿ⁺¹) ∋ 0.

    With the mass lumped and no law, the solution is a clip: the truncation method. With the consistent
    mass it is the L² projection scheme. The methods are collective.

    Raises:
        InputError: If the operator is not linear and symmetric, or the step is too long to be stable.
    """

    def __init__(self, system: System, time: Time, options: Solver, lumped: bool) -> None:
        self.system = system
        self.time = time
        self.lumped = lumped
        self.comm = system.unknowns.comm
        if lumped and system.unknowns.degree > 1:
            raise InputError("the truncation method is for degree 1", "time.scheme")
        self.solver = InclusionSolver(
            system.unknowns, options, repeated=True, constant=system.constant, evolving=True
        )
        self._mass: PETSc.Mat = None
        self._stiffness: PETSc.Mat = None
        self._length = time._length
        self._operator(time._start, time._length)

    def attempt(self, state: State, t: float, dt: float) -> Solution:
        """The solution at the time t, which is dt after the state's."""
        x = state.x
        operator = self._operator(state.time, dt)
        force = operator.residual(x)
        constraints = self.system.constraints(t)
        if not self.lumped or constraints.laws:
            implicit = AffineOperator(operator.fields, self._inertia, times(self._inertia, x) - force)
            return replace(self.solver.solve(implicit, constraints, x), stable=None)
        free = x - force / self._diagonal
        new = np.clip(free, constraints.lower, constraints.upper)
        if anywhere(self.comm, not np.isfinite(new).all()):
            raise ConvergenceError("the solution has grown beyond all bounds")
        # A clip solves its inclusion exactly.
        return Solution(new, self._diagonal * (new - free), constraints, 0.0, 0)

    def _operator(self, t: float, dt: float) -> AffineOperator:
        """E(t, ·). It also makes M / k, if that has changed, and checks the step's stability."""
        operator = self.system.operator(t)
        mass = self.system.mass(t)
        if not isinstance(operator, AffineOperator):
            raise InputError(
                "an explicit scheme needs a linear operator: choose an implicit one", "time.scheme"
            )
        if mass is not self._mass or operator.matrix is not self._stiffness or dt != self._length:
            self._length = dt
            self._mass = mass
            self._stiffness = operator.matrix
            self._diagonal = times(mass, np.ones(self.system.unknowns.size)) / dt
            if anywhere(self.comm, (self._diagonal <= 0).any()):
                raise InputError("an explicit scheme needs a positive capacity everywhere", "time.scheme")
            self._inertia = (
                diagonal_matrix(self.comm, self._diagonal)
                if self.lumped
                else from_rows(self.comm, rows_of(mass) / dt)
            )
            self._require_stable(operator.matrix, ~self.system.constraints(t).fixed)
        return operator

    def _require_stable(self, stiffness: PETSc.Mat, free: np.ndarray) -> None:
        """Raise unless the eigenvalues of k M⁻¹ K on the free unknowns are at most 2."""
        if not is_symmetric(self.comm, stiffness, self._diagonal):
            raise InputError(
                "no stable explicit step is known with a velocity: choose an implicit scheme", "time.scheme"
            )
        gershgorin = largest(self.comm, (abs(rows_of(stiffness)).sum(axis=1) / self._diagonal)[free])
        if self.lumped and gershgorin <= 2 * (1 + 1e-12):
            return
        # Lanczos approaches the eigenvalue from below, hence the margin.
        growth = Pencil(self.comm, self._inertia, free).largest(stiffness, 1e-5) * (1 + 1e-5)
        growth = min(growth, gershgorin) if self.lumped else growth
        if growth > 2:
            limit = 2 * self._length / growth
            unit = 10.0 ** (math.floor(math.log10(limit)) - 3)
            raise InputError(
                f"the step {self._length:.4g} is unstable for this explicit scheme: the largest stable "
                f"step is {math.floor(limit / unit) * unit:.4g}, "
                f"which takes {math.ceil(self.time._count * self.time._length / limit)} steps",
                "time.steps" if self.time.step is None else "time.step",
            )


class ImplicitTruncation(RungeKutta):
    """A backward Euler step that ignores the bounds, then the clip."""

    def __init__(self, system: System, time: Time, options: Solver) -> None:
        super().__init__(system, time, Tableau.radau_iia(1), options)

    def _solve(self, operator: Operator, t: float, x: np.ndarray) -> Solution:
        full = self.system.constraints(t)
        unbounded = replace(
            full,
            lower=np.where(full.fixed, full.lower, -np.inf),
            upper=np.where(full.fixed, full.upper, np.inf),
        )
        return self.solver.solve(operator, unbounded, x)

    def attempt(self, state: State, t: float, dt: float) -> Solution:
        """The clipped solution, with the force of the clip as the bounds' reaction."""
        heat = super().attempt(state, t, dt)
        bounds = self.system.constraints(t)
        new = np.clip(heat.x, bounds.lower, bounds.upper)
        clip = times(self.system.mass(t), np.ones(len(new))) * (new - heat.x) / dt
        constraints = replace(bounds, laws=heat.constraints.laws)
        return replace(heat, x=new, force=heat.force + clip, constraints=constraints, stable=None)
