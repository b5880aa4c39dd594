import json
import math

import numpy as np
import pytest
from scipy.optimize import brentq

import hvi_dolfinx as hvi
from hvi_dolfinx import Boundary, Interior
from support import SQUARE, example, hvi_command


def rod(law, lower=None, **arguments):
    """μ₁ is the conductivity."""
    return hvi.Diffusion(
        hvi.Mesh([0, 1], 200),
        boundary=[Boundary("left", value=0), Boundary("right", law=law, lower=lower)],
        **arguments,
    )


@pytest.mark.parametrize("ranks", [1, 2])
@pytest.mark.serial
def test_the_papers_example(ranks):
    verdict = json.loads(hvi_command("check", "elliptic-both", "--json", ranks=ranks).stdout)
    assert verdict["unique"] is True
    assert verdict["smallness"] == pytest.approx(0.3374, rel=2e-3)
    assert [verdict["lambda1"], verdict["mu1"]] == pytest.approx(
        [5 * np.pi**2 / 4, np.pi / np.tanh(np.pi)], rel=2e-3
    )
    assert [law["alpha"] for law in verdict["laws"]] == pytest.approx([1, 0.25])


def test_the_eigenvalue_follows_the_coefficients():
    model = hvi.Diffusion(
        hvi.Mesh(SQUARE, 48),
        conductivity=[[3, 0], [0, 1]],
        reaction=5,
        boundary=[Boundary("all", value=0)],
        interior=[Interior(law=hvi.Law([], ["-50 * sin(u)"]))],
    )
    verdict = hvi.check(model)
    assert verdict.lambda1 == pytest.approx(4 * np.pi**2 + 5, rel=1e-3)
    assert verdict.smallness == pytest.approx(50 / (4 * np.pi**2 + 5), rel=1e-3)
    assert verdict.unique is None
    assert "only sufficient" in verdict.reason


@pytest.mark.parametrize(
    ("law", "lower", "alpha"),
    [
        (hvi.laws.exponential_threshold(3, 1), None, 9),
        (hvi.laws.threshold_flux(2), None, 0),
        (hvi.Law([], ["-tanh(1e4 * (u - 3e-4))"]), None, 1e4),
        (hvi.Law([], ["u**3 - 2 * u"]), None, 2),
        (hvi.Law([], ["u**3 - 2 * u"]), 0.5, 1.25),
        (hvi.Law([], ["-(1 + x) * u"]), None, 2),
        (hvi.Law.from_points([0, 1, 1, 3], [0, 2, 5, 1]), None, 2),
        (hvi.Law([], ["max(u, 0) + sign(u - 1)"]), None, 0),
        (hvi.Law([], ["-u**3"]), None, math.inf),
        (hvi.Law([0], [0, "-sqrt(u)"]), None, math.inf),
        (hvi.laws.sawtooth(1, 1), None, math.inf),
        (hvi.laws.sawtooth(1, 1), 3.5, 0),
        (hvi.Law([], ["where(u < 0.3, u, 0)"]), None, math.inf),
        (hvi.Law([], ["where(u**3 < 0.3, u, 0)"]), None, math.inf),
    ],
)
def test_alpha(law, lower, alpha):
    verdict = hvi.check(rod(law, lower, conductivity=4))
    assert [verdict.laws[0]["alpha"], verdict.smallness] == pytest.approx([alpha, alpha / 4], rel=1e-6)
    assert verdict.unique is (True if alpha < 4 else None)


def test_the_largest_safe_step():
    """With 1/k added, μ₁ = s coth s for s = k^(-1/2)."""
    safe = brentq(lambda s: s / np.tanh(s) - 3, 1, 5) ** -2
    short, long = (
        hvi.check(rod(hvi.Law([], ["-3 * u"]), time=hvi.Time(end=1, steps=steps))) for steps in (10, 8)
    )
    assert [short.largest_safe_step, long.largest_safe_step] == pytest.approx([safe, safe], rel=1e-3)
    assert (short.unique, long.unique) == (True, None)


def test_nothing_is_claimed_for_an_operator_that_is_not_coercive():
    verdict = hvi.check(
        hvi.Diffusion(
            hvi.Mesh([0, 1], 8), boundary=[Boundary("all", law=hvi.laws.thick_wall(1, low=0, high=1))]
        )
    )
    assert verdict.unique is None
    assert "not coercive" in verdict.reason


def test_a_solid():
    """Clamped on top and with no sideways motion, the squared trace constant is the height."""
    sides = Boundary(["left", "right"], displacement=[0, "free"])
    model = hvi.Solid(
        hvi.Mesh([[0, 0], [0.01, 2]], [1, 8], cell="quadrilateral"),
        lame=[1, 5],
        boundary=[sides, Boundary("top", displacement=[0, 0])],
        contact=[
            hvi.Contact(
                "bottom", normal=hvi.laws.normal_compliance(3), friction=hvi.laws.slip_weakening(2, 1, 1)
            )
        ],
    )
    verdict = hvi.check(model)
    assert (verdict.unique, verdict.smallness) == (True, pytest.approx((3 + 1) * 2 / 10))
    assert "Coulomb" in hvi.check(example("friction-block", "mesh.cells=2").model).reason


@pytest.mark.serial
def test_solve_warns_of_a_downward_jump(folder):
    with pytest.warns(hvi.ModelWarning, match=r"boundary\[1\].law jumps downward"):
        hvi.solve(rod(hvi.laws.sawtooth(1, 1)), folder)
