"""Semismooth Newton for laws that follow unknowns or multipliers, as Coulomb's follows the pressure.

It minimises no energy. Read `slips`, `projections`, `state`, `step` and `newton` in that order.
"""

from hvi_dolfinx.solver.coupled.newton import CoupledOutcome, CoupledTask
from hvi_dolfinx.solver.coupled.projections import SlipProjection
from hvi_dolfinx.solver.coupled.slips import Followed, Slips

__all__ = ["CoupledOutcome", "CoupledTask", "Followed", "SlipProjection", "Slips"]
