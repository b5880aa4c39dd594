"""Errors and observed orders. One reference run serves both tables, in memory that no step count changes.

The runs on coarser meshes are small, and advance together with the reference. Those with longer steps are as
large as it is, so they follow one at a time, reading its states from a temporary file.
"""

import gc
import math
from collections.abc import Callable
from dataclasses import replace
from fractions import Fraction
from typing import Any

import numpy as np

from hvi_dolfinx.analysis import comparisons
from hvi_dolfinx.analysis.comparisons import NOTHING, Comparison, Observation, Observed
from hvi_dolfinx.analysis.exact import ExactError
from hvi_dolfinx.analysis.plan import Plan
from hvi_dolfinx.analysis.reference import Rows, of_distance, of_interpolation
from hvi_dolfinx.analysis.spool import Spool
from hvi_dolfinx.analysis.tables import Study
from hvi_dolfinx.analysis.time_norms import Accumulator
from hvi_dolfinx.analysis.variants import MeshChange, variant
from hvi_dolfinx.errors import ConvergenceError
from hvi_dolfinx.fem.norms import L2
from hvi_dolfinx.fem.transfer import nested
from hvi_dolfinx.meshing import Mesh
from hvi_dolfinx.parallel import largest, warn
from hvi_dolfinx.problem.form_model import FormModel
from hvi_dolfinx.problem.model import Model
from hvi_dolfinx.problem.run import Run

type Report = Callable[[int, int, str], None]  # is told the work done, all the work, and what is being done


class _Row:
    """One row of a table, while its run is being measured. The methods are collective.

    Args:
        heading: What tells the run from the others.
        own: The run.
        columns: The errors, by their keys.
        plan: Names the norms.
        fine: The reference run, if there is one.
    """

    def __init__(
        self,
        heading: dict[str, Any],
        own: Observed,
        columns: dict[str, Comparison],
        plan: Plan,
        fine: Observed | None = None,
    ) -> None:
        self.heading = heading
        self.run = own.run
        self.columns = columns
        self.plan = plan
        self._state_error = comparisons.state_error(own, fine) if fine and plan.norm.with_state else None
        self._sums = {key: Accumulator(plan.time_norm, _step_length(own.run)) for key in columns}
        self._last: dict[str, Any] = {}

    def begin(self, reference: Observation) -> None:
        """Reach step 0."""
        self.run.begin()
        if self.plan.time_norm.with_changes:
            self._last = {key: column.error(reference) for key, column in self.columns.items()}

    def step(self, reference: Observation) -> None:
        """Take the next step, and count its errors."""
        _advance(self.run, "the run with {} = {}".format(*next(iter(self.heading.items()))))
        of_state = self._state_error(reference) if self._state_error else 0.0
        for key, column in self.columns.items():
            error = column.error(reference)
            in_l2 = column.norm(error, L2) if self.plan.time_norm.with_peak else 0.0
            change = 0.0
            if self.plan.time_norm.with_changes:
                change = column.distance(error, self._last[key])
                self._last[key] = error
            of_solution = column.norm(error, self.plan.norm) if self.plan.norm.of_solution else 0.0
            self._sums[key].add(of_solution + of_state, in_l2, change)

    def finished(self) -> dict[str, Any]:
        """The heading and the errors."""
        return self.heading | {key: each.value for key, each in self._sums.items()}


def run_study(model: Model, plan: Plan, report: Report) -> Study:
    """Make the planned runs, and work out the orders. Collective."""
    measure = _against_reference if plan.exact is None else _against_exact
    space, time = measure(model, plan, report)
    for rows, size in ((space, "h"), (time, "k")):
        for previous, row in zip([None, *rows], rows, strict=False):
            for key in [each for each in row if each.startswith("error")]:
                row[key.replace("error", "order")] = _order(previous, row, key, size)
    reference = plan.fine_mesh | ({"steps": plan.fine_steps} if model.time else {})
    return Study(
        space,
        time,
        plan.norm.name,
        plan.time_norm.name if model.time else None,
        reference if plan.exact is None else None,
        f"{plan.norm.caption}, {plan.time_norm.caption}" if model.time else plan.norm.caption,
    )


def _order(coarse: dict | None, fine: dict, key: str, size: str) -> float | None:
    if coarse is None or not coarse[key] or not fine[key] or coarse[size] == fine[size]:
        return None
    return math.log(coarse[key] / fine[key]) / math.log(coarse[size] / fine[size])


def _step_length(run: Run) -> float:
    return run.schedule._length if run.schedule else 1.0


def _advance(run: Run, name: str) -> None:
    try:
        run.advance()
    except ConvergenceError as error:
        raise ConvergenceError(f"{error}, in {name}") from None


def _width(mesh: Mesh) -> float:
    """h: the longest edge of a grid, and the largest diameter of any other mesh's cells."""
    if mesh._lines is not None:
        return max(float(np.diff(line).max()) for line in mesh._lines)
    cells = np.arange(mesh._owned(mesh.dim), dtype=np.int32)
    return largest(mesh.comm, mesh.dolfinx.h(mesh.dim, cells))


def _space_heading(change: MeshChange, mesh: Mesh, run: Run) -> dict[str, Any]:
    count = mesh.dolfinx.topology.index_map(mesh.dim).size_global
    return {"cells": count, **change, "h": _width(mesh), "dofs": mesh.comm.allreduce(run.space.size)}


def _time_heading(run: Run) -> dict[str, Any]:
    return {"steps": run.steps, "k": _step_length(run)}


def _against_exact(model: Model, plan: Plan, report: Report) -> tuple[Rows, Rows]:
    rows: Rows = []

    def add(changed: Model, change: MeshChange | None) -> None:
        own = Observed(changed._start(), plan.component)
        columns = comparisons.against_exact(own, ExactError(changed.mesh, own.space, plan.exact))
        if change is None:
            row = _Row(_time_heading(own.run), own, {"error": columns["error"]}, plan)
        else:
            row = _Row(_space_heading(change, changed.mesh, own.run), own, columns, plan)
        row.begin(NOTHING)
        while own.run.step < own.run.steps:
            row.step(NOTHING)
        rows.append(row.finished())
        report(len(rows), len(plan.meshes) + len(plan.steps), "runs")

    for change in plan.meshes:
        add(variant(model, change, plan.fine_steps), change)
    fine = variant(model, plan.fine_mesh, plan.fine_steps) if plan.steps else model
    for steps in plan.steps:
        gc.collect()  # the last run's factors
        add(variant(fine, {}, steps), None)
    return rows[: len(plan.meshes)], rows[len(plan.meshes) :]


def _against_reference(model: Model, plan: Plan, report: Report) -> tuple[Rows, Rows]:
    coarse = [(change, variant(model, change, plan.fine_steps)) for change in plan.meshes]
    fine_model = variant(model, plan.fine_mesh, plan.fine_steps)
    fine = Observed(fine_model._start(), plan.component)
    in_space = [_space_row(changed, change, fine_model.mesh, fine, plan) for change, changed in coarse]
    in_time = [_time_row(variant(fine_model, {}, steps), fine, plan) for steps in plan.steps]
    done = fine.run.steps
    work = done + sum(plan.steps)
    time_rows = []
    with Spool(model.mesh.comm) as spool:
        interpolated = _run_reference(
            fine, in_space, plan, spool, lambda step: report(step, work, "the reference")
        )
        while in_time:
            row = in_time.pop(0)
            gc.collect()  # the last run's factors
            row.begin(Observation(*spool.read(Fraction(0))))
            for step in range(1, row.run.steps + 1):
                row.step(Observation(*spool.read(Fraction(step, row.run.steps))))
                done += 1
                report(done, work, f"{row.run.steps} steps")
            time_rows.append(row.finished())
    space_rows = [row.finished() for row in in_space]
    # The bonding's means over the facets are a projection, as Galerkin's solution is for the gradient.
    orthogonal = not plan.norm.of_solution or (plan.norm.gradient != "none" and plan.norm.exponent == 2)
    doubts = [
        *of_interpolation(time_rows, interpolated, fine.run.steps),
        *of_distance(space_rows, "h", _width(fine_model.mesh), orthogonal),
        *of_distance(time_rows, "k", _step_length(fine.run), orthogonal=False),
    ]
    for doubt in doubts:
        warn(model.mesh.comm, f"study.reference is too coarse: {doubt}")
    return space_rows, time_rows


def _space_row(model: Model, change: MeshChange, fine_mesh: Mesh, fine: Observed, plan: Plan) -> _Row:
    own = Observed(model._start(), plan.component)
    columns = comparisons.between_meshes(own, fine, plan.norm, nested(model.mesh, fine_mesh))
    return _Row(_space_heading(change, model.mesh, own.run), own, columns, plan, fine)


def _time_row(model: Model, fine: Observed, plan: Plan) -> _Row:
    problem = fine.run.problem
    # The reference's forms and matrices serve, unless they hold state variables or a user's own Functions.
    shared = not problem.variables and not isinstance(model, FormModel)
    own = Observed(Run(replace(problem, time=model.time)) if shared else model._start(), plan.component)
    return _Row(_time_heading(own.run), own, comparisons.on_one_mesh(own, fine), plan, fine)


def _run_reference(
    fine: Observed, in_space: list[_Row], plan: Plan, spool: Spool, report: Callable[[int], None]
) -> dict[int, float]:
    """Run the reference and the rows in h to the end, and spool what the rows in k need.

    A long step that ends between two of the reference's sees it interpolated linearly.

    Returns:
        By the steps of each row in k, an estimate of the error that this interpolation adds to it.
    """
    run = fine.run
    run.begin()
    before = after = fine.observation()
    for row in in_space:
        row.begin(after)
    spool.write(Fraction(0), after)
    added = {
        steps: Accumulator(plan.time_norm, _step_length(run) * run.steps / steps) for steps in plan.steps
    }
    while run.step < run.steps:
        _advance(run, "the reference")
        earlier = before
        before = after
        after = fine.observation()
        for row in in_space:
            row.step(after)
        for steps in plan.steps:
            moment = Fraction(run.step * steps // run.steps, steps)  # the last end of one of the row's steps
            back = float(run.step - moment * run.steps)  # in steps of the reference
            if back < 1 and moment not in spool.offsets:
                spool.write(
                    moment, [new + back * (old - new) for old, new in zip(before, after, strict=True)]
                )
            if 0 < back < 1 and run.step > 1 and plan.norm.of_solution:
                curvature = fine.norm(after.values - 2 * before.values + earlier.values, plan.norm)
                added[steps].add(back * (1 - back) / 2 * curvature)
        report(run.step)
    return {steps: each.value for steps, each in added.items()}
