"""Running a convergence study into an output folder."""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from hvi_dolfinx.analysis.convergence import run_study
from hvi_dolfinx.analysis.plan import Plan, plan_study
from hvi_dolfinx.analysis.tables import Study
from hvi_dolfinx.analysis.variants import require_remakable
from hvi_dolfinx.atomic import to_json, write_text, writing
from hvi_dolfinx.errors import InputError, under
from hvi_dolfinx.parallel import guarded, on_root
from hvi_dolfinx.problem.form_model import FunctionModel
from hvi_dolfinx.problem.forms import FormProblem
from hvi_dolfinx.problem.model import Model
from hvi_dolfinx.results.folder import STUDY_FILES, claimed, existing, occupied, read_json, remove
from hvi_dolfinx.results.identity import Source, described, identical
from hvi_dolfinx.results.progress import progress as progress_display
from hvi_dolfinx.stack import versions


def study(
    model: Model | Callable[[Any], FormProblem],
    folder: str | Path | None = None,
    *,
    mesh: Any = None,
    cells: Sequence[Any] | None = None,
    refine: Sequence[int] | None = None,
    steps: Sequence[int] | None = None,
    reference: Mapping[str, Any] | None = None,
    exact: Any = None,
    norm: str | None = None,
    time_norm: str | None = None,
    component: int | tuple[int, ...] | None = None,
    exponent: float | None = None,
    overwrite: bool = False,
    progress: bool = False,
) -> Study:
    """Errors and observed orders in h and in k. Collective.

    Args:
        model: A model, or a function from a mesh to a problem of your own forms.
        folder: Where the tables and their plot are written, if anywhere.
        mesh: For such a function, the mesh to start from. It gets meshes of the same type.
        cells, refine: The meshes of the table in h, as changes to the model's own.
        steps: The step counts of the table in k.
        reference: The `cells` or `refine`, and the `steps`, of the finest run. The table in h keeps its
            steps, and the table in k its mesh.
        exact: A known solution, to measure against instead of that run.
        norm: "H1", "L2", "max", "W1p", "energy", or the model's own, which is then the default. A solid
            with glue also has "bonding".
        time_norm: "l2", "max", "W1p" or "energy".
        component: The part of a vector or mixed u that is measured, as for a `Term`.
        exponent: The p of "W1p", if it is not the model's.
        overwrite: Replace another study that the folder holds.
        progress: Show a bar.
    """
    if not isinstance(model, Model):
        model = FunctionModel.of(model, mesh)
    elif mesh is not None:
        raise InputError("a model has its own mesh: this is for a function that makes a problem", "mesh")
    given = {"cells": cells, "refine": refine, "steps": steps, "reference": reference, "exact": exact}
    given |= {"norm": norm, "time_norm": time_norm, "component": component, "exponent": exponent}
    if folder is None:
        return _run(model, feasible_plan(model, given), progress)
    with guarded(model._comm):  # the user's functions are called, to trace them
        source = Source(type(model).__name__, described(model._settings()) | {"study": described(given)})
    return record_study(model, given, Path(folder), source, overwrite, progress)


def feasible_plan(model: Model, given: dict[str, Any]) -> Plan:
    """Refuses a mesh that cannot be made before any run is spent on the others. Collective."""
    plan = plan_study(model, **given)
    with under("study"):
        for change in plan.meshes:
            require_remakable(model.mesh, change)
    with under("study.reference"):
        require_remakable(model.mesh, plan.fine_mesh)
    return plan


def _run(model: Model, plan: Plan, progress: bool) -> Study:
    with progress_display(progress and model.mesh.comm.rank == 0) as report:
        return run_study(model, plan, report)


def record_study(
    model: Model, given: dict[str, Any], folder: Path, source: Source, overwrite: bool, progress: bool
) -> Study:
    """Run the study with the `given` keywords, and write it to the folder. Collective."""
    comm = model.mesh.comm
    plan = feasible_plan(model, given)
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
