"""Friction on the rate of slip. By backward Euler it is a law in the length r that a node slides in one step:

    ut = slid + r,      vt = r / duration

The variable `slid` is the length slid before, and `duration` that of the step.
"""

from hvi_dolfinx.expressions import apply, variable
from hvi_dolfinx.laws.graph import FormulaGraph, Graph
from hvi_dolfinx.laws.polyline import Polyline
from hvi_dolfinx.laws.switches import split_at_switches


def in_one_step(graph: Graph, of_speed: bool) -> Graph:
    """The graph in r ≥ 0.

    Args:
        graph: In the length slid, with the speed as the variable `vt`. For a table the result also has the
            variable `reached`, the table's value at `slid`.
        of_speed: The graph's argument is the speed instead.
    """
    r = variable("u")
    slid = variable("slid")
    duration = variable("duration")
    if not graph.breaks and not of_speed:  # then any switch is in the speed
        piece = graph.pieces[0].substitute(u=slid + r * duration, vt=r)
        in_speed = FormulaGraph(*split_at_switches([], [piece]))
        if in_speed.breaks:
            return in_one_step(in_speed, of_speed=True)
    if of_speed:
        pieces = [each.substitute(u=r / duration) for each in graph.pieces]
        return FormulaGraph([each * duration for each in graph.breaks], pieces)

    pieces = [each.substitute(u=slid + r, vt=r / duration) for each in graph.pieces]
    if graph.breaks:
        # The pieces that lie behind shrink to the point 0, where they must feign no jumps.
        reached = variable("reached") if isinstance(graph, Polyline) else graph.formula()
        reached = reached.substitute(u=slid, vt=0)
        for k, end in enumerate(graph.breaks):
            pieces[k] = apply("where", slid < end, pieces[k], reached)
    return FormulaGraph([apply("max", each - slid, 0) for each in graph.breaks], pieces)
