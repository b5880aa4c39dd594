"""From a scheme's name to its stepper."""

from hvi_dolfinx.solver import Solver
from hvi_dolfinx.stepping.runge_kutta import RungeKutta
from hvi_dolfinx.stepping.system import Stepper, System
from hvi_dolfinx.stepping.time import Time
from hvi_dolfinx.stepping.truncation import Explicit, ImplicitTruncation


def stepper_for(system: System, time: Time, options: Solver) -> Stepper:
    """The stepper of `time.scheme` for a system with a mass. Collective."""
    if time._tableau is not None:
        return RungeKutta(system, time, time._tableau, options)
    if time.scheme == "implicit-truncation":
        return ImplicitTruncation(system, time, options)
    return Explicit(system, time, options, lumped=time.scheme == "truncation")
