"""The inclusion with terms on rows B x, whose multipliers are unknowns of their own.

    0 ∈ F(x) + Σ w ∂j(x) + N(x) + Σ Bᵀ w λ + Σ a m,    λ ∈ ∂φ(B x),    m ∈ N(a · x)

Here φ(z) = j(|z|) for |z| ≤ upper. Each Newton step replaces ∂φ by a linear model, which eliminates λ group
by group and leaves a nodal inclusion.

Read `method`, `newton_step`, `interior_point`, `barrier` and `finish` in that order.
"""

from hvi_dolfinx.solver.primal_dual.method import PrimalDualMethod

__all__ = ["PrimalDualMethod"]
