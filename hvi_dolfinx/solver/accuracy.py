"""From a residual to a bound on the error, by one more solve with the reduced Jacobian J.

If no row's excess force, rounding included, is above ρ wᵢ, then the error is at most ρ |J⁻¹| w. Where J is an
M-matrix that is ρ z for the solution of J z = w, and any z with J z ≥ w will do: so an iterative solve is
checked row by row, and cannot overlook a soft mode. For other matrices, ρ |z| is an estimate.

Here ρ is the *level* of the residual, w are the *weights*, and z is the *response*.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from hvi_dolfinx.parallel import anywhere, largest
from hvi_dolfinx.solver.algebra import EPS, Matrix, dot, size_of
from hvi_dolfinx.solver.certificate import Certificate
from hvi_dolfinx.solver.floating import Motions
from hvi_dolfinx.solver.linear import LinearSolver
from hvi_dolfinx.solver.operators import AffineOperator, Operator
from hvi_dolfinx.solver.pieces import Pieces
from hvi_dolfinx.solver.system import ReducedSystem, precise_product

ROUNDING = 4 * EPS  # of a row, over its stiffness times the size of its field

type _Solve = Callable[[ReducedSystem, np.ndarray], np.ndarray | None]


@dataclass(frozen=True)
class Sensitivity:
    """What the reduced Jacobian at a solution tells.

    Attributes:
        error: For each field, the bound on the error. Infinite if none was found.
        condition: max z, for weights that are the stiffness.
        system: The reduced system, in which a node whose multiplier may be rounding is free.
        definite: False if the system may have a direction of negative curvature.
        response: z, in which the softest mode stands out.
    """

    error: np.ndarray
    condition: float
    system: ReducedSystem
    definite: bool
    response: np.ndarray | None = None


def resolution(operator: Operator, x: np.ndarray) -> np.ndarray:
    """For each row, a distance that is small against its field's spread, and large against its rounding."""
    fields = operator.fields
    least, greatest = fields.ranges(x if operator.origin is None else x + operator.origin)
    distance = np.maximum(1e-7 * (greatest - least), 1e-12 * np.maximum(-least, greatest))
    return fields.at_rows(np.where(distance > 0, distance, 1e-9))


class ErrorBound:
    """The bound at one state. Collective.

    Args:
        operator: F.
        pieces: The state.
        linear: Solves for the response.
        loose: The motions that only laws and bounds can hold.
        definite: Also find out whether the reduced Jacobian is positive definite.
        weights: w, if it is not to be the stiffness.
    """

    def __init__(
        self,
        operator: Operator,
        pieces: Pieces,
        linear: LinearSolver,
        loose: list[Motions],
        definite: bool,
        weights: np.ndarray | None,
    ) -> None:
        self.operator = operator
        self.pieces = pieces
        self.linear = linear
        self.loose = loose
        self.definite = definite
        self.fields = operator.fields
        self.comm = operator.fields.comm
        self.matrix: Matrix = operator.derivative(pieces.x)
        self.stiffness = _unfloored_stiffness(operator, pieces)
        self.curvature = pieces.least_curvature(resolution(operator, pieces.x))
        self.sizes = Certificate(operator, pieces.x).sizes(pieces.x, self.stiffness)
        # Fields of different units are each loaded in proportion to their size.
        units = np.where(self.sizes > 0, self.sizes, 1) if self.fields.count > 1 else np.ones(1)
        self.units = self.fields.at_rows(units)
        self.weights = self.units * self.stiffness if weights is None else weights

    def of_state(self) -> Sensitivity:
        """For a state whose residual came from the assembled matrix."""
        level = residual_level(self.operator, self.pieces, self.stiffness, self.sizes, self.units)
        system, response = self._response(self.weights, level, self._solve_checked)
        if response is None:
            return self._failed(system)
        # A body that only rounding seems to hold may be anywhere.
        if self._adrift() or (level and system.nullity > self._nominal_system().nullity):
            return Sensitivity(np.full(self.fields.count, np.inf), 0.0, system, self.definite)
        condition = size_of(self.comm, response / self.units)
        return Sensitivity(level * self.fields.sizes(response), condition, system, self.definite, response)

    def of_correction(self) -> Sensitivity:
        """For a correction, whose load is precise. Its own residual and the data's rounding are left."""
        pieces = self.pieces
        with_chords = self._of_correction()
        tangent = pieces.curvature(convex=False)
        unresolved = (self.fields.at_rows(with_chords.error) > resolution(self.operator, pieces.x)).any()
        softened = (self.curvature.diagonal < tangent.diagonal).any()
        if not (anywhere(self.comm, unresolved) and anywhere(self.comm, softened)):
            return with_chords
        # A kink may be nearer than the resolution and yet beyond the error. Then shorter chords show that.
        self.curvature = tangent
        chord_lengths = 4 * self._of_correction().error
        self.curvature = pieces.least_curvature(self.fields.at_rows(chord_lengths))
        with_short_chords = self._of_correction()
        return with_short_chords if (with_short_chords.error <= chord_lengths).all() else with_chords

    def _of_correction(self) -> Sensitivity:
        """With the present `curvature`."""
        pieces = self.pieces
        gross = self.operator.gross_load(pieces.x) + np.abs(pieces.force) + np.abs(pieces.resistance)
        system, from_data = self._response(ROUNDING * gross, 1.0, self._solve)
        if from_data is None:
            return self._failed(system)
        from_residual = self._solve(system, pieces.excess)
        if from_residual is None:
            return self._failed(system)
        if self._releases_a_node(system, from_residual):
            system, from_data = self._response(ROUNDING * gross + np.abs(pieces.excess), 1.0, self._solve)
            if from_data is None:
                return self._failed(system)
        response = self._solve(system, irregular(self.comm.rank, self.weights))
        if response is None:
            return self._failed(system)
        error = self.fields.sizes(from_data) + self.fields.sizes(from_residual)
        if self.operator.noise is not None:
            from_noise = self._solve(system, self.operator.noise)
            if from_noise is None:
                return self._failed(system)
            error += 2 * self.fields.sizes(from_noise)
        if self._adrift():
            error += np.inf
        return Sensitivity(error, size_of(self.comm, response / self.units), system, self.definite, response)

    def _releases_a_node(self, system: ReducedSystem, change: np.ndarray) -> bool:
        """Whether the change may free a held node. The next ones could follow, and the body move far more."""
        held = ~system.free & ~self.pieces.constraints.fixed
        weak = self.pieces.slack < 2 * np.abs(system.times(change))
        return anywhere(self.comm, (held & weak).any())

    def _adrift(self) -> bool:
        """Whether the load drives a free motion. Far along it, or in a stiff body, no residual shows that."""
        bodies = self._nominal_system().motions
        return not all(motions.balanced(self.operator, self.pieces) for motions in bodies)

    def _failed(self, system: ReducedSystem) -> Sensitivity:
        return Sensitivity(np.full(self.fields.count, np.inf), np.inf, system, False)

    def _nominal_system(self) -> ReducedSystem:
        """With every node held that has a multiplier, however small."""
        return self._system(self.pieces.slack > 0)

    def _system(self, held: np.ndarray) -> ReducedSystem:
        held = held | self.pieces.constraints.fixed
        resisted = self.curvature.projector(0) if self.loose else None
        motions = [free for body in self.loose if (free := body.unheld(held, resisted)).count]
        product = precise_product(self.operator, self.pieces.x)
        return ReducedSystem(self.comm, self.matrix, self.curvature, self.stiffness, ~held, motions, product)

    def _response(
        self, weights: np.ndarray, level: float, solve: _Solve
    ) -> tuple[ReducedSystem, np.ndarray | None]:
        """The system in which only those nodes are held that stay so under the error, and its z."""
        slack = self.pieces.slack
        load = irregular(self.comm.rank, weights)
        held = slack > level * load
        for attempt in range(4):
            system = self._system(held)
            response = solve(system, load)
            if response is None:
                break
            force_error = level * (load + np.abs(system.times(response)))
            doubtful = held & (slack < force_error)
            if not anywhere(self.comm, doubtful.any()):
                break
            # Their neighbours would be next, so all that are nearly as weak go with them; in the end, all.
            threshold = 30 * largest(self.comm, (force_error / self.stiffness / self.units)[doubtful])
            if attempt >= 2:
                threshold = np.inf
            held = held & ~doubtful & (slack > threshold * self.stiffness * self.units)
        return system, response

    def _solve(self, system: ReducedSystem, load: np.ndarray) -> np.ndarray | None:
        return system.solve(self.linear, load, 1e-8, self.definite)

    def _solve_checked(self, system: ReducedSystem, load: np.ndarray) -> np.ndarray | None:
        if system.product is not None:  # rounding z alone would fail the check
            return self._solve(system, load)
        return supersolution(system, self.linear, load, self.definite)


def _unfloored_stiffness(operator: Operator, pieces: Pieces) -> np.ndarray:
    """That of the derivative's own rows, without the floor that a degenerate operator gives its residual."""
    if isinstance(operator, AffineOperator):
        return pieces.stiffness
    return operator.fields.stiffness(operator.derivative(pieces.x).copy())  # the original keeps its own


def residual_level(
    operator: Operator,
    pieces: Pieces,
    stiffness: np.ndarray,
    sizes: np.ndarray,
    units: np.ndarray | float = 1.0,
) -> float:
    """ρ: the largest excess force of a row, with what rounding may hide, over its weight. Collective.

    Args:
        operator: F.
        pieces: The state.
        stiffness, units: A row's weight is their product.
        sizes: Those of the fields, from `Certificate.sizes`.
    """
    free_forces = np.where(pieces.slack > 0, 0, np.abs(pieces.force))
    excess = np.maximum(np.abs(pieces.excess) - pieces.rounding, 0) + ROUNDING * free_forces
    distances = excess / stiffness + ROUNDING * operator.fields.at_rows(sizes)
    return largest(operator.fields.comm, distances / units)


def supersolution(
    system: ReducedSystem, linear: LinearSolver, load: np.ndarray, definite: bool
) -> np.ndarray | None:
    """A z for which J z is between the load and three times it in every free row, or None. Collective.

    Args:
        system: J.
        linear: Solves it. It is escalated until it passes the check.
        load: Positive.
        definite: Insist that J is. Conjugate gradients then go on until they cannot have missed a negative
            curvature.
    """
    wanted = system.balanced(load)
    scale = np.maximum(np.abs(load), 1e-300)
    while True:
        response = np.zeros(len(load))
        remainder = wanted
        accuracy = 1e-3
        for _ in range(4):
            change = system.solve(linear, remainder, accuracy, definite)
            if change is None:
                return None
            response += change
            remainder = (wanted - system.times(response)) * system.unpinned
            relative = remainder / scale
            defect = 2 * size_of(system.comm, relative)
            if definite:
                defect = max(defect, 30 * dot(system.comm, relative, relative) ** 0.5)
            if defect <= 1:
                return 2 * response
            accuracy = min(max(0.3 / defect, 1e-10), 0.1)
        if not linear.escalate():
            return None


def irregular(seed: int, weights: np.ndarray) -> np.ndarray:
    """Between once and twice the weights, at random, so that no mode is orthogonal to the load."""
    return weights * np.random.default_rng(seed).uniform(1, 2, len(weights))
