import math

import numpy as np
import pytest
import ufl
from dolfinx import fem, la

import hvi_dolfinx as hvi
from support import SQUARE, gathered, trapezoid_weights

WALL = hvi.Law(breaks=[-2, -1], pieces=[0, lambda u: -2 - u, 0])


def test_limits_differ_only_at_a_jump():
    left, right = WALL.limits([-3, -2, -1.5, -1, 0])
    assert left.tolist() == [0, 0, -0.5, -1, 0]
    assert right.tolist() == [0, 0, -0.5, 0, 0]


def test_potential():
    assert WALL.potential([-3, -1.5, -1, 2]) == pytest.approx([0.5, 0.375, 0, 0], abs=1e-14)
    u = np.array([-1, 0.3, 40])
    expected = np.where(u > 0, 1 - np.exp(-2 * u) + 3 * u, 0)
    assert hvi.laws.exponential_threshold(2, 3).potential(u) == pytest.approx(expected, rel=1e-12)
    assert hvi.Law([0], [0, "sqrt(u)"]).potential(4.0) == pytest.approx(16 / 3, rel=1e-11)


@pytest.mark.parametrize(
    "piece",
    [
        "2 * exp(-u)",
        lambda u: 2 * np.exp(-u),
        lambda u: 2 * ufl.exp(-u),
        lambda r: 2 * math.exp(-r),
        lambda u: 2 * math.e**-u if u < 99 else 0,
        lambda u: np.where(u < 99, 2 * np.exp(-u), 0),
        lambda u: ufl.conditional(ufl.lt(u, 99), 2 * ufl.exp(-u), 0),
    ],
)
def test_a_piece_may_be_written_in_any_of_these_ways(piece):
    law = hvi.Law([0], [0, piece])
    assert law.limits([0, 1])[1] == pytest.approx([2, 2 / math.e])
    # u' + 2 exp(-u) = 1 + 2 / e holds at u = 1.
    boundary = [hvi.Boundary("left", value=0), hvi.Boundary("right", law=law, inflow=3 + 2 / math.e)]
    result = hvi.Diffusion(hvi.Mesh([0, 1], 4), conductivity=3, boundary=boundary).solve()
    assert result.at([1]) == pytest.approx([1], rel=1e-9)


def test_breaks_and_pieces_may_depend_on_place_and_time():
    law = hvi.Law([lambda x: x[1]], [0, lambda u, t: t * u])
    assert law.limits([0.5, 0.5], y=[0.2, 0.7], t=4)[0].tolist() == [2, 0]
    with pytest.raises(hvi.InputError, match="depends on t"):
        law.limits(0.5, y=1)


def test_regularisation_bridges_a_jump_and_changes_nothing_else():
    smooth = hvi.laws.threshold_flux(4, at=1).regularized(0.2)
    left, right = smooth.limits([0, 0.9, 0.95, 1, 1.1, 2])
    assert left == pytest.approx([0, 0, 1, 2, 4, 4], abs=1e-13)
    assert right == pytest.approx(left, abs=1e-13)


def test_a_polyline_jumps_at_a_repeated_argument_and_ends_flat():
    law = hvi.Law.from_points([0, 1, 1, 3], [0, 2, 5, 1])
    left, right = law.limits([-1, 0.5, 1, 2, 9])
    assert (left.tolist(), right.tolist()) == ([0, 1, 2, 3, 1], [0, 1, 5, 3, 1])
    assert law.potential([-1, 0.5, 2, 4]) == pytest.approx([0, 0.25, 5, 8])
    assert law.regularized(0.2).limits([0.5, 1, 2])[0] == pytest.approx([1, (1.8 + 4.8) / 2, 3])


@pytest.mark.parametrize(
    ("law", "variables", "points"),
    [
        (hvi.laws.one_way_wall(3, at=1), {}, {0: 0, 2: 3}),
        (hvi.laws.thick_wall(2, low=-1, high=1), {}, {-2: -2, 0.5: 0, 3: 4}),
        (hvi.laws.threshold_flux(5, at=1, below=-1), {}, {0: -1, 2: 5}),
        (hvi.laws.falling_wall(1, low=-2, high=-1), {}, {-3: 0, -1.25: -0.75, 0: 0}),
        (hvi.laws.sawtooth(4, 2, teeth=2, decay=0.5), {}, {-1: 0, 1: 2, 3: 1, 5: 0}),
        (hvi.laws.normal_compliance(10, exponent=2), {}, {-1: 0, 3: 90}),
        (hvi.laws.normal_glue(8, 1, compliance=3), {"beta": 0.5}, {-5: -2, -0.5: -1, 2: 6}),
        (hvi.laws.tangential_glue(8, 1), {"beta": 0.5}, {0.5: 1, 5: 2}),
        (hvi.laws.cohesive_zone(6, 1, 4), {}, {-5: 0, -2: -4, -0.5: -3, 1: 0}),
        (hvi.laws.tresca(2), {}, {7: 2}),
        (hvi.laws.coulomb(0.5), {"pressure": 3}, {7: 1.5}),
        (hvi.laws.power_friction(2, 0.5), {}, {9: 6}),
        (hvi.laws.slip_weakening(3, 1, 2), {}, {0: 3, 2: 1 + 2 / math.e}),
    ],
)
def test_named_laws(law, variables, points):
    assert law.limits(list(points), **variables)[1] == pytest.approx(list(points.values()))


@pytest.mark.parametrize(
    ("breaks", "pieces", "message"),
    [
        ([0], [1], "need 2 pieces"),
        ([1, 0], [0, 1, 2], "must increase"),
        ([0], [0, "v"], "unknown variable 'v'"),
        (["u"], [0, 1], "unknown variable 'u'"),
        ([0], [0, math.inf], "rigid limit"),
    ],
)
def test_a_malformed_law_is_refused(breaks, pieces, message):
    with pytest.raises(hvi.InputError, match=message):
        hvi.Law(breaks, pieces)


@pytest.mark.filterwarnings("ignore:Explicitly selected vertex")
@pytest.mark.parametrize(
    "law",
    [hvi.Law([-0.2, 0.1], ["u", "1 - u", "2 * exp(-u)"]), hvi.Law.from_points([-1, 0, 0, 1], [-1, 0, 6, 5])],
)
def test_the_solvers_regularised_residual_is_the_assembled_form(law):
    """The state that the solver calls a solution must make the form with `Law.ufl` vanish."""
    mesh = hvi.Mesh(SQUARE, 12).dolfinx
    V = fem.functionspace(mesh, ("Lagrange", 1))
    u, v, x = fem.Function(V), ufl.TestFunction(V), ufl.SpatialCoordinate(mesh)
    smooth = (ufl.inner(ufl.grad(u), ufl.grad(v)) + u * v - (30 * x[0] - 12) * v) * ufl.dx
    result = hvi.InequalityProblem(
        smooth, u, terms=[hvi.Term(law, ufl.ds)], solver=hvi.Solver(regularization=0.2)
    ).solve()
    residual = fem.Function(V)
    form = smooth + law.ufl(u, 0.2) * v * ufl.ds(
        metadata={"quadrature_rule": "vertex", "quadrature_degree": 1}
    )
    fem.assemble_vector(residual.x.array, fem.form(form))
    residual.x.scatter_reverse(la.InsertMode.add)
    points, values = gathered(u)
    assert np.abs(gathered(residual)[1]).max() < 1e-10
    on_ramp = (trapezoid_weights(points[:, 0], points[:, 1] < 1e-12) > 0) & (
        np.abs(values - law._breaks_at({})[1, 0]) < 0.1
    )
    assert on_ramp.any()
    # The certificate stays one against the true law, and owns up to the ramps.
    assert 1e-4 < result.residual < 10
