"""Errors and observed orders. One reference run serves both tables, in memory that no step count changes.

The runs on coarser meshes are small, and advance together with the reference. Those with longer steps are as
large as it is, so they follow one at a time, reading its states from a temporary file.
"""

import gc
import math
import tempfile
from collections.abc import Callable
from dataclasses import dataclass, replace
from fractions import Fraction
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

from hvi_dolfinx.analysis.norms import ExactError, Norm
from hvi_dolfinx.analysis.plan import Plan
from hvi_dolfinx.analysis.reference import of_distance, of_interpolation
from hvi_dolfinx.analysis.tables import Study
from hvi_dolfinx.atomic import writing
from hvi_dolfinx.errors import ConvergenceError, under
from hvi_dolfinx.fem.transfer import QuadratureDistance, interpolation, nested
from hvi_dolfinx.meshing import Mesh
from hvi_dolfinx.parallel import agreed, largest, warn
from hvi_dolfinx.problem.model import Model
from hvi_dolfinx.problem.run import Run
from hvi_dolfinx.solver.algebra import times

type Report = Callable[[int, int, str], None]
type Measure = Callable[..., dict[str, float]]


@dataclass
class _Entry:
    """One row of a table, while it is being measured."""

    row: dict[str, Any]
    run: Run
    measure: Measure

    def step(self, time_norm: str, *reference: np.ndarray) -> None:
        _advance(self.run, "the run with {} = {}".format(*next(iter(self.row.items()))))
        for key, error in self.measure(*reference).items():
            before, length = self.row.get(key, 0.0), self.run.schedule._length if self.run.schedule else 1.0
            self.row[key] = _accumulated(before, error, length, time_norm)


def _accumulated(before: float, error: float, length: float, time_norm: str) -> float:
    """The norm in time, with the error of one more step."""
    return max(before, error) if time_norm == "max" else math.hypot(before, length**0.5 * error)


def _advance(run: Run, name: str) -> None:
    try:
        run.advance()
    except ConvergenceError as error:
        raise ConvergenceError(f"{error}, in {name}") from None


def run_study(model: Model, plan: Plan, report: Report) -> Study:
    """Collective."""
    space, time = (_against_exact if plan.exact is not None else _against_reference)(model, plan, report)
    for rows, size in ((space, "h"), (time, "k")):
        for previous, row in zip([None, *rows], rows, strict=False):
            row |= {
                key.replace("error", "order"): _order(previous, row, key, size)
                for key in row
                if "error" in key
            }
    reference = plan.fine_mesh | ({"steps": plan.fine_steps} if model.time else {})
    return Study(
        space,
        time,
        plan.norm,
        plan.time_norm if model.time else None,
        reference if plan.exact is None else None,
    )


def _order(coarse: dict | None, fine: dict, key: str, size: str) -> float | None:
    if coarse is None or not coarse[key] or not fine[key] or coarse[size] == fine[size]:
        return None
    return math.log(coarse[key] / fine[key]) / math.log(coarse[size] / fine[size])


def _variant(model: Any, mesh: dict[str, Any], steps: int | None) -> Any:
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


def _against_exact(model: Model, plan: Plan, report: Report) -> tuple[list[dict], list[dict]]:
    rows: list[dict] = []

    def add(variant: Model, change: dict[str, Any] | None) -> None:
        run = variant._start()
        exact, norm = ExactError(variant.mesh, run.space, plan.exact), Norm(run.space.V, plan.norm)

        def measure() -> dict[str, float]:
            errors = {"error": exact(run.x, run.time)["nodal_max" if plan.norm == "max" else plan.norm]}
            if change is not None:
                errors["error_on_coarse_mesh"] = norm(run.space.values(run.x) - exact.interpolant(run.time))
            return errors

        entry = _Entry(
            _time_row(run) if change is None else _space_row(change, variant.mesh, run), run, measure
        )
        run.begin()
        while run.step < run.steps:
            entry.step(plan.time_norm)
        rows.append(entry.row)
        report(len(rows), len(plan.meshes) + len(plan.steps), "runs")

    for change in plan.meshes:
        add(_variant(model, change, plan.fine_steps), change)
    fine = _variant(model, plan.fine_mesh, plan.fine_steps) if plan.steps else model
    for steps in plan.steps:
        gc.collect()  # the last run's factors
        add(_variant(fine, {}, steps), None)
    return rows[: len(plan.meshes)], rows[len(plan.meshes) :]


def _against_reference(model: Model, plan: Plan, report: Report) -> tuple[list[dict], list[dict]]:
    coarse = [(change, _variant(model, change, plan.fine_steps)) for change in plan.meshes]
    fine_model = _variant(model, plan.fine_mesh, plan.fine_steps)
    fine = fine_model._start()
    norm, work = Norm(fine.space.V, plan.norm), fine.steps + sum(plan.steps)
    space, time = [], []
    for change, variant in coarse:
        run = variant._start()
        measure = _between_meshes(run, fine, norm, plan.norm, nested(variant.mesh, fine_model.mesh))
        space.append(_Entry(_space_row(change, variant.mesh, run), run, measure))
    for steps in plan.steps:
        variant = _variant(fine_model, {}, steps)
        # State variables may be made for one length of step. Without them the forms and matrices are shared.
        run = variant._start() if fine.problem.variables else Run(replace(fine.problem, time=variant.time))
        time.append(_Entry(_time_row(run), run, _on_one_mesh(run, fine, norm, plan.norm)))

    with _Spool(model.mesh.comm) as spool:
        for run in (fine, *(entry.run for entry in space)):
            run.begin()
        before = after = fine.space.values(fine.x), _measured(fine)
        interpolated = dict.fromkeys(plan.steps, 0.0)  # for each run, the error that interpolating adds to it
        while fine.step < fine.steps:
            _advance(fine, "the reference")
            earlier = before[0]
            before, after = after, (fine.space.values(fine.x), _measured(fine))
            for entry in space:
                entry.step(plan.time_norm, *after)
            # A long step that ends between two of the reference's sees it interpolated linearly.
            for moment in sorted({Fraction(fine.step * steps // fine.steps, steps) for steps in plan.steps}):
                if (back := float(fine.step - moment * fine.steps)) < 1:
                    spool.write(
                        moment, [new + back * (old - new) for old, new in zip(before, after, strict=True)]
                    )
            for steps in plan.steps:
                back = float(fine.step - Fraction(fine.step * steps // fine.steps, steps) * fine.steps)
                if 0 < back < 1 and fine.step > 1:
                    error = back * (1 - back) / 2 * norm(after[0] - 2 * before[0] + earlier)
                    length = fine.schedule._length * fine.steps / steps if fine.schedule else 1.0
                    interpolated[steps] = _accumulated(interpolated[steps], error, length, plan.time_norm)
            report(fine.step, work, "the reference")
        done, rows = fine.steps, []
        while time:
            entry = time.pop(0)
            gc.collect()  # the last run's factors
            entry.run.begin()
            for step in range(1, entry.run.steps + 1):
                entry.step(plan.time_norm, *spool.read(Fraction(step, entry.run.steps)))
                report(done := done + 1, work, f"{entry.run.steps} steps")
            rows.append(entry.row)
    space_rows = [entry.row for entry in space]
    doubts = [
        *of_interpolation(rows, interpolated, fine.steps),
        *of_distance(
            space_rows, "h", _space_row({}, fine_model.mesh, fine)["h"], plan.norm in ("H1", "strain")
        ),
        *of_distance(rows, "k", fine.schedule._length if fine.schedule else 0.0, orthogonal=False),
    ]
    for doubt in doubts:
        warn(model.mesh.comm, f"study.reference is too coarse: {doubt}")
    return space_rows, rows


class _Spool:
    """Pairs of arrays on disk, by their moment. Collective."""

    def __init__(self, comm: MPI.Comm) -> None:
        self.comm, self.place = comm, Path(tempfile.gettempdir())
        self.offsets: dict[Fraction, int] = {}

    def __enter__(self) -> "_Spool":
        with agreed(self.comm), writing(self.place):
            self.file = tempfile.TemporaryFile(buffering=0)
        return self

    def __exit__(self, *_: object) -> None:
        self.file.close()

    def write(self, moment: Fraction, pair: list[np.ndarray]) -> None:
        with agreed(self.comm), writing(self.place):
            self.offsets[moment] = self.file.tell()
            for array in pair:
                np.save(self.file, array)

    def read(self, moment: Fraction) -> list[np.ndarray]:
        self.file.seek(self.offsets[moment])
        return [np.load(self.file), np.load(self.file)]


def _parts(run: Run) -> list[np.ndarray]:
    return [each.measured(run.state.variables[each.name]) for each in run.problem.variables]


def _measured(run: Run) -> np.ndarray:
    """What is compared of the state variables, in one array."""
    return np.concatenate([np.empty(0), *_parts(run)])


def _state_error(run: Run, fine: Run, name: str) -> Callable[[np.ndarray], float]:
    """The L² distance of the run's state variables from those of the finer run, if the norm counts it."""
    if name != "strain":
        return lambda _: 0.0
    pairs = zip(run.problem.variables, fine.problem.variables, strict=True)
    distances = {own.name: own.squared_distance(other) for own, other in pairs}
    ends = np.cumsum([len(part) for part in _parts(fine)], dtype=int)

    def error(measured: np.ndarray) -> float:
        parts = zip(distances.items(), np.split(measured, ends), strict=False)
        return math.sqrt(sum(distance(run.state.variables[key], part) for (key, distance), part in parts))

    return error


def _on_one_mesh(run: Run, fine: Run, norm: Norm, name: str) -> Measure:
    state_error = _state_error(run, fine, name)
    return lambda values, state: {"error": norm(run.space.values(run.x) - values) + state_error(state)}


def _between_meshes(run: Run, fine: Run, fine_norm: Norm, name: str, is_nested: bool) -> Measure:
    down, norm = interpolation(fine.space, run.space), Norm(run.space.V, name)
    up = interpolation(run.space, fine.space) if is_nested or name == "max" else None
    distance = (
        QuadratureDistance(run.space, fine.space, name)
        if up is None
        else lambda a, b: fine_norm(times(up, a) - b)
    )
    state_error = _state_error(run, fine, name)

    def measure(values: np.ndarray, state: np.ndarray) -> dict[str, float]:
        own = run.space.values(run.x)
        rest = state_error(state)
        interpolant = run.space.values(run.space.unknowns(times(down, values)))
        return {"error": distance(own, values) + rest, "error_on_coarse_mesh": norm(own - interpolant) + rest}

    return measure
