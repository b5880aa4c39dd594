"""What a solid reports: stresses, tractions, the contact's status, and reactions."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from dolfinx import fem

from hvi_dolfinx.expressions.tree import COORDINATES, restricted
from hvi_dolfinx.models.entries import labels
from hvi_dolfinx.models.run import Trace
from hvi_dolfinx.models.space import Space
from hvi_dolfinx.parallel import total
from hvi_dolfinx.solver.algebra import times

if TYPE_CHECKING:
    from hvi_dolfinx.models.solid_run import SolidRun

OPEN, STICK, SLIP = 1, 2, 3  # and 0 away from the contact


def fields(run: SolidRun) -> dict[str, fem.Function]:
    """At a corner between two sides, a scalar is the larger of their values, and the vectors add up."""
    result, space = {}, run.space
    space.assign(run.u, run.x)
    for name, (V, formula) in run.stress_formulas.items():
        result[name] = fem.Function(V, name=name)
        result[name].interpolate(formula)
    if run.contact is None or run.tractions is None:
        return result
    nodes, found = run.contact.nodes, run.tractions
    at, count = nodes.nodes[nodes.side_node], space.owned // space.block
    scalars = run.scalars

    def greatest(name: str, values: np.ndarray) -> None:
        spread, order = np.zeros(count), np.argsort(np.abs(values), kind="stable")
        spread[at[order]] = values[order]
        result[name] = scalars.function(spread, name)

    limited = np.array(
        [entry.gap is not None or entry.normal is not None for entry in run.model.contact], float
    )
    apart = (nodes.by_side(limited[nodes.entry]) > 0) & ~found.closed & (found.pressure <= 0)
    greatest("pressure", found.pressure)
    greatest("status", np.select([apart, found.ut == 0], [OPEN, STICK], SLIP))
    traction = np.zeros((count, space.block))
    np.add.at(traction, at, found.tangential)
    result["tangential_traction"] = Space(space.V).function(traction.ravel(), "tangential_traction")
    if run.bonded:
        weights = nodes.weights * np.isin(nodes.entry, list(run.bonded))
        greatest("bonding", nodes.by_side(weights * run.beta()) / nodes.by_side(weights).clip(1e-300))
    return result


def totals(run: SolidRun) -> dict[str, float]:
    """The force that each support and each foundation exerts on the body, and the state of the contact."""
    assert run.solution is not None
    model, space, dim = run.model, run.space, run.space.block
    force = (
        run.solution.force
        if space.restriction is None
        else times(space.restriction, run.solution.force, transposed=True)
    )
    force, sums, extra = force.reshape(-1, dim).copy(), [], {}
    if run.contact and run.tractions:
        nodes, found = run.contact.nodes, run.tractions
        side = nodes.side
        gapped = nodes.weights * np.array([entry.gap is not None for entry in model.contact])[nodes.entry]
        rubbed = nodes.weights * found.friction
        pushes = (
            nodes.weights * found.normal
            + (found.rigid * nodes.area)[side] * gapped / nodes.by_side(gapped).clip(1e-300)[side]
        )
        drags = (found.tangential * nodes.area[:, None])[side] * (
            rubbed / nodes.by_side(rubbed).clip(1e-300)[side]
        )[:, None]
        exerted = drags - pushes[:, None] * nodes.normals[side]
        np.subtract.at(force, nodes.nodes[nodes.side_node[side]], exerted)
        sums = [exerted[nodes.entry == k].sum(axis=0) for k in range(len(model.contact))]
        extra["contact_measure"] = float(total(run.comm, nodes.area @ (found.closed | (found.pressure > 0))))
    if run.bonded:
        glue, area = total(
            run.comm,
            np.sum([[each.areas @ each.values, each.areas.sum()] for each in run.bonded.values()], axis=0),
        )
        extra["mean_bonding"] = float(glue / area)
    held = {k: entry for k, entry in enumerate(model.boundary) if entry.displacement is not None}
    sums = [(force * (run.supports.holder.reshape(-1, dim) == k)).sum(axis=0) for k in held] + sums
    reactions = zip(labels([*held.values(), *model.contact]), total(run.comm, sums).tolist(), strict=True)
    return {
        f"reaction_{name}_{axis}": value
        for name, vector in reactions
        for axis, value in zip(COORDINATES, vector, strict=False)
    } | extra


def traces(run: SolidRun) -> list[Trace]:
    if run.contact is None or run.tractions is None:
        return []
    nodes, found, result = run.contact.nodes, run.tractions, []
    given, gap = run.contact.variables(run.time, run.beta(), run.pressure), run.contact.gap(run.time)
    for k, (name, entry) in enumerate(zip(labels(run.model.contact), run.model.contact, strict=True)):
        own = np.flatnonzero(nodes.entry == k)
        own = own if entry.bonding else own[np.unique(nodes.side[own], return_index=True)[1]]
        side, none = nodes.side[own], np.full(len(own), np.inf)
        points = np.pad(nodes.points[own], ((0, 0), (0, 3 - nodes.dim)))
        pressure = found.normal[own] + found.rigid[side] * (entry.gap is not None)
        pressure[nodes.axes.normal_slot[side] < 0] = np.nan  # prescribed, so the support takes any force
        friction = np.where(nodes.axes.moving.any(axis=1)[side], found.friction[own], np.nan)
        for part, argument, law, values, selected, upper in (
            ("normal", "un", entry.normal, found.un[side], pressure, gap[own]),
            ("friction", "ut", entry.friction, found.ut[side], friction, none),
        ):
            if law is not None or (part == "normal" and entry.gap is not None):
                variables = restricted({each: given[each] for each in (law._variables if law else ())}, own)
                result.append(
                    Trace(
                        f"{name} {part}",
                        argument,
                        nodes.dim - 1,
                        law,
                        points,
                        values,
                        selected,
                        -none,
                        upper,
                        variables,
                    )
                )
    return result
