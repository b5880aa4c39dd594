import base64
import io
import json
import re
import shutil
import subprocess
import sys
import warnings
from contextlib import closing
from html.parser import HTMLParser

from mpi4py import MPI

import numpy as np
import pytest
from matplotlib.text import Text
from PIL import Image

import hvi_dolfinx as hvi
from hvi_dolfinx.figures import contents, renderer, scenes
from hvi_dolfinx.figures.convergence import convergence_figure, save_convergence_plot
from hvi_dolfinx.figures.curves import curve_through
from hvi_dolfinx.figures.fields import solution_plots
from hvi_dolfinx.figures.graphs import law_figure
from hvi_dolfinx.figures.grids import Grid
from hvi_dolfinx.figures.panels import Panels
from hvi_dolfinx.figures.reading import read_solve
from hvi_dolfinx.figures.series import evenly_spread, load_series
from hvi_dolfinx.figures.style import FIELD_COLOURS, legend, limits, new_figure, number_labels, picture
from hvi_dolfinx.figures.vtu import read_grid

serial = pytest.mark.serial
pytestmark = pytest.mark.filterwarnings("ignore:PyVista could not render")

NAME = '_$\\nope{$ <script>"../../x'
LAW = {"breaks": [-2, -1], "pieces": ["0", "-2 - u", "0"]}
STUDY = {
    "format": 1,
    "case": NAME,
    "norm": "H1",
    "time_norm": "l2",
    "reference": None,
    "space": [{"cells": n, "h": 1 / n, "error": 3 / n, "error_on_coarse_mesh": 1 / n**2} for n in (4, 8, 16)],
    "time": [{"steps": 8, "k": 0.125, "error": 0.25, "order": None}],
}


def heated(dim=2, law=LAW, lower=-2, steps=2, source=-30):
    return hvi.Diffusion(
        mesh=hvi.Mesh(corners=[[0] * dim, [1] * dim], cells=[6] * dim),
        source=source,
        boundary=[
            hvi.Boundary(on="right", value=0),
            hvi.Boundary(on="left", name=NAME, law=law and hvi.Law(**law), lower=lower),
        ],
        time=hvi.Time(end=0.1, steps=steps) if steps else None,
    )


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    folder = tmp_path_factory.mktemp("wall")
    hvi.solve(heated(), folder)
    return folder


@pytest.fixture
def solved(original, tmp_path):
    return shutil.copytree(original, tmp_path / "out")


@pytest.fixture
def bare(solved):
    """A solve with no mesh, no snapshots and no history to draw."""
    (solved / "mesh-sides.npz").unlink()
    edit(solved / "summary.json", snapshots=[])
    (solved / "history.csv").write_text("")
    return solved


@pytest.fixture
def no_opengl(monkeypatch):
    """The renderer dies as VTK does, with no exception to catch."""
    monkeypatch.setattr(renderer, "COMMAND", [sys.executable, "-c", "import os; os.kill(os.getpid(), 9)"])


def edit(path, **changes):
    path.write_text(json.dumps(json.loads(path.read_text()) | changes))


class Parsed(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.images, self.links, self.text = set(), [], [], ""
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        self.links += [value for key, value in attrs if key == "href"]
        if tag == "img":
            self.images.append(
                base64.b64decode(re.fullmatch(r"data:image/\w+;base64,(.*)", dict(attrs)["src"])[1])
            )

    def handle_data(self, data):
        self.text += data


def lines(axes, kind):
    return [line.get_xydata() for line in axes.lines if line.get_gid() == kind]


def law_of(folder):
    series = load_series(read_solve(folder), 12)
    return law_figure(1, series.terms[0], series.titles)


def square(cells, width=1.0):
    x, y = np.meshgrid(np.linspace(0, width, cells + 1), np.linspace(0, 1, cells + 1))
    index = np.arange(x.size).reshape(x.shape)
    a, b, c, d = (each.ravel() for each in (index[:-1, :-1], index[:-1, 1:], index[1:, 1:], index[1:, :-1]))
    return Grid(np.c_[x.ravel(), y.ravel(), 0 * x.ravel()], np.r_[np.c_[a, b, c], np.c_[a, c, d]], 5, {}, {})


@serial
def test_a_solve_and_a_study_make_one_self_contained_page(solved, no_opengl):
    (solved / "study.json").write_text(json.dumps(STUDY))
    edit(solved / "summary.json", case=NAME)
    before = set(solved.parent.rglob("*"))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        page = Parsed(hvi.report(str(solved), animate=True))
    assert [each.category for each in caught] == [hvi.ModelWarning]
    assert "matplotlib drew the fields" in page.text and "The solve finished" in page.text
    names = [
        "mesh",
        "solution",
        "snapshots",
        "surface",
        "contact",
        "trace-1",
        "law-1",
        "history",
        "convergence",
    ]
    files = {solved / "figures" / name for name in ["animation.gif", *(f"{name}.png" for name in names)]}
    assert set(solved.parent.rglob("*")) - before == files | {solved / "figures", solved / "report.html"}
    assert sorted(page.images) == sorted(path.read_bytes() for path in files)
    assert not page.tags & {"script", "link", "iframe"} and all(link[0] == "#" for link in page.links)
    assert f"On {NAME}" in page.text and "7.5000e-01" in page.text
    assert Image.open(io.BytesIO((solved / "figures/animation.gif").read_bytes())).n_frames == 3


@serial
def test_the_plotted_pairs_are_the_stored_ones_on_jumps_and_rays(solved):
    plate = law_of(solved)
    potential, subgradient = plate.figure.axes
    stored = [json.loads(path.read_text())["terms"][0] for path in sorted(solved.glob("laws/*"))]
    for drawn, term in zip(lines(subgradient, "pairs"), stored[1:], strict=True):
        np.testing.assert_array_equal(drawn.T, [term["values"], term["multipliers"]])
    for drawn, term in zip(lines(potential, "pairs"), stored, strict=True):
        np.testing.assert_array_equal(drawn.T, term["graph"]["pairs"])
    graph, ray = lines(subgradient, "graph")[-1], lines(subgradient, "ray")[-1]
    assert graph[graph[:, 0] == -1, 1].tolist() == [-1, 0] and graph[:, 0].min() == -2
    assert ray.tolist() == [[-2, 0], [-2, subgradient.get_ylim()[0]]]
    assert ray[1, 1] < min(stored[-1]["multipliers"]) < 0
    assert "varies" not in plate.caption


@serial
@pytest.mark.parametrize(
    ("piece", "said", "unsaid"),
    [("u + y", "varies between nodes, through y", "in time"), ("u + 10 * t", "varies in time", "between")],
)
def test_a_law_that_varies_says_so(folder, piece, said, unsaid):
    hvi.solve(heated(law={"pieces": [piece]}), folder)
    caption = law_of(folder).caption
    assert said in caption and unsaid not in caption


@serial
def test_an_uneven_obstacle_is_drawn_against_the_distance_from_it(folder):
    hvi.solve(heated(law=None, lower="-1 - 30 * y", steps=0), folder)
    (axes,) = law_of(folder).figure.axes
    ((distance, multiplier),) = (each.T for each in lines(axes, "pairs"))
    assert axes.get_xlabel() == "u − lower" and distance.max() > 0 > multiplier.min()
    np.testing.assert_allclose(distance * multiplier, 0, atol=1e-9)


@serial
def test_names_are_not_markup_in_figures():
    figure = new_figure(4, 2)
    legend(figure, [(figure.subplots().plot([0, 1])[0], NAME)])
    picture(figure)  # mathtext would refuse this name
    assert [text.get_parse_math() for text in figure.findobj(Text) if text.get_text() == NAME] == [False]


@serial
@pytest.mark.parametrize("painter", ["whichever works", "matplotlib"])
def test_colours_land_on_their_coordinates_at_any_scale(painter):
    with closing(renderer.Renderer()) as brush:
        brush.fell_back = painter == "matplotlib"
        for size, scale in ((1e-9, 1e9), (1e9, 1e-9), (1, 0)):
            unit = square(8, 2.0)
            grid = Grid(unit.points * size, unit.cells, 5, {}, {})
            values = scale * (unit.points[:, 0] + 2 * unit.points[:, 1])
            figure = Panels([scenes.surface(grid, values)], [""], "u").figure(brush)
            figure.savefig(buffer := io.BytesIO(), format="png")
            image = np.asarray(Image.open(buffer))
            for x, y in ((0.2, 0.2), (1.7, 0.3), (0.5, 0.9)):
                column, row = figure.axes[0].transData.transform((x * size, y * size)).astype(int)
                expected = FIELD_COLOURS((x + 2 * y) / 4 if scale else 0.5, bytes=True)
                np.testing.assert_allclose(image[-row, column].astype(int), expected, atol=8)


@serial
def test_a_renderer_that_hangs_is_given_up(monkeypatch):
    monkeypatch.setattr(renderer, "COMMAND", [sys.executable, "-c", "import time; time.sleep(60)"])
    monkeypatch.setattr(renderer, "TIMEOUT", 0.1)
    with closing(renderer.Renderer()) as brush:
        Panels([scenes.surface(square(1), np.zeros(4))], [""]).figure(brush)
    assert brush.fell_back


@serial
def test_snapshots_share_one_colour_range(solved, no_opengl):
    series = load_series(read_solve(solved), 12)
    (plot,) = solution_plots(series, renderer.Renderer())
    assert plot.draw(0).axes[-1].get_ylim() == (series.grids[-1].point_data["u"].min(), 0)
    assert evenly_spread(range(1001), 5) == [0, 250, 500, 750, 1000]


@serial
def test_ranges_and_ticks_tell_values_apart():
    assert limits([[0, 0]]) == limits([[np.nan]]) == (-1, 1)
    assert limits([[1e-9, 1e-9 + 1e-24]]) == pytest.approx((0.9e-9, 1.1e-9), abs=1e-20)
    assert number_labels([0, 1e-9, 2e-9]) == ["0", "1e-9", "2e-9"]
    assert number_labels([300.0001, 300.0002]) == ["300.0001", "300.0002"]


@serial
def test_walls_are_put_in_order():
    grid = square(4, width=40.0)  # nodes are nearer across the body than along it
    points = np.random.default_rng(0).permutation(grid.points)
    x, y, _ = points.T
    closed = curve_through(points[(x % 40 == 0) | (y % 1 == 0)], grid)
    (piece,), (places,) = closed.pieces, closed.places
    assert piece[0] == piece[-1] and places[-1] == pytest.approx(82) and closed.label == "arc length"
    assert [np.ptp(each) for each in curve_through(points[y % 1 == 0], grid).places] == [40, 40]
    chosen = points[(y == 0) & (x != 20)]
    gapped = curve_through(np.r_[chosen, chosen + 1e-15], grid)
    assert gapped.label == "x"
    np.testing.assert_array_equal(gapped.abscissa, [0, 10, np.nan, 30, 40, np.nan])
    angles = np.random.default_rng(0).permutation(100) * 2 * np.pi / 100
    (places,) = curve_through(np.c_[np.cos(angles), np.sin(angles), 0 * angles], grid).places
    assert places[-1] == pytest.approx(2 * np.pi, rel=1e-3)


@serial
def test_slices_and_walls_in_3d(folder):
    hvi.solve(heated(dim=3, steps=0), folder)
    series = load_series(read_solve(folder), 12)
    (grid,), ((term,),) = series.grids, series.terms
    for axis, cut in enumerate(scenes.sections(grid, grid.points @ [1, 2, 3])):
        np.testing.assert_allclose(cut.points[:, axis], 0.5)
        np.testing.assert_allclose(cut.values, cut.points @ [1, 2, 3], atol=1e-6)
    assert np.linalg.norm(np.diff(scenes.outline(grid), axis=1), axis=2).sum() == pytest.approx(12)
    wall = scenes.side(grid, term.points, term.points[:, 1])
    assert len(wall.triangles) == 72 and np.allclose(wall.values, wall.points[:, 1])


@serial
def test_a_solid_shows_its_stress_and_status(folder, no_opengl):
    model = hvi.Solid(
        mesh=hvi.Mesh(corners=[[0, 0], [1, 1]], cells=[4, 4]),
        young=1e9,
        poisson=0.3,
        boundary=[hvi.Boundary(on="top", displacement=[0, -1e-6])],
        contact=[hvi.Contact(on="bottom", gap="where(x > 0.6, 1, 0)")],
    )
    hvi.solve(model, folder)
    (plot,) = solution_plots(load_series(read_solve(folder), 12), renderer.Renderer())
    figure = plot.draw(None)
    body, bar = figure.axes
    assert "magnified" in plot.caption and bar.get_ylabel() == "von Mises stress"
    assert [text.get_text() for text in figure.legends[0].get_texts()] == ["open", "slip"]
    assert [len(dots.get_offsets()) for dots in body.collections[-2:]] == [2, 3]


@serial
def test_no_fields_leaves_the_history(folder):
    hvi.solve(heated(), folder, output=hvi.Output(fields=False))
    assert "output.fields is false" in Parsed(hvi.report(folder)).text
    assert [path.name for path in folder.glob("figures/*")] == ["history.png"]


@serial
@pytest.mark.parametrize(("status", "said"), [("failed", "The solve failed"), ("stopped", "was stopped")])
def test_an_unfinished_solve_says_so_first(bare, status, said):
    edit(bare / "summary.json", status=status, message="at <step> 3", residual=None)
    top = Parsed(hvi.report(bare)).text.split("Summary")[0]
    assert f"{said}: at <step> 3" in top and "finished" not in top


@serial
def test_a_killed_solve_keeps_its_snapshots(solved):
    edit(solved / "summary.json", status="running", snapshots=[])
    with (solved / "history.csv").open("a") as file:
        file.write("3,0.1")
    solve = read_solve(solved)
    assert len(solve.snapshots) == 3 and solve.history["step"].tolist() == [1, 2]


@serial
def test_only_its_own_stale_figures_go(bare):
    (bare / "study.json").write_text(json.dumps(STUDY))
    figures = bare / "figures"
    figures.mkdir()
    (figures / "convergence.png").write_text("mine")
    hvi.report(bare)
    shutil.copy(figures / "convergence_2.png", figures / "kept.png")
    (bare / "study.json").unlink()
    hvi.report(bare)
    assert sorted(path.name for path in figures.iterdir()) == ["convergence.png", "kept.png"]
    assert (figures / "convergence.png").read_text() == "mine"


@serial
@pytest.mark.parametrize(
    ("name", "change", "said"),
    [
        ("summary.json", None, "holds no results"),
        ("summary.json", b'{"accuracy": 0.9}', "not written by hvi"),
        ("summary.json", b"[1, 2", "damaged"),
        ("summary.json", {"format": 2}, "has format 2"),
        ("summary.json", {"snapshots": [{"time": 0, "fields": "../x.vtu"}]}, "outside fields/"),
        ("study.json", b'{"format": 1, "space": [{"h": "a"}]}', "damaged"),
        ("history.csv", b"time,u_min\n1\n", "differ in length"),
        ("fields/step_0000001.vtu", None, "cannot read"),
        ("fields/step_0000001.vtu", 2000, "cut short"),
        ("laws/step_0000001.json", {"terms": []}, "not those of the other"),
        ("laws/step_0000001.json", 100, "damaged"),
    ],
)
def test_a_bad_folder_names_the_file(solved, name, change, said):
    path = solved / name
    if change is None:
        path.unlink()
    elif isinstance(change, dict):
        edit(path, **change)
    else:
        path.write_bytes(change if isinstance(change, bytes) else path.read_bytes()[:change])
    with pytest.raises(hvi.InputError, match=said) as caught:
        hvi.report(solved)
    assert path.name in str(caught.value) and not (solved / "report.html").exists()


@serial
def test_an_unwritable_folder_is_an_output_error(bare):
    (bare / "report.html").mkdir()
    with pytest.raises(hvi.OutputError, match=r"report\.html"):
        hvi.report(bare)
    (bare / "figures").rmdir()
    (bare / "figures").touch()
    with pytest.raises(hvi.OutputError, match="figures"):
        hvi.report(bare)


@serial
def test_the_convergence_plot_has_both_errors_and_their_slopes(folder):
    space, time = convergence_figure(STUDY).axes
    labels = [text.get_text() for text in space.get_legend().get_texts()]
    assert labels == ["true error", "error on the coarse mesh", "slope 1", "slope 2"]
    assert space.lines[0].get_xydata().tolist() == [[1 / n, 3 / n] for n in (16, 8, 4)]
    assert len(time.lines) == 1 and time.get_xscale() == time.get_yscale() == "log"
    zeros = STUDY | {"space": [{"h": 0.5, "error": 0.0}, {"h": 0.25, "error": None}]}
    with warnings.catch_warnings(action="error"):
        save_convergence_plot(zeros, folder / "study.png")
    assert (folder / "study.png").read_bytes().startswith(b"\x89PNG")


@serial
def test_a_report_needs_no_solver_and_no_mpi(bare):
    (bare / "study.json").write_text(json.dumps(STUDY))
    script = (
        "import sys; sys.modules.update(mpi4py=None, dolfinx=None, pyvista=None);"
        "import hvi_dolfinx; hvi_dolfinx.report(sys.argv[1]); print(*sys.modules)"
    )
    done = subprocess.run([sys.executable, "-c", script, bare], capture_output=True, text=True, check=True)
    loaded = done.stdout.split()
    assert {name.split(".")[1] for name in loaded if "hvi_dolfinx." in name} == {
        "atomic",
        "errors",
        "figures",
    }
    assert "matplotlib.pyplot" not in loaded


def test_every_rank_gets_the_report_or_the_error(folder, no_opengl, monkeypatch):
    with pytest.raises(hvi.InputError, match="is not a folder"):
        hvi.report(folder / "missing")
    hvi.solve(heated(dim=1), folder / "rod")
    if MPI.COMM_WORLD.rank:
        monkeypatch.delattr(contents, "write_report")
    assert len(Parsed(hvi.report(folder / "rod")).images) == 5
    hvi.solve(heated(steps=0), folder / "plate")
    grid = read_grid(read_solve(folder / "plate").snapshots[0].fields, ["u"])
    assert len(grid.points) == 49 and len(scenes.outline(grid)) == 24
