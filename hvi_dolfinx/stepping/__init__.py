"""Time stepping: a semi-discrete system in, one inclusion a step out."""

from hvi_dolfinx.stepping.tableaux import Tableau
from hvi_dolfinx.stepping.time import Time

__all__ = ["Tableau", "Time"]
