"""The physics: UFL forms in, a nodal inclusion out."""

from hvi_dolfinx.models.diffusion import Diffusion
from hvi_dolfinx.models.entries import Bonding, Boundary, Contact, Interior, Memory
from hvi_dolfinx.models.problem import EvolutionProblem, InequalityProblem, Term
from hvi_dolfinx.models.run import Result
from hvi_dolfinx.models.solid import Solid

__all__ = [
    "Bonding",
    "Boundary",
    "Contact",
    "Diffusion",
    "EvolutionProblem",
    "InequalityProblem",
    "Interior",
    "Memory",
    "Result",
    "Solid",
    "Term",
]
