"""Force against displacement, and the tractions and zones of a contact side."""

import shutil
from dataclasses import replace

import numpy as np
import pytest
from report_samples import labels

import hvi_dolfinx as hvi
from hvi_dolfinx import Boundary, Contact
from hvi_dolfinx.figures.forces import force_figures, load_paths
from hvi_dolfinx.figures.reading import read_solve
from hvi_dolfinx.figures.renderer import Renderer
from hvi_dolfinx.figures.series import load_series
from hvi_dolfinx.figures.tractions import along_side, contact_sides, traction_figures
from support import ROOT

pytestmark = pytest.mark.serial


def slider(steps=20):
    """A sheared layer: a spring of stiffness 800 on a slider that holds 2 · 4, under a pressure of 8."""
    return hvi.Solid(
        hvi.Mesh([[0, 0], [2, 1]], [4, 2], cell="quadrilateral"),
        young=800,
        poisson=0,
        boundary=[
            Boundary("top", displacement=["0.02 * max(min(t, 2 - t), t - 4)", -0.01]),
            Boundary(["left", "right"], displacement=["free", "-0.01 * y"]),
        ],
        contact=[Contact("bottom", gap=0, friction=hvi.laws.tresca(4), slip="rate")],
        time=hvi.Time(end=steps / 4, steps=steps),
    )


@pytest.fixture(scope="module")
def cycle(tmp_path_factory):
    """Stopped on the way, and resumed."""
    folder = tmp_path_factory.mktemp("cycle")
    hvi.solve(slider(8), folder, output=hvi.Output(every=1))
    hvi.solve(slider(), folder, output=hvi.Output(every=1), resume=True)
    return read_solve(folder)


def test_the_loop_of_a_spring_and_a_slider(cycle):
    (named,) = force_figures(cycle)
    (axes,) = named.figure.axes
    u, force = axes.lines[0].get_xydata().T
    assert u == pytest.approx(0.005 * np.r_[0:4, 4:-4:-1, -4:5])
    assert force == pytest.approx([0, 4, 8, 8, 8, 4, 0, -4, *[-8] * 5, -4, 0, 4, *[8] * 5], abs=1e-7)
    # It slides by 0.05 against 8, and the spring keeps 8² / 1600.
    assert axes.get_title() == "top: work 0.44"
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("displacement along x", "reaction along x")


def test_which_pairs_are_drawn(cycle):
    ramp = np.arange(3.0)

    def drawn(**columns):
        paths = load_paths(replace(cycle, history={"time": ramp, **columns}, initial_totals={}))
        return [(path.title, path.displacement_label, path.force[-1]) for path in paths]

    punch = {"reaction_a_b_y": -ramp, "displacement_a_b_y": -ramp}
    rounding = {"reaction_a_b_x": ramp, "displacement_a_b_x": 1e-15 * ramp}
    weight = {"body_force_y": 0 * ramp - 3, "mean_displacement_y": -ramp}
    assert drawn(**punch, **rounding, **weight) == [("a_b", "displacement along y", -2)]
    assert drawn(**weight) == [("the body", "displacement along y", -3)]
    assert drawn(reaction_floor_y=ramp, mean_displacement_y=-ramp) == [
        ("floor", "mean displacement along y", -2)
    ]
    assert drawn(load_bore_normal=ramp, displacement_bore_normal=ramp) == [("bore", "inward displacement", 2)]
    assert drawn(reaction_floor_y=ramp) == []


def test_a_released_folder_is_drawn_against_its_probes(folder):
    solve = read_solve(
        shutil.copytree(ROOT / "tests" / "data" / "format-1-python" / "block", folder / "block")
    )
    path, *_ = load_paths(solve)
    assert path.displacement_label.startswith("displacement of probe")
    assert path.force == pytest.approx(-solve.history[f"reaction_{path.title}_{path.force_label[-1]}"])
    assert list(traction_figures(load_series(solve, 12), Renderer()))


def test_friction_has_its_sign_and_the_zones_their_steps(cycle):
    (side,) = contact_sides(load_series(cycle, 21))
    figure = along_side(side)
    pressure, friction, zones = figure.axes
    assert pressure.lines[3].get_ydata()[1:4] == pytest.approx(8)
    for step, traction in {1: -2, 3: -4, 7: 2, 10: 4}.items():
        assert friction.lines[step].get_ydata()[:5] == pytest.approx(traction)
    colours = dict(zip(labels(figure), figure.legends[0].legend_handles, strict=True))
    for step, status in {1: "stick", 3: "slip", 7: "stick", 10: "slip"}.items():
        (band,) = zones.containers[step]
        assert (band.get_x(), band.get_width()) == pytest.approx((0, 2))
        assert band.get_facecolor() == colours[status].get_facecolor()


def test_the_maps_close_in_on_what_touches(folder, no_opengl):
    """Only the nodes with x ≤ 1 of a bar of length 8 reach the base."""
    model = hvi.Solid(
        hvi.Mesh([[0, 0, 0], [8, 1, 1]], [8, 1, 1], cell="hexahedron"),
        young=100,
        poisson=0,
        boundary=[Boundary("top", displacement=[0.1, 0, -0.01])],
        contact=[Contact("bottom", gap="x > 1.5", friction=hvi.laws.coulomb(0.1))],
    )
    hvi.solve(model, folder)
    series = load_series(read_solve(folder), 12)
    figures = {named.name: named.figure for named in traction_figures(series, Renderer())}
    assert list(figures) == ["pressure-1", "friction-1", "zones-1"]
    assert labels(figures["zones-1"]) == ["open", "slip"]
    assert figures["zones-1"].axes[0].get_xlim() == pytest.approx((0, 2), abs=0.1)
    arrows = figures["friction-1"].axes[0].collections[-1]
    assert (arrows.U < 0).all()
