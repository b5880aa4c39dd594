"""The p-Laplacian for 1 < p < 2, whose flux a(g) = |g|^(p-2) g has an infinite slope at g = 0.

At p = 1.1, the rounding of a flat u makes fluxes of a fortieth of the largest. So the flux σ cannot be
computed from u. It is an unknown of its own at each quadrature point, bound to u by the inverse law
∇u = a⁻¹(σ), which is smooth. The method of multipliers solves for the pair. With λ the last round's flux, a
round takes σ from

    ∇u = a⁻¹(σ) + ε (σ - λ)

whose slope is at most 1/ε. When σ has settled, the last term is gone, whatever ε is.
"""

from functools import cached_property
from typing import Any

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from hvi_dolfinx.fem.assembly import FormOperator
from hvi_dolfinx.fem.precise import PreciseForms
from hvi_dolfinx.parallel import largest, smallest
from hvi_dolfinx.physics.p_laplacian import PowerLaw, gradient_for, lengths
from hvi_dolfinx.solver import Operator, Relaxation
from hvi_dolfinx.solver.algebra import size_of, times

_LEAST_SLOPE = 1e-3  # of max |u| over the mesh's extent: the scale of a state that is flatter
_FLAT = 1e-12  # of the steepest slope: a lesser one may be rounding
_NEARLY_FLAT = 1e-6
_STIFF = 1e-8  # the softness of the Jacobian that stands for the true one
_TINY = 1e-300


class SingularPLaplacian(PowerLaw):
    """The p-Laplacian for 1 < p < 2. The arguments are those of `PowerLaw`. Collective."""

    @cached_property
    def tangent(self) -> fem.Function:
        """D at the quadrature points."""
        return self.point_function(rank=2)

    def flux_change(self, gradient: Any) -> Any:
        """With the `tangent` for D."""
        return self.tangent * gradient

    def at(self, t: float) -> Operator:
        """The operator with its coefficients and loads at the time t."""
        self.prepare(t)
        return _SingularOperator(self, t, self.loads(t))

    def gradients_of(self, x: np.ndarray) -> np.ndarray:
        """∇u for the unknowns x, a row for each quadrature point, free of the rounding of an offset."""
        least = smallest(self.space.comm, x)
        greatest = largest(self.space.comm, x, -np.inf)
        exactly_subtracted = greatest - least <= min(abs(least), abs(greatest))
        self.space.assign(self.u, x - least if exactly_subtracted else x)
        return self.gradients()

    def lower_order_force(self, x: np.ndarray) -> np.ndarray | float:
        """That of the reaction and the velocity, likewise."""
        return 0.0 if self.lower_order is None else self._precise_lower_order.residual(x)

    def flux_force(self, flux: np.ndarray) -> np.ndarray:
        """∫ κ σ·∇v, for a row of σ at each quadrature point."""
        self._flux.x.array[:] = flux.ravel()
        return self.space.vector(self._flux_work)

    @cached_property
    def _precise_lower_order(self) -> PreciseForms:
        return PreciseForms(self.space, self._lower_order_form, self._lower_order_form, self.u)

    @cached_property
    def _flux(self) -> fem.Function:
        return self.point_function(rank=1)

    @cached_property
    def _flux_work(self) -> fem.Form:
        return self.space.compiled(self.work(self._flux))


class _SingularOperator(FormOperator):
    """The operator at one time. Its residual has the flux a(∇u), which is good for the energy alone."""

    source: SingularPLaplacian

    def slope_scale(self, gradients: np.ndarray, size: float) -> float:
        """G: the steepest of these slopes, but no less than a share of max |u| = `size` over the mesh."""
        steepest = largest(self.fields.comm, lengths(gradients))
        return max(steepest, _LEAST_SLOPE * size / self.source.extent, 1e-150)

    def relaxation(self) -> Relaxation:
        """The method of multipliers for the flux."""
        return _FluxRelaxation(self)

    def jacobian(self, x: np.ndarray) -> PETSc.Mat:
        """The derivative, with a cap on its infinite slope."""
        return self.relaxation().around(x, _STIFF, size_of(self.fields.comm, x)).jacobian(0 * x)

    def derivative(self, x: np.ndarray) -> PETSc.Mat:
        """The same."""
        return self.jacobian(x)

    def stiffness(self, x: np.ndarray) -> np.ndarray:
        """That of the Laplacian with the least diffusivity, G^(p-2), plus that of the lower-order terms.

        Where u is flat the Jacobian's own diagonal would make any force look like no way at all.
        """
        source = self.source
        size = max(size_of(self.fields.comm, x), 1e-6 * np.max(self.inherited))
        slope = self.slope_scale(source.gradients_of(x), size)
        source.prepare(self.t)
        return source.stiffness(slope ** (source.exponent - 2))

    def gross_load(self, x: np.ndarray) -> np.ndarray:
        """|load|."""
        return np.abs(self.load)


class _FluxRelaxation(Relaxation):
    """Carries the flux from round to round."""

    _round: "_Round"

    def __init__(self, operator: _SingularOperator) -> None:
        self.operator = operator
        self._flux: np.ndarray | None = None
        self._dropped: np.ndarray = np.array(False)  # at each point, since it was last steep

    def around(self, origin: np.ndarray, softness: float, size: float) -> Operator:
        """The next round's operator. The first one's λ is a(∇u)."""
        source = self.operator.source
        gradients = source.gradients_of(origin)
        if self._flux is None:
            self._flux = gradients * lengths(gradients).clip(_TINY) ** (source.exponent - 2)
        slope = self.operator.slope_scale(gradients, size)
        # Where u has come to lie flat on an obstacle, the inverse law would let the old flux linger, and pass
        # it on to the multiplier. So it is dropped, once: where it is needed, the balance brings it back.
        flat = lengths(gradients) <= _FLAT * slope
        self._flux = np.where(flat & ~self._dropped, 0.0, self._flux)
        self._dropped = flat | (self._dropped & (lengths(gradients) <= _NEARLY_FLAT * slope))
        self._round = _Round(self.operator, origin, gradients, self._flux, slope, softness)
        return self._round

    def accept(self, correction: np.ndarray) -> tuple[float, float]:
        """Keep the flux, and measure max |∇u - a⁻¹(σ)|: over G, and times the mesh's extent."""
        source = self.operator.source
        gradients = self._round.gradients(correction)
        self._flux = self._round.flux(gradients)
        gap = largest(source.space.comm, lengths(gradients - gradient_for(self._flux, source.exponent)))
        return gap / self._round.slope, gap * source.extent


class _Round(FormOperator):
    """δ ↦ F(origin + δ), with σ from ∇u = a⁻¹(σ) + ε (σ - λ). The sum origin + δ is never rounded.

    Args:
        operator: F.
        origin: The state that is corrected.
        gradients: Its ∇u.
        last_flux: λ.
        slope: G, the steepest slope to reckon with.
        softness: ε, in units of G / a(G).
    """

    source: SingularPLaplacian

    def __init__(
        self,
        operator: _SingularOperator,
        origin: np.ndarray,
        gradients: np.ndarray,
        last_flux: np.ndarray,
        slope: float,
        softness: float,
    ) -> None:
        source = operator.source
        super().__init__(source, operator.t, operator.load)
        self.origin = origin
        self.slope = slope
        self._origin_gradients = gradients
        self._last_flux = last_flux
        self._compliance = softness * slope ** (2 - source.exponent)  # ε
        self._predicted_flux: np.ndarray | None = None
        source.prepare(self.t)
        self._origin_force = source.lower_order_force(origin) - self.load
        self._stiffness = source.stiffness(slope ** (source.exponent - 2))

    def gradients(self, correction: np.ndarray) -> np.ndarray:
        """∇(origin + correction), a row for each quadrature point."""
        return self._origin_gradients + self.source.gradients_of(correction)

    def flux(self, gradients: np.ndarray) -> np.ndarray:
        """σ for these gradients. It points along ∇u + ε λ."""
        shifted = gradients + self._compliance * self._last_flux
        length = lengths(shifted).clip(1e-100 * self.slope)
        return _flux_size(length, self._compliance, self.source.exponent) * (shifted / length)

    def residual(self, x: np.ndarray) -> np.ndarray:
        source = self.source
        source.prepare(self.t)
        force = self._origin_force + source.flux_force(self.flux(self.gradients(x)))
        return force if source.lower_order is None else force + times(source.lower_order(), x)

    def precise_residual(self, x: np.ndarray) -> np.ndarray:
        return self.residual(x)

    def _tangent(self, flux: np.ndarray) -> np.ndarray:
        """dσ/d∇u = (c + ε B)⁻¹ B, where a' = B / c with c = |a⁻¹(σ)| / |σ| and B = I - (2 - p) n nᵀ.

        n is the direction of σ. Along it a' is 1 / (p - 1) times less than the secant, so a step that lessens
        the flux overshoots. Hence one factor n is the flux that the last step predicted, over |σ|, and at
        most 1 long: a primal-dual Newton method.
        """
        p = self.source.exponent
        size = lengths(flux).clip(_TINY)
        predicted = flux if self._predicted_flux is None else self._predicted_flux
        dyad = (flux / size)[:, :, None] * (predicted / np.maximum(size, lengths(predicted)))[:, None, :]
        identity = np.eye(flux.shape[1])
        anisotropy = identity - (2 - p) * (dyad + dyad.mT) / 2
        secant_compliance = size[:, :, None] ** ((2 - p) / (p - 1))
        return np.linalg.solve(secant_compliance * identity + self._compliance * anisotropy, anisotropy)

    def linearise(self, x: np.ndarray) -> None:
        self.source.prepare(self.t)
        self.source.tangent.x.array[:] = self._tangent(self.flux(self.gradients(x))).ravel()

    def derivative(self, x: np.ndarray) -> PETSc.Mat:
        if self._predicted_flux is not None:
            self._predicted_flux = None
            self.forget()
        return self.jacobian(x)

    def note_step(self, x: np.ndarray, step: np.ndarray) -> None:
        flux = self.flux(self.gradients(x))
        self._predicted_flux = flux + np.einsum(
            "qij,qj->qi", self._tangent(flux), self.source.gradients_of(step)
        )
        self.forget()

    def stiffness(self, x: np.ndarray) -> np.ndarray:
        return self._stiffness

    def gross_load(self, x: np.ndarray) -> np.ndarray:
        return np.abs(self.load) + np.abs(self._origin_force + self.load)


def _flux_size(length: np.ndarray, compliance: float, exponent: float) -> np.ndarray:
    """The root s of s^q + ε s = length, for q = 1 / (p - 1) and the `compliance` ε.

    Each term alone gives an upper bound. From the lower of the two, Newton's method falls to the root.
    """
    power = 1 / (exponent - 1)
    true_root = length ** (exponent - 1)
    bound = np.minimum(true_root, length / compliance)
    # For s = share · bound, the equation is curved · share^q + straight · share = 1.
    curved = (bound / true_root) ** power
    straight = compliance * bound / length
    share = np.ones_like(length)
    for _ in range(60):
        slope = curved * share ** (power - 1)
        step = ((slope + straight) * share - 1) / (power * slope + straight)
        share -= step
        if not (power * np.abs(step) > 1e-8).any():  # it converges quadratically
            break
    return share * bound
