"""Formulas in x, y, z, t and a law's variables: one tree that serves both NumPy and UFL."""

from hvi_dolfinx.expressions.convert import Value, constant, expression
from hvi_dolfinx.expressions.tree import Expression, apply, number, variable

__all__ = ["Expression", "Value", "apply", "constant", "expression", "number", "variable"]
