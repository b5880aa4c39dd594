"""Running a convergence study into an output folder."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from hvi_dolfinx.analysis.convergence import run_study
from hvi_dolfinx.analysis.plan import plan_study
from hvi_dolfinx.analysis.tables import Study
from hvi_dolfinx.atomic import to_json, write_text
from hvi_dolfinx.models.run import Model
from hvi_dolfinx.parallel import on_root
from hvi_dolfinx.results.folder import STUDY_FILES, claimed, existing, occupied, read_json, remove
from hvi_dolfinx.results.identity import Source, described, differences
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
        return _run(model, given, progress)
    source = Source(type(model).__name__, described(model) | {"study": described(given)})
    return record_study(model, given, Path(folder), source, overwrite, progress)


def _run(model: Model, given: dict[str, Any], progress: bool) -> Study:
    plan = plan_study(model, **given)
    with progress_display(progress and model.mesh.comm.rank == 0) as report:
        return run_study(model, plan, report)


def record_study(
    model: Model, given: dict[str, Any], folder: Path, source: Source, overwrite: bool, progress: bool
) -> Study:
    comm, settings = (
        model.mesh.comm,
        source.settings(model.time) | {"time.end": model.time and model.time._end},
    )
    plan_study(model, **given)
    with claimed(comm, folder):
        held, old = on_root(comm, lambda: (existing(folder, STUDY_FILES), read_json(folder / "study.json")))
        if held and not overwrite and differences(old.get("settings", {}), settings):
            raise occupied(folder)
        result = _run(model, given, progress)
        content = result.to_dict() | {"case": source.name, "versions": versions(), "settings": settings}

        def write() -> None:
            from hvi_dolfinx.figures.convergence import save_convergence_plot

            remove(held)
            write_text(folder / "study.json", to_json(content))
            write_text(folder / "study.csv", result._csv())
            write_text(folder / "study.tex", result._latex())
            if source.text:
                write_text(folder / "study-case.toml", source.text)
            save_convergence_plot(content, folder / "study.png")

        on_root(comm, write)
    return result
