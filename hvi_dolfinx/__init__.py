"""Certified variational and hemivariational inequalities on FEniCSx."""

__version__ = "0.1.0"
