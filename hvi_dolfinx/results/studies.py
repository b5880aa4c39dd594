"""Running a convergence study into an output folder."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from hvi_dolfinx.analysis.convergence import run_study
from hvi_dolfinx.analysis.plan import Plan, plan_study
from hvi_dolfinx.analysis.tables import Study
from hvi_dolfinx.atomic import to_json, write_text, writing
from hvi_dolfinx.errors import under
from hvi_dolfinx.parallel import on_root
from hvi_dolfinx.problem.model import Model
from hvi_dolfinx.results.folder import STUDY_FILES, claimed, existing, occupied, read_json, remove
from hvi_dolfinx.results.identity import Source, described, identical
from hvi_dolfinx.results.progress import progress as progress_display
from hvi_dolfinx.stack import versions


def study(
    model: Model,
    folder: str | Path | None = None,
    *,
    cells: Sequence[Any] | None = None,
    refine: Sequence[int] | None = None,
    steps: Sequence[int] | None = None,
    reference: Mapping[str, Any] | None = None,
    exact: Any = None,
    norm: str | None = None,
    time_norm: str | None = None,
    overwrite: bool = False,
    progress: bool = False,
) -> Study:
    """Errors and observed orders in h and in k; written to `folder`, if there is one. Collective.

    Args:
        cells, refine: The meshes of the table in h, as changes to the model's own.
        steps: The step counts of the table in k.
        reference: The `cells` or `refine`, and the `steps`, of the finest run. The table in h keeps its
            steps, and the table in k its mesh.
        exact: A known solution, to measure against instead of that run.
        norm: "H1" (the default), "L2" or "max"; for a solid also "strain", its default.
        time_norm: "l2" (the default) or "max", a solid's default.
    """
    given = {"cells": cells, "refine": refine, "steps": steps, "reference": reference}
    given |= {"exact": exact, "norm": norm, "time_norm": time_norm}
    if folder is None:
        return _run(model, feasible_plan(model, given), progress)
    source = Source(type(model).__name__, described(model._settings()) | {"study": described(given)})
    return record_study(model, given, Path(folder), source, overwrite, progress)


def feasible_plan(model: Model, given: dict[str, Any]) -> Plan:
    """Refuses a mesh that cannot be made before any run is spent on the others. Collective."""
    plan = plan_study(model, **given)
    with under("study"):
        for change in plan.meshes:
            model.mesh._require_remakable(**change)
    with under("study.reference"):
        model.mesh._require_remakable(**plan.fine_mesh)
    return plan


def _run(model: Model, plan: Plan, progress: bool) -> Study:
    with progress_display(progress and model.mesh.comm.rank == 0) as report:
        return run_study(model, plan, report)


def record_study(
    model: Model, given: dict[str, Any], folder: Path, source: Source, overwrite: bool, progress: bool
) -> Study:
    comm, plan = model.mesh.comm, feasible_plan(model, given)
    settings = source.settings(model.time) | ({"time.end": model.time._end} if model.time else {})
    with claimed(comm, folder):
        held, old = on_root(comm, lambda: (existing(folder, STUDY_FILES), read_json(folder / "study.json")))
        if held and not overwrite and not identical(old.get("settings"), settings):
            raise occupied(folder)
        result = _run(model, plan, progress)
        content = result.to_dict() | {"case": source.name, "versions": versions(), "settings": settings}

        def write() -> None:
            from hvi_dolfinx.figures.convergence import save_convergence_plot

            write_text(folder / "study.json", to_json(content))
            remove([path for path in held if path.name != "study.json"])
            write_text(folder / "study.csv", result._csv())
            write_text(folder / "study.tex", result._latex())
            if source.text:
                write_text(folder / "study-case.toml", source.text)
            with writing(folder / "study.png"):
                save_convergence_plot(content, folder / "study.png")

        on_root(comm, write)
    return result
