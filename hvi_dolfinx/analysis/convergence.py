"""Errors and observed orders. All runs advance together with the reference, so no history is kept."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from petsc4py import PETSc

from hvi_dolfinx.analysis.norms import ExactError, Norm
from hvi_dolfinx.analysis.plan import Plan
from hvi_dolfinx.analysis.tables import Study
from hvi_dolfinx.errors import ConvergenceError, under
from hvi_dolfinx.meshing import Mesh
from hvi_dolfinx.models.evolution import SystemRun
from hvi_dolfinx.models.run import Model, Run
from hvi_dolfinx.models.sampling import interpolation_rows
from hvi_dolfinx.models.space import Space
from hvi_dolfinx.parallel import largest
from hvi_dolfinx.solver.algebra import from_rows, times

type Measure = Callable[..., dict[str, float]]


@dataclass
class _Entry:
    """One row of a table, while it is being measured."""

    row: dict[str, Any]
    run: Run
    measure: Measure
    sums: dict[str, float] = field(default_factory=dict)

    def add(self, time_norm: str, *reference: Any) -> None:
        for key, error in self.measure(*reference).items():
            before, length = self.sums.get(key, 0.0), self.run.schedule._length if self.run.schedule else 1.0
            self.sums[key] = (
                max(before, error) if time_norm == "max" else math.hypot(before, length**0.5 * error)
            )

    def advance(self) -> None:
        try:
            self.run.advance()
        except ConvergenceError as error:
            raise ConvergenceError(f"{error}, in the run with {self.row}") from None


def run_study(model: Model, plan: Plan, report: Callable[[int, int, str], None]) -> Study:
    """Collective."""
    space, time = (_against_exact if plan.exact is not None else _against_reference)(model, plan, report)
    for entries, size in ((space, "h"), (time, "k")):
        previous = None
        for entry in entries:
            entry.row |= entry.sums
            for key in entry.sums:
                entry.row[key.replace("error", "order")] = _order(previous, entry.row, key, size)
            previous = entry.row
    reference = (
        None
        if plan.exact is not None
        else plan.fine_mesh | ({"steps": plan.fine_steps} if model.time else {})
    )
    time_norm = plan.time_norm if model.time else None
    return Study([each.row for each in space], [each.row for each in time], plan.norm, time_norm, reference)


def _order(coarse: dict | None, fine: dict, key: str, size: str) -> float | None:
    if coarse is None or not coarse[key] or not fine[key] or coarse[size] == fine[size]:
        return None
    return math.log(coarse[key] / fine[key]) / math.log(coarse[size] / fine[size])


def _variant(model: Any, mesh: dict[str, Any], steps: int | None) -> Model:
    with under("study"):
        changed = model.mesh._remade(**mesh) if mesh else model.mesh
    return replace(model, mesh=changed, time=model.time and replace(model.time, steps=steps, step=None))


def _space_row(change: dict[str, Any], mesh: Mesh, run: Run) -> dict[str, Any]:
    cells = np.arange(mesh._owned(mesh.dim), dtype=np.int32)
    widths = (
        mesh.dolfinx.h(mesh.dim, cells)
        if mesh._lines is None
        else [np.diff(line).max() for line in mesh._lines]
    )
    count = mesh.dolfinx.topology.index_map(mesh.dim).size_global
    return (
        {"cells": count}
        | change
        | {"h": largest(mesh.comm, widths), "dofs": mesh.comm.allreduce(run.space.size)}
    )


def _time_row(run: Run) -> dict[str, Any]:
    assert run.schedule is not None
    return {"steps": run.steps, "k": run.schedule._length}


def _against_exact(
    model: Model, plan: Plan, report: Callable[[int, int, str], None]
) -> tuple[list[_Entry], ...]:
    def entry(variant: Model, change: dict[str, Any] | None) -> _Entry:
        run = variant._start()
        exact, norm = ExactError(variant.mesh, run.space, plan.exact), Norm(run.space.V, plan.norm)

        def measure() -> dict[str, float]:
            errors = {"error": exact(run.x, run.time)["nodal_max" if plan.norm == "max" else plan.norm]}
            if change is not None:
                errors["error_on_coarse_mesh"] = norm(run.space.values(run.x) - exact.interpolant(run.time))
            return errors

        result = _Entry(
            _time_row(run) if change is None else _space_row(change, variant.mesh, run), run, measure
        )
        run.begin()
        while run.step < run.steps:
            result.advance()
            result.add(plan.time_norm)
        done.append(result.row)
        report(len(done), len(plan.meshes) + len(plan.steps), "runs")
        return replace(result, run=None, measure=None)  # type: ignore[arg-type]

    done: list[dict] = []
    space = [entry(_variant(model, change, plan.fine_steps), change) for change in plan.meshes]
    fine = _variant(model, plan.fine_mesh, plan.fine_steps) if plan.steps else model
    return space, [entry(_variant(fine, {}, steps), None) for steps in plan.steps]


def _against_reference(
    model: Model, plan: Plan, report: Callable[[int, int, str], None]
) -> tuple[list[_Entry], ...]:
    coarse = [(change, _variant(model, change, plan.fine_steps)) for change in plan.meshes]
    fine_model = _variant(model, plan.fine_mesh, plan.fine_steps)
    fine = fine_model._start()
    norm = Norm(fine.space.V, plan.norm)
    space = []
    for change, variant in coarse:
        run = variant._start()
        space.append(
            _Entry(_space_row(change, variant.mesh, run), run, _between_meshes(run, fine, norm, plan.norm))
        )
    time = []
    for steps in plan.steps:
        variant: Any = _variant(fine_model, {}, steps)
        run = variant._start(fine.system) if isinstance(fine, SystemRun) else variant._start()
        time.append(_Entry(_time_row(run), run, _on_one_mesh(run, fine, norm, plan.norm)))

    for run in (fine, *(entry.run for entry in space + time)):
        run.begin()
    reference = _Entry({"the reference's": plan.fine_mesh}, fine, dict)
    after = fine.space.values(fine.x), fine.bonding()
    while fine.step < fine.steps:
        reference.advance()
        before, after = after, (fine.space.values(fine.x), fine.bonding())
        for entry in space + time:
            while (entry.run.step + 1) * fine.steps <= fine.step * entry.run.steps:
                entry.advance()
                # A coarse step that ends between two of the reference's sees it interpolated linearly.
                back = fine.step - entry.run.step * fine.steps / entry.run.steps
                entry.add(
                    plan.time_norm,
                    *(
                        new + back * (old - new) if back else new
                        for old, new in zip(before, after, strict=True)
                    ),
                )
        report(fine.step, fine.steps, f"t = {fine.time:<9.4g}")
    return space, time


def _transfer(source: Space, target: Space) -> PETSc.Mat:
    """Interpolation between the owned values of two spaces."""
    points = Space(target.V).points
    return from_rows(source.comm, interpolation_rows(source.V, points), source.owned)


def _on_one_mesh(run: Run, fine: Run, norm: Norm, name: str) -> Measure:
    debonding = run.bonding_error(fine) if name == "strain" else lambda _: 0.0
    return lambda values, bonding: {"error": norm(run.space.values(run.x) - values) + debonding(bonding)}


def _between_meshes(run: Run, fine: Run, fine_norm: Norm, name: str) -> Measure:
    up, down, norm = (
        _transfer(run.space, fine.space),
        _transfer(fine.space, run.space),
        Norm(run.space.V, name),
    )
    debonding = run.bonding_error(fine) if name == "strain" else lambda _: 0.0

    def measure(values: np.ndarray, bonding: np.ndarray) -> dict[str, float]:
        own, glue = run.space.values(run.x), debonding(bonding)
        interpolant = run.space.values(run.space.unknowns(times(down, values)))
        return {
            "error": fine_norm(times(up, own) - values) + glue,
            "error_on_coarse_mesh": norm(own - interpolant) + glue,
        }

    return measure
