"""Graphs of subdifferentials, and the named laws of the literature."""

from hvi_dolfinx.laws.law import Law
from hvi_dolfinx.laws.named import (
    cohesive_zone,
    coulomb,
    exponential_threshold,
    falling_wall,
    normal_compliance,
    normal_glue,
    one_way_wall,
    power_friction,
    sawtooth,
    slip_weakening,
    tangential_glue,
    thick_wall,
    threshold_flux,
    tresca,
)

__all__ = [
    "Law",
    "cohesive_zone",
    "coulomb",
    "exponential_threshold",
    "falling_wall",
    "normal_compliance",
    "normal_glue",
    "one_way_wall",
    "power_friction",
    "sawtooth",
    "slip_weakening",
    "tangential_glue",
    "thick_wall",
    "threshold_flux",
    "tresca",
]
