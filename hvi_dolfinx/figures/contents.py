"""What a report holds, and in which order."""

import warnings
from collections.abc import Iterable
from contextlib import closing
from pathlib import Path

from hvi_dolfinx.atomic import write_text
from hvi_dolfinx.errors import InputError, ModelWarning
from hvi_dolfinx.figures.convergence import convergence_figure
from hvi_dolfinx.figures.facts import describe_solve, describe_study
from hvi_dolfinx.figures.fields import contact_plates, solution, solution_plates
from hvi_dolfinx.figures.gallery import Gallery
from hvi_dolfinx.figures.graphs import law_plate
from hvi_dolfinx.figures.histories import history_plate
from hvi_dolfinx.figures.moments import load_moments
from hvi_dolfinx.figures.page import Page
from hvi_dolfinx.figures.painter import Painter
from hvi_dolfinx.figures.reading import Solve, read_solve, read_study, read_text, reading
from hvi_dolfinx.figures.style import Plate, picture
from hvi_dolfinx.figures.walls import wall_plates

MOST_SNAPSHOTS, MOST_FRAMES = 12, 40
NO_OPENGL = (
    "PyVista could not render with OpenGL, so matplotlib drew the fields. "
    "On Debian or Ubuntu, install libegl1 and libgl1-mesa-dri."
)


def write_report(folder: Path, animate: bool) -> Path:
    with reading(folder):
        if not folder.is_dir():
            raise InputError(f"{folder} is not a folder: give the output folder of hvi solve or hvi study")
        solve = read_solve(folder) if (folder / "summary.json").exists() else None
        study = read_study(folder) if (folder / "study.json").exists() else {}
    if not solve and not study:
        raise InputError(f"{folder} holds no results: it has neither summary.json nor study.json")
    page = Page(str((solve.summary if solve else study).get("case", folder.name)))
    gallery = Gallery(folder / "figures")
    gallery.check()
    with closing(Painter()) as painter:
        if solve:
            with reading(folder / "summary.json"):
                describe_solve(page, solve)
            _draw_solve(page, gallery, painter, solve, animate)
    if study:
        with reading(folder / "study.json"):
            describe_study(page, study)
        _show(
            page, gallery, [Plate("convergence", convergence_figure(study), "The errors, with slope guides.")]
        )
    if animate and not (solve and len(solve.snapshots) > 1):
        page.banner("note", "There is no animation, since that needs at least two snapshots.")
    if painter.fell_back:
        page.banner("note", NO_OPENGL)
    page.section("Input")
    for kind, content, case in (("solve", solve and solve.summary, "resolved"), ("study", study, "study")):
        if content:
            page.folded(
                f"The case of the {kind}",
                read_text(folder / f"{case}-case.toml") or content.get("settings", {}),
            )
            page.folded(f"The versions behind the {kind}", content.get("versions", {}))
    gallery.save()
    write_text(folder / "report.html", str(page))
    if painter.fell_back:
        warnings.warn(NO_OPENGL, ModelWarning, stacklevel=2)
    return folder / "report.html"


def _show(page: Page, gallery: Gallery, plates: Iterable[Plate], section: str = "") -> None:
    for i, plate in enumerate(plates):
        if section and not i:
            page.section(section)
        page.image(gallery.add(plate.name, [picture(plate.figure)]), plate.caption)


def _draw_solve(page: Page, gallery: Gallery, painter: Painter, solve: Solve, animate: bool) -> None:
    count = len(solve.snapshots)
    if count:
        moments = load_moments(solve, MOST_SNAPSHOTS)
        page.section("Solution")
        if count > MOST_SNAPSHOTS:
            page.paragraph(f"The figures show {MOST_SNAPSHOTS} of the {count} snapshots.")
        _show(page, gallery, solution_plates(moments, painter))
        if animate and count > 1:
            film = moments if count <= MOST_SNAPSHOTS else load_moments(solve, MOST_FRAMES)
            draw, caption = solution(film, painter)
            frames = [picture(draw(i)) for i in range(len(film.times))]
            page.image(gallery.add("animation", frames), f"{caption} {len(frames)} snapshots in turn.")
        _show(page, gallery, contact_plates(moments, painter), "Contact set")
        for number, states in enumerate(moments.terms, start=1):
            page.section(f"On {states[0].name}" if states[0].dim < solve.dim else f"In {states[0].name}")
            _show(page, gallery, wall_plates(number, states, moments, painter))
            if states[0].graph or states[0].bounded:
                _show(page, gallery, [law_plate(number, states, moments.titles)])
    else:
        reason = "the solve ended before the first was due, or " * (solve.summary["status"] != "finished")
        page.banner("note", f"There are no snapshots of the fields and laws: {reason}output.fields is false.")
    if len(solve.history.get("time", ())) > 1:
        _show(page, gallery, [history_plate(solve.history)], "History")
