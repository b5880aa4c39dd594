"""Anisotropic friction, and friction that follows un, under bodies whose forces have closed forms."""

import warnings

import numpy as np
import pytest

import hvi_dolfinx as hvi
from hvi_dolfinx import Boundary, Contact, Stretch


def plate(contact, top=(0.1, 0.1, -1e-6), boundary=(), **more):
    """The unit square, dragged by its top."""
    grid = hvi.Mesh([[0, 0, 0], [1, 1, 0.1]], [2, 2, 1], cell="hexahedron")
    entries = [Boundary("top", displacement=list(top)), *boundary]
    return hvi.Solid(grid, young=1e8, poisson=0, boundary=entries, contact=contact, **more)


def drag(result, axes="xy", name="bottom"):
    return np.array([result.totals[f"reaction_{name}_{axis}"] for axis in axes])


def resistance(limit, along, factor, slip):
    """Minus the gradient of limit · |S slip| in the plane z = 0."""
    a = np.divide(along, np.linalg.norm(along))
    metric = (np.eye(3) + (factor**2 - 1) * np.outer(a, a))[:2, :2]
    return -limit * metric @ slip / np.sqrt(slip @ metric @ slip)


@pytest.mark.parametrize("along", [[1, 0, 0], [1, 2, 0], [1, -2, 2], [0, 0, 1]])
@pytest.mark.parametrize("factor", [0.1, 3])
def test_a_plate_on_grooves(along, factor):
    floor = Contact("bottom", gap=0, friction=hvi.laws.tresca(3), stretch=Stretch(along=along, factor=factor))
    result = plate([floor], top=(0.1, 0.05, -1e-6)).solve()
    assert drag(result) == pytest.approx(resistance(3, along, factor, np.array([0.1, 0.05])), rel=1e-5)
    assert drag(result, "z") == pytest.approx(1e3)


def test_grooves_beside_a_guide_and_under_coulombs_law():
    """The guide prescribes one component of the slip at some of the floor's nodes."""
    stretch = Stretch(along=[1, 2, 0], factor=2)
    floor = Contact("bottom", gap=0, friction=hvi.laws.coulomb(1e-3), stretch=stretch)
    result = plate([floor], boundary=[Boundary("left", displacement=[0.1, "free", "free"])]).solve()
    assert drag(result) == pytest.approx(resistance(1, [1, 2, 0], 2, np.array([0.1, 0.1])), rel=1e-5)


@pytest.mark.parametrize(("push", "sticks"), [(5.9, True), (6.1, False)])
def test_the_threshold_along_the_grooves_is_the_factor_times_the_limit(push, sticks):
    """In 2D a soft block with ν = 0 is sheared uniformly by tractions, and held by its top."""
    floor = Contact("bottom", gap=0, friction=hvi.laws.tresca(3), stretch=Stretch(along=[1, 0], factor=2))
    shear = min(push, 6)
    boundary = [
        Boundary("top", displacement=[push / 50, -0.01]),
        Boundary("left", traction=[0, -shear]),
        Boundary("right", traction=[0, shear]),
    ]
    result = hvi.Solid(
        hvi.Mesh([[0, 0], [1, 1]], 4), young=100, poisson=0, boundary=boundary, contact=[floor]
    ).solve()
    assert result.at([[0.5, 0]])[0, 0] == pytest.approx(0 if sticks else 0.1 / 50, abs=1e-10)


def test_grooves_that_vary_from_place_to_place():
    stretch = Stretch(along=[1, 0, 0], factor="1 + x")
    result = plate(
        [Contact("bottom", gap=0, friction=hvi.laws.tresca(2), stretch=stretch)], (0.1, 0, -1e-6)
    ).solve()
    assert drag(result) == pytest.approx([-3, 0], abs=1e-6)


def test_stretches_that_cannot_hold_are_refused_or_warned_of():
    def floor(factor, along=(1, 0, 0), friction=hvi.laws.tresca(1), **more):  # noqa: B008
        return Contact(
            "bottom", gap=0, friction=friction, stretch=Stretch(along=along, factor=factor), **more
        )

    for message, entries in [
        ("stretch.factor", [floor(0)]),
        ("stretch.along: expected a list of 3", [floor(2, along=[1, 0])]),
        ("not zero", [floor(2, along=[0, 0, 0])]),
        ("without a friction law", [floor(2, friction=None)]),
        ("the same stretch", [floor(2), floor(3)]),
    ]:
        with pytest.raises(hvi.InputError, match=message):
            plate(entries).solve()
    with warnings.catch_warnings(), pytest.raises(hvi.ModelWarning, match="mean"):
        warnings.simplefilter("error", hvi.ModelWarning)
        plate([floor(2, within="x < 0.5"), floor(3, within="x > 0.5")]).solve()


@pytest.mark.parametrize(
    ("friction", "force"),
    [
        (hvi.Law([], ["20 * sqrt(max(un, 0))"]), lambda un: 20 * np.sqrt(un)),
        (hvi.laws.tresca("300 * max(un, 0)"), lambda un: 300 * un),
        (hvi.Law([], [lambda ut, un: 1 + 100 * un * ut]), lambda un: 1 + 10 * un),
        (hvi.Law(["7 * un"], [1, 2]), lambda un: np.where(7 * un < 0.1, 2, 1)),
        (hvi.laws.coulomb("30 * abs(un)"), lambda un: 30 * un * 500 * un),
    ],
)
def test_friction_follows_the_penetration_in_and_out(friction, force):
    floor = Contact("bottom", normal=hvi.laws.normal_compliance(500), friction=friction)
    model = plate([floor], top=(0.06, 0.08, "-0.02 + 0.01 * abs(t - 1)"), time=hvi.Time(end=2, steps=2))
    for result, un in zip(model.steps(), (0.02, 0.01), strict=True):
        assert drag(result, "xyz") == pytest.approx([-0.6 * force(un), -0.8 * force(un), 500 * un], rel=1e-4)
        assert result.energy is None


def test_a_block_that_only_such_friction_holds():
    """Its weight 1 on the length 2 sinks it by 1 / 1000, at which the friction can bear 0.6."""
    friction = hvi.laws.tresca("300 * max(un, 0)")
    floor = Contact("bottom", normal=hvi.laws.normal_compliance(500), friction=friction)
    block = hvi.Solid(
        hvi.Mesh([[0, 0], [2, 0.5]], [8, 2]), young=1e5, poisson=0, body_force=[0.2, -1], contact=[floor]
    )
    result = block.solve()
    assert drag(result) == pytest.approx([-0.2, 1])
    assert result.at([[1, 0]])[0] == pytest.approx([0, -1e-3], abs=2e-6)
    assert hvi.check(block).unique is None


@pytest.mark.parametrize("cells", [[8, 2], [7, 3]])
@pytest.mark.parametrize("limit", [0, 0.01])
def test_a_block_that_friction_cannot_hold_is_said_to_slide(cells, limit):
    floor = Contact("bottom", normal=hvi.laws.normal_compliance(500), friction=hvi.laws.tresca(limit))
    grid = hvi.Mesh([[0, 0], [2, 0.5]], cells)
    block = hvi.Solid(grid, young=1e5, poisson=0, body_force=[0.2, -1], contact=[floor])
    with pytest.raises(hvi.ConvergenceError, match="translation along x"):
        block.solve()


def test_only_friction_may_have_un_beside_its_argument():
    with pytest.raises(hvi.InputError, match="one argument"):
        plate([Contact("bottom", normal=hvi.Law([], ["u + un"]))]).solve()
    with pytest.raises(hvi.InputError, match="un"):
        hvi.Diffusion(hvi.Mesh([0, 1], 2), boundary=[Boundary("left", law=hvi.laws.tresca("un"))]).solve()
