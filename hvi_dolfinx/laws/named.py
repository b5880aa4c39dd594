"""Named laws. For a wall the value is the flux that leaves. A parameter may depend on x and t."""

from typing import Any

from hvi_dolfinx.errors import InputError
from hvi_dolfinx.expressions import Expression, Value, apply, expression, variable
from hvi_dolfinx.laws.law import Law

_U, _BETA = variable("u"), variable("beta")


def _values(*values: Any) -> list[Expression]:
    return [expression(value) for value in values]


def one_way_wall(conductance: Value, *, at: Value = 0) -> Law:
    """Lets flux out in proportion to the excess of u over `at`, and nothing in."""
    k, level = _values(conductance, at)
    return Law([level], [0, k * (_U - level)])


def thick_wall(conductance: Value, *, low: Value, high: Value) -> Law:
    """Passes nothing in the dead band from `low` to `high`, and conducts beyond it both ways."""
    k, a, b = _values(conductance, low, high)
    return Law([a, b], [k * (_U - a), 0, k * (_U - b)])


def threshold_flux(flux: Value, *, at: Value = 0, below: Value = 0) -> Law:
    """Switches from `below` to `flux` as u passes `at`, and holds u there while a flux between them can."""
    return Law([at], _values(below, flux))


def exponential_threshold(rate: Value, offset: Value, *, at: Value = 0) -> Law:
    """Nothing below `at`; above it a·exp(-a(u - at)) + b, with a the `rate` and b the `offset`."""
    a, b, level = _values(rate, offset, at)
    return Law([level], [0, a * apply("exp", -a * (_U - level)) + b])


def falling_wall(slope: Value, *, low: Value, high: Value) -> Law:
    """Falls from zero as -slope·(u - low), jumps back to zero at `high`, and is zero elsewhere."""
    k, a, b = _values(slope, low, high)
    return Law([a, b], [0, -k * (_U - a), 0])


def sawtooth(height: Value, width: Value, *, teeth: int = 3, decay: float = 1.0) -> Law:
    """From u = 0, teeth that rise from zero and drop back, each `decay` times the last; zero elsewhere."""
    if teeth < 1:
        raise InputError(f"a sawtooth has at least one tooth, not {teeth}", "teeth")
    top, step = _values(height, width)
    rises = [top * decay**k * (_U / step - k) for k in range(teeth)]
    return Law([k * step for k in range(teeth + 1)], [0, *rises, 0])


def normal_compliance(stiffness: Value, *, exponent: Value = 1) -> Law:
    """A soft layer: no tension, and the pressure stiffness · un^exponent."""
    k, power = _values(stiffness, exponent)
    return Law([0], [0, k * _U**power])


def normal_glue(stiffness: Value, reach: Value, *, compliance: Value = 0) -> Law:
    """Glue that pulls with stiffness · β² · |un| up to the opening `reach`, and no harder beyond it.

    In compression it is a soft layer with the stiffness `compliance`.
    """
    k, limit, layer = _values(stiffness, reach, compliance)
    return Law([-limit, 0], [-k * _BETA**2 * limit, k * _BETA**2 * _U, layer * _U])


def tangential_glue(stiffness: Value, reach: Value) -> Law:
    """Glue that resists slip with stiffness · β² · ut up to the slip `reach`, and no harder beyond it."""
    k, limit = _values(stiffness, reach)
    return Law([limit], [k * _BETA**2 * _U, k * _BETA**2 * limit])


def cohesive_zone(strength: Value, peak: Value, failure: Value, *, compliance: Value = 0) -> Law:
    """A bilinear bond: the tension rises to `strength` at the opening `peak`, and is gone at `failure`."""
    top, a, b, layer = _values(strength, peak, failure, compliance)
    return Law([-b, -a, 0], [0, -top * (_U + b) / (b - a), top * _U / a, layer * _U])


def _friction(stress: Expression) -> Law:
    """The law with this tangential stress for the size of a slip."""
    law = Law([], [stress])
    law._of_size = True
    return law


def tresca(limit: Value) -> Law:
    """Sticks until the tangential stress reaches `limit`, then slips under that stress."""
    return _friction(*_values(limit))


def coulomb(coefficient: Value) -> Law:
    """Tresca's law with the limit coefficient · pressure."""
    return _friction(expression(coefficient) * variable("pressure"))


def power_friction(factor: Value, exponent: Value) -> Law:
    """The tangential stress factor · ut^exponent."""
    k, power = _values(factor, exponent)
    return _friction(k * _U**power)


def slip_weakening(static: Value, dynamic: Value, length: Value) -> Law:
    """Friction that falls from `static` towards `dynamic` as exp(-ut / length)."""
    top, rest, scale = _values(static, dynamic, length)
    return _friction(rest + (top - rest) * apply("exp", -_U / scale))
