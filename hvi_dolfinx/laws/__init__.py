"""Graphs of subdifferentials, and the named laws of the literature."""

from hvi_dolfinx.laws.law import Law
from hvi_dolfinx.laws.named import (
    exponential_threshold,
    falling_wall,
    one_way_wall,
    sawtooth,
    thick_wall,
    threshold_flux,
)

__all__ = [
    "Law",
    "exponential_threshold",
    "falling_wall",
    "one_way_wall",
    "sawtooth",
    "thick_wall",
    "threshold_flux",
]
