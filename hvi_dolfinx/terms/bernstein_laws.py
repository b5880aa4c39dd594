"""Laws and bounds whose unknowns are Bernstein coefficients, while their data are values at the nodes."""

from dataclasses import replace

from mpi4py import MPI

import numpy as np

from hvi_dolfinx.expressions.tree import live
from hvi_dolfinx.fem.nodal_values import Converter
from hvi_dolfinx.parallel import agreed, anywhere
from hvi_dolfinx.solver import NodalLaw
from hvi_dolfinx.solver.algebra import EPS

BERNSTEIN_NOTE = (
    ". At this degree a bound acts by its Bernstein coefficients, which on an edge are twice the middle "
    "value less the mean of the ends. They can cross where curved bounds only touch or come close: then "
    "part the bounds, put a vertex there, or use degree 1"
)


def on_coefficients(comm: MPI.Comm, law: NodalLaw, convert: Converter) -> NodalLaw:
    """The law, with its graph moved along u at each node so that its breaks are Bernstein coefficients too.

    A u that rests on a curved break then equals it, as it would a bound. The move is O(h²), and keeps the
    graph's shape. A node whose breaks call for different moves is left as it is. Collective.
    """
    formulas = law.law._graph.breaks
    if not any(live(each.variables) or each.variables - {"t"} for each in formulas):
        return law
    with agreed(comm), np.errstate(all="ignore"):
        breaks = np.broadcast_to(law.breaks, (len(formulas), len(law.nodes)))
    moves = np.array([convert(each) - each for each in breaks])
    rounding = 16 * EPS * np.abs(breaks).max(axis=0)
    moved = (np.ptp(moves, axis=0) <= rounding + 1e-6 * np.abs(moves[0])) & (np.abs(moves[0]) > rounding)
    if not anywhere(comm, moved.any()):
        return law
    variables = law.variables | {"stretch": 1.0, "centre": np.where(moved, moves[0], 0)}
    return replace(law, law=law.law._stretched(1), variables=variables)
