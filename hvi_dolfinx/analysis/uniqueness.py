"""Whether a solution is known to be unique. A "yes" rests on a proof for every step and stage of the run."""

from typing import Any

from hvi_dolfinx.analysis.diffusion_uniqueness import DiffusionCheck
from hvi_dolfinx.analysis.solid_uniqueness import examine_solid
from hvi_dolfinx.analysis.verdict import Verdict
from hvi_dolfinx.models.evolution import SystemRun
from hvi_dolfinx.models.run import Model, Run
from hvi_dolfinx.models.solid_run import SolidRun


def check(model: Model) -> Verdict:
    """Validate a model without solving it, and say whether its solution is known to be unique. Collective."""
    return examine(model, model._start())


def examine(model: Any, run: Run) -> Verdict:
    """The same, for a run that has been set up."""
    if isinstance(run, SystemRun):
        return DiffusionCheck(model, run).verdict()
    assert isinstance(run, SolidRun)
    return examine_solid(run)
