"""The reports of a user's own forms."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from report_samples import Parsed

import hvi_dolfinx as hvi
from hvi_dolfinx.figures.graphs import law_figure
from hvi_dolfinx.figures.reading import read_solve
from hvi_dolfinx.figures.series import load_series

pytestmark = [pytest.mark.serial, pytest.mark.filterwarnings("ignore:PyVista could not render")]


def floor_of(domain):
    facets = mesh.locate_entities(domain, 1, lambda x: np.isclose(x[1], 0))
    return ufl.Measure("ds", domain, 1, subdomain_data=mesh.meshtags(domain, 1, facets, 1))


def drawn(folder):
    return {path.stem for path in folder.glob("figures/*")}


def test_a_vector_that_falls_onto_a_floor(folder, no_opengl):
    """u' = Δu + (0, -1) under un ≤ 0. Its initial state has no contact terms to show."""
    domain = mesh.create_unit_square(MPI.COMM_WORLD, 2, 2)
    V = fem.functionspace(domain, ("Lagrange", 1, (2,)))
    u = fem.Function(V)
    v = ufl.TestFunction(V)
    F = (ufl.inner(ufl.grad(u), ufl.grad(v)) + v[1]) * ufl.dx
    floor = hvi.Term(None, floor_of(domain), upper=0, acts_on="normal", name="floor")
    hvi.solve(hvi.EvolutionProblem(F, u, terms=[floor], time=hvi.Time(end=2e6, steps=2)), folder)
    assert "its direction by arrows" in Parsed(hvi.report(folder)).text
    assert drawn(folder) == {"mesh", "solution", "snapshots", "contact", "trace-1", "law-1", "history"}

    # At rest, the floor of length 1 carries the weight of 1.
    ((over_time, series),) = load_series(read_solve(folder), 12).by_term()
    (axes,) = law_figure(1, over_time, series.titles).figure.axes
    *_, last = (line for line in axes.lines if line.get_gid() == "pairs")
    x = over_time[-1].points[:, 0]
    assert np.trapezoid(last.get_ydata()[x.argsort()], np.sort(x)) == pytest.approx(1, rel=1e-5)
    assert series.titles == ["t = 1e6", "t = 2e6"]
