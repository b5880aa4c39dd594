"""Python functions that cannot be traced: their values are right, and their failures reach the user."""

import math
import warnings

from mpi4py import MPI

import numpy as np
import pytest
import ufl

import hvi_dolfinx as hvi
from hvi_dolfinx.expressions import expression
from hvi_dolfinx.expressions.callables import reporting_failures

WORLD = MPI.COMM_WORLD
POINTS = {"x": np.array([0.0, 3.0, -1.0, 1.0]), "y": np.array([2.0, 4.0, 0.0, 0.0]), "z": 0.0}


def clipped_in_place(x, y):
    x[x < 0] = 0
    return x


@pytest.mark.parametrize(
    ("function", "values"),
    [
        (lambda x: math.hypot(x[0], x[1]), [2, 5, 1, 1]),
        (lambda x: math.fabs(x), [0, 3, 1, 1]),
        (lambda x: np.linalg.norm(x), [2, 5, 1, 1]),
        (lambda x, y: np.max([x, y]), [2, 4, 0, 1]),
        (lambda x: 7.0 if x[0] == 0 else 1.0, [7, 1, 1, 1]),
        (lambda x, y: 7.0 if y else 1.0, [7, 7, 1, 1]),
        (lambda x, y: math.fabs(y) + x**0.5, [2, 4 + 3**0.5, math.nan, 1]),
        (clipped_in_place, [0, 3, 0, 1]),
    ],
)
def test_each_point_gets_its_own_value(function, values):
    found = np.broadcast_to(expression(function)(POINTS), 4)
    assert found == pytest.approx(values, nan_ok=True)
    assert POINTS["x"][2] == -1


def test_a_function_that_guards_one_point_is_still_a_coefficient():
    """-u'' = 2 with u(0) = u(1) = 0 has u(1/2) = 1/4."""
    model = hvi.Diffusion(
        hvi.Mesh([0, 1], 4),
        source=lambda x: 2 * ufl.sqrt(x * x) / x if x != 0 else 2,
        boundary=[hvi.Boundary(["left", "right"], value=0)],
    )
    assert model.solve().at([0.5]) == pytest.approx([0.25])


def rod(piece, breaks=(), inflow=3):
    """u = u(1) x, and u(1) + j'(u(1)) = inflow. On two ranks only one holds the law's node."""
    law = hvi.Law(breaks, [0] * len(breaks) + [piece])
    boundary = [hvi.Boundary("left", value=0), hvi.Boundary("right", law=law, inflow=inflow)]
    return hvi.Diffusion(hvi.Mesh([0, 1], 8), boundary=boundary)


def failing_above(limit, error):
    def valve(u):
        if u > limit:
            raise error
        return u

    return valve


@pytest.mark.parametrize(
    ("piece", "words"),
    [
        (lambda u: np.expp(u), "AttributeError.*expp"),
        (lambda u: None, "TypeError.*NoneType"),
        (lambda u: {}["opening"] * u, "KeyError: 'opening'"),
        (failing_above(1, RuntimeError("it burst")), "valve failed at u = .* RuntimeError: it burst"),
        (failing_above(1, ValueError("beyond the table")), "ValueError: beyond the table"),
    ],
)
@pytest.mark.parametrize("breaks", [(), (0,)])
def test_every_rank_gets_the_message_of_a_failing_law(piece, words, breaks):
    with pytest.raises((hvi.InputError, hvi.ConvergenceError), match=words):
        rod(piece, breaks).solve()


def test_a_failing_selection_is_not_taken_for_false():
    with pytest.raises(hvi.InputError, match=r"within.*it burst"):
        valve = failing_above(0.8, RuntimeError("it burst"))
        hvi.Mesh([0, 1], 8).region("all", lambda x, y: valve(x))


def test_a_coefficient_says_why_it_cannot_be_traced():
    with pytest.raises(hvi.InputError, match=r"AttributeError.*expp"):
        hvi.Diffusion(hvi.Mesh([0, 1], 4), reaction=1, source=lambda x: np.expp(x)).solve()


def test_leaving_the_domain_of_math_is_no_fault():
    with warnings.catch_warnings(action="error"):
        result = rod(lambda u: -math.log(2 - u), inflow=1.99 - math.log(0.01)).solve()
    assert result.at([1]) == pytest.approx([1.99])


def evaluated_on_the_last_rank(error):
    formula = expression(failing_above(1, error), ["u"])
    with reporting_failures(WORLD):
        formula({"u": 2.0 if WORLD.rank == WORLD.size - 1 else 0.0})


def test_a_failure_is_reported_even_if_the_work_succeeds():
    with pytest.raises(hvi.InputError, match="at u = 2 with RuntimeError: it burst"):
        evaluated_on_the_last_rank(RuntimeError("it burst"))
    with warnings.catch_warnings(record=True, action="always") as caught:
        evaluated_on_the_last_rank(ValueError("beyond the table"))
    assert ["beyond the table" in str(each.message) for each in caught] == [True] * (WORLD.rank == 0)


def test_outside_a_solve_a_failure_is_a_warning():
    law = hvi.Law([], [failing_above(1, RuntimeError("it burst"))])
    with pytest.warns(hvi.ModelWarning, match="it burst"):
        assert law.limits([0.5, 2])[0] == pytest.approx([0.5, math.nan], nan_ok=True)
