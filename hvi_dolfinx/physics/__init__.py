"""The built-in models. Each turns the user's words into a Problem, and names its fields."""

from hvi_dolfinx.physics.diffusion import Diffusion
from hvi_dolfinx.physics.entries import Bonding, Boundary, Contact, Gradient, Integral, Interior, Memory
from hvi_dolfinx.physics.solid import Solid
from hvi_dolfinx.terms.contact_entry import Stretch
from hvi_dolfinx.terms.entry_state import State
from hvi_dolfinx.terms.obstacle import Obstacle

__all__ = [
    "Bonding",
    "Boundary",
    "Contact",
    "Diffusion",
    "Gradient",
    "Integral",
    "Interior",
    "Memory",
    "Obstacle",
    "Solid",
    "State",
    "Stretch",
]
