"""A study's plot."""

import warnings

import pytest
from report_samples import STUDY

from hvi_dolfinx.figures.convergence import convergence_figure, save_convergence_plot

pytestmark = pytest.mark.serial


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
