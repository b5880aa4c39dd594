"""Loads that cancel along a rigid motion that nothing holds, but for the error of their quadrature.

Any net force would send the body away for ever. So, as in a pure Neumann problem, the load is projected onto
the complement of those motions. A larger net force is left as it is, and the solve refuses it.
"""

from collections.abc import Callable

import numpy as np

from hvi_dolfinx.parallel import total
from hvi_dolfinx.solver import Constraints, Unknowns
from hvi_dolfinx.solver.algebra import size_of
from hvi_dolfinx.solver.floating import Motions

_QUADRATURE_ERROR = 1e-6  # the share of the loads' sum that a net force may have


class BalancedLoads:
    """A solid's load vector at a time, without such a net force. Collective.

    Args:
        loads: Gives the load vector as it is assembled.
        unknowns: They know the bodies and their motions.
        constraints: Gives the supports and the contact at a time.
        turning: The unknowns that an obstacle may hold, in whatever direction.
    """

    def __init__(
        self,
        loads: Callable[[float], np.ndarray],
        unknowns: Unknowns,
        constraints: Callable[[float], Constraints],
        turning: np.ndarray,
    ) -> None:
        self.loads = loads
        self.unknowns = unknowns
        self.constraints = constraints
        self.turning = turning
        self.comm = unknowns.comm
        self._unsupported: list[Motions] | None = None  # what the supports leave of each body's motions

    def __call__(self, t: float) -> np.ndarray:
        load = self.loads(t)
        if self._unsupported == []:
            return load
        constraints = self.constraints(t)
        if self._unsupported is None:
            every = [Motions.of(self.comm, body).unheld(constraints.fixed) for body in self.unknowns.bodies()]
            self._unsupported = [motions for motions in every if motions.count]
        for motions in self._unsupported:
            free = motions.unheld(constraints.nonsmooth | self.turning)
            if not free.count:
                continue
            gross = total(self.comm, np.abs(load[free.body.unknowns]).sum()) * size_of(self.comm, free.basis)
            if (np.abs(free.imbalance(load)) <= _QUADRATURE_ERROR * gross).all():
                load = load - free.drift(load, np.ones(len(load)))
        return load
