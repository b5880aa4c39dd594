"""The graphs of the laws, and the computed pairs on them."""

import json

import numpy as np
import pytest
from report_samples import edit, heated

import hvi_dolfinx as hvi
from hvi_dolfinx.figures.graphs import law_figure
from hvi_dolfinx.figures.reading import read_solve
from hvi_dolfinx.figures.series import load_series

pytestmark = pytest.mark.serial


def lines(axes, kind):
    return [line.get_xydata() for line in axes.lines if line.get_gid() == kind]


def law_of(folder):
    ((over_time, series),) = load_series(read_solve(folder), 12).by_term()
    return law_figure(1, over_time, series.titles)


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


@pytest.mark.parametrize(
    ("piece", "said", "unsaid"),
    [("u + y", "varies between nodes, through y", "in time"), ("u + 10 * t", "varies in time", "between")],
)
def test_a_law_that_varies_says_so(folder, piece, said, unsaid):
    hvi.solve(heated(law={"pieces": [piece]}), folder)
    caption = law_of(folder).caption
    assert said in caption and unsaid not in caption


def test_an_uneven_obstacle_is_drawn_against_the_distance_from_it(folder):
    hvi.solve(heated(law=None, lower="-1 - 30 * y", steps=0), folder)
    (axes,) = law_of(folder).figure.axes
    ((distance, multiplier),) = (each.T for each in lines(axes, "pairs"))
    assert axes.get_xlabel() == "u − lower" and distance.max() > 0 > multiplier.min()
    np.testing.assert_allclose(distance * multiplier, 0, atol=1e-9)


@pytest.mark.parametrize(("argument", "symbol"), [("size", "|u|"), ("$g", "$g")])
def test_a_law_is_drawn_against_its_own_argument(solved, argument, symbol):
    for path in solved.glob("laws/*"):
        (term,) = json.loads(path.read_text())["terms"]
        edit(path, terms=[term | {"argument": argument}])
    potential, _ = law_of(solved).figure.axes
    assert potential.get_ylabel() == f"j({symbol})"
