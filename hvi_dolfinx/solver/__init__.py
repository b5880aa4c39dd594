"""The nodal inclusion 0 ∈ F(x) + Σ w ∂j(x) + N(x), solved on SNES and certified. No physics here."""

from hvi_dolfinx.solver.constraints import Constraints, Discs
from hvi_dolfinx.solver.fields import Fields
from hvi_dolfinx.solver.inclusion import InclusionSolver, Solution
from hvi_dolfinx.solver.nodal_law import NodalLaw
from hvi_dolfinx.solver.operators import AffineOperator, Body, Operator, Unknowns
from hvi_dolfinx.solver.options import Solver

__all__ = [
    "AffineOperator",
    "Body",
    "Constraints",
    "Discs",
    "Fields",
    "InclusionSolver",
    "NodalLaw",
    "Operator",
    "Solution",
    "Solver",
    "Unknowns",
]
