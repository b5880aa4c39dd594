"""Convergence studies and the uniqueness check."""

from hvi_dolfinx.analysis.uniqueness import check

__all__ = ["check"]
