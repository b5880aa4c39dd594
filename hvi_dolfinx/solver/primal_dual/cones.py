"""The second-order cone {(t, z): |z| ≤ t}, with a point in each column of an array."""

import numpy as np

from hvi_dolfinx.solver.rows import inner, norms


def hyperbolic_norm(points: np.ndarray) -> np.ndarray:
    """√(t² - |z|²), which is positive inside the cone."""
    length = norms(points[1:])
    return np.sqrt((points[0] - length) * (points[0] + length))


def jordan_product(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """a ∘ b. Two points of the cone are complementary if it is zero."""
    result = a[0] * b + b[0] * a
    result[0] = inner(a, b)
    return result


def approach_rate(unit: np.ndarray, norm: np.ndarray, direction: np.ndarray) -> float:
    """One over the step along the direction at which the first point leaves the cone; 0 if none does.

    Args:
        unit, norm: The points over their hyperbolic norms, and those norms.
        direction: For each point.
    """
    # A hyperbolic rotation takes each point to the cone's axis, where the distance is plain.
    axial = unit[0] * direction[0] - inner(unit[1:], direction[1:])
    lateral = direction[1:] - (axial + direction[0]) / (unit[0] + 1) * unit[1:]
    return float(((norms(lateral) - axial) / norm).max(initial=0))


class Scaling:
    """Nesterov and Todd's scaling of primal points p and dual points q: the symmetric W with W p = W⁻¹ q.

    W² = modulus (2 w wᵀ - diag(1, -1, ..., -1)), for the vector w = `axis` of hyperbolic norm 1. Newton's
    equation for p ∘ q = μ (1, 0) is then dq + W² dp = `right_hand_side`.
    """

    def __init__(self, primal: np.ndarray, dual: np.ndarray) -> None:
        self._primal = primal
        self._dual = dual
        self._primal_norm = hyperbolic_norm(primal)
        self._dual_norm = hyperbolic_norm(dual)
        self._primal_unit = primal / self._primal_norm
        self._dual_unit = dual / self._dual_norm
        self.modulus = self._dual_norm / self._primal_norm
        self.axis = self._dual_unit - self._primal_unit
        self.axis[0] = self._dual_unit[0] + self._primal_unit[0]
        self.axis /= np.sqrt(2 + 2 * inner(self._primal_unit, self._dual_unit))

    def _rotated(self, vectors: np.ndarray, sign: int) -> np.ndarray:
        """W / √modulus times the vectors; its inverse if the sign is -1."""
        axis = self.axis
        lateral = sign * inner(axis[1:], vectors[1:])
        result = vectors + sign * (vectors[0] + lateral / (1 + axis[0])) * axis
        result[0] = axis[0] * vectors[0] + lateral
        return result

    def right_hand_side(self, target: float, primal_step: np.ndarray, dual_step: np.ndarray) -> np.ndarray:
        """For p ∘ q = target (1, 0), with Mehrotra's second-order term from the predictor's steps."""
        wanted = -jordan_product(self._rotated(primal_step, 1), self._rotated(dual_step, -1))
        wanted[0] += target
        # Divide by W p in the Jordan algebra. Its factor √modulus cancels that of the W which follows.
        scaled = self._rotated(self._primal, 1)
        axial = (scaled[0] * wanted[0] - inner(scaled[1:], wanted[1:])) / self._primal_norm**2
        quotient = (wanted - axial * scaled) / scaled[0]
        quotient[0] = axial
        return self._rotated(quotient, 1) - self._dual

    def approach_rate(self, primal_step: np.ndarray, dual_step: np.ndarray) -> float:
        """One over the longest step that keeps all points in the cone."""
        primal = approach_rate(self._primal_unit, self._primal_norm, primal_step)
        return max(primal, approach_rate(self._dual_unit, self._dual_norm, dual_step))
