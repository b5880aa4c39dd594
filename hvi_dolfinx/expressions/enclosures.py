"""Proven bounds on a formula and on its slope in u, over boxes of its variables.

The slope is enclosed by forward differentiation in interval arithmetic. It holds every difference quotient
within the box, so a kink contributes both its slopes, and a jump or a pole an infinite one.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from hvi_dolfinx.expressions.calculus import derivative
from hvi_dolfinx.expressions.intervals import (
    DOMAINS,
    ELEMENTARY,
    EVERYTHING,
    ONE,
    ZERO,
    Interval,
    choose,
    has_pole,
)
from hvi_dolfinx.expressions.tree import COMPARISONS, CONDITIONS, Expression

type Box = Mapping[str, Interval]

_RISING = Interval(0.0, np.inf)  # the slopes of a unit step


@dataclass(frozen=True)
class Enclosure:
    """Bounds on f, on f', and on f'/f. The last keeps the slope of a quotient such as 1/(1 + eᵘ) finite."""

    value: Interval
    slope: Interval
    growth: Interval


def enclose(formula: Expression, box: Box) -> Enclosure:
    """The formula over the boxes. A variable that they lack, and an untraced function, may be anything."""
    branching = formula.fold(lambda node, inner: any(inner) or node.op in CONDITIONS)

    def visit(node: Expression, args: list[Enclosure]) -> Enclosure:
        growth = EVERYTHING
        if node.op == "number":
            value, slope = Interval.point(node.payload), ZERO
        elif node.op == "variable":
            value, slope = box.get(node.payload, EVERYTHING), ONE
        elif node.op in ("+", "-", "*", "/"):
            value, slope, growth = _arithmetic(node, *args)
        elif node.op == "**":
            value, slope, growth = _power(node, args[0], args[1], branching)
        elif node.op in CONDITIONS:
            value, slope = _condition(node.op, args)
        elif node.op == "where":
            value, slope = _where(args[0], args[1], args[2], box.get("u", ZERO))
        elif node.op in ("min", "max"):
            value, slope = _extreme(node.op, *args)
        elif node.op == "atan2":
            value, slope = _angle(*args)
        elif node.op == "call":
            value, slope = EVERYTHING, EVERYTHING
        else:
            value, slope, growth = _elementary(node, args[0], branching)
        if "u" not in node.variables:
            return Enclosure(value, ZERO, ZERO)
        # A quotient says nothing of the slope where the value may be exactly zero.
        regular = np.isfinite(growth.size)
        slope = choose(regular, slope.meet(value * growth), slope)
        return Enclosure(value, slope, growth.meet(choose(value.holds(0), EVERYTHING, slope / value)))

    with np.errstate(all="ignore"):
        return formula.fold(visit)


def _arithmetic(node: Expression, a: Enclosure, b: Enclosure) -> tuple[Interval, Interval, Interval]:
    if node.op == "*":
        first, second = node.args
        square = first is second or (first.op == second.op == "variable" and first.payload == second.payload)
        value = a.value.power(2) if square else a.value * b.value
        return value, a.slope * b.value + a.value * b.slope, a.growth + b.growth
    if node.op == "/":
        value = a.value / b.value
        slope = (a.slope - value * b.slope) / b.value
        return value, choose(b.value.holds(0), EVERYTHING, slope), a.growth - b.growth
    if node.op == "-":
        b = Enclosure(-b.value, -b.slope, b.growth)
    # Without cancellation, a sum grows at a weighted mean of its terms' rates.
    alike = ((a.value.low >= 0) & (b.value.low >= 0)) | ((a.value.high <= 0) & (b.value.high <= 0))
    return a.value + b.value, a.slope + b.slope, choose(alike, a.growth.hull(b.growth), EVERYTHING)


def _in_domain(
    argument: Expression, a: Interval, domain: tuple[float, float], branching: bool
) -> tuple[Interval, np.ndarray]:
    """The argument's part in a function's domain, and where leaving out the rest could hide a jump.

    An argument that is a straight line in u cuts off one end of the formula's range. Any other may leave a
    gap, across which the formula can drop.
    """
    straight = not branching and "u" not in derivative(argument, "u").variables
    leaves = (a.low < domain[0]) | (a.high > domain[1])
    return a.within(*domain), leaves & (not straight)


def _power(
    node: Expression, a: Enclosure, b: Enclosure, branching: bool
) -> tuple[Interval, Interval, Interval]:
    base, gap = a.value, np.array(False)
    constant = node.args[1].op == "number"
    if not constant or node.args[1].payload % 1:
        base, gap = _in_domain(node.args[0], base, (0, np.inf), branching or not constant)
    if constant:
        exponent = node.args[1].payload
        value = base.power(exponent)
        slope = b.value * base.power(exponent - 1) * a.slope
        gap = gap | (base.holds(0) & (exponent < 0))
        growth = b.value * a.growth
    else:
        logarithm = ELEMENTARY["log"](base)
        value = choose(gap, EVERYTHING, ELEMENTARY["exp"](b.value * logarithm))
        growth = b.slope * logarithm + b.value * a.growth
        slope = (
            value * b.slope * logarithm + b.value * ELEMENTARY["exp"]((b.value - ONE) * logarithm) * a.slope
        )
    return value, choose(gap, EVERYTHING, slope), choose(gap, EVERYTHING, growth)


def _truth(a: Enclosure) -> tuple[np.ndarray, np.ndarray]:
    """Where a condition certainly holds, and where it certainly fails."""
    return (a.value.low > 0) | (a.value.high < 0), a.value.size == 0


def _condition(op: str, args: list[Enclosure]) -> tuple[Interval, Interval]:
    slope = EVERYTHING
    if op in COMPARISONS:
        a, b = args[::-1] if op in ("<", "<=") else args
        above, below = a.value.low > b.value.high, a.value.high < b.value.low
        if op in ("==", "!="):
            same = (a.value.low == b.value.high) & (a.value.high == b.value.low)
            holds, fails = (same, above | below) if op == "==" else (above | below, same)
        else:
            strict = op in ("<", ">")
            holds = above if strict else a.value.low >= b.value.high
            fails = a.value.high <= b.value.low if strict else below
            slope = _RISING * (a.slope - b.slope)
    elif op == "not":
        fails, holds = _truth(args[0])
    else:
        (a_holds, a_fails), (b_holds, b_fails) = map(_truth, args)
        holds = a_holds & b_holds if op == "and" else a_holds | b_holds
        fails = a_fails | b_fails if op == "and" else a_fails & b_fails
    steady = np.all(np.broadcast_arrays(*(each.slope.size == 0 for each in args)), axis=0)
    return Interval(holds * 1.0, 1.0 - fails), choose(holds | fails | steady, ZERO, slope)


def _where(condition: Enclosure, a: Enclosure, b: Enclosure, u: Interval) -> tuple[Interval, Interval]:
    holds, fails = _truth(condition)
    jump = a.value - b.value
    # Branches that meet to within rounding are continuous, as at a law's breaks.
    rounding = 1e-14 * (a.value.size + b.value.size + (a.slope.size + b.slope.size) * u.size) + 1e-300
    continuous = (jump.size <= rounding) & np.isfinite(rounding)
    switching = choose(condition.value.low >= 0, condition.slope, condition.slope * EVERYTHING)
    either = a.slope.hull(b.slope) + choose(continuous, ZERO, _RISING * switching * jump)
    either = choose(np.isnan(jump.size) & (switching.size > 0), EVERYTHING, either)
    value = choose(holds, a.value, choose(fails, b.value, a.value.hull(b.value)))
    return value, choose(holds, a.slope, choose(fails, b.slope, either))


def _extreme(op: str, a: Enclosure, b: Enclosure) -> tuple[Interval, Interval]:
    pick = np.minimum if op == "min" else np.maximum
    value = Interval(pick(a.value.low, b.value.low), pick(a.value.high, b.value.high))
    lesser, greater = (a.slope, b.slope) if op == "min" else (b.slope, a.slope)
    either = choose(a.value.low > b.value.high, greater, a.slope.hull(b.slope))
    return value, choose(a.value.high < b.value.low, lesser, either)


def _angle(a: Enclosure, b: Enclosure) -> tuple[Interval, Interval]:
    slope = (b.value * a.slope - a.value * b.slope) / (a.value.power(2) + b.value.power(2))
    on_cut = a.value.holds(0) & (b.value.low <= 0)
    value = choose(b.value.low > 0, ELEMENTARY["atan"](a.value / b.value), Interval(-3.1416, 3.1416))
    return value, choose(on_cut, EVERYTHING, slope)


# The slope of a function of one argument, from that argument and the function's own value.
_SLOPES: dict[str, Callable[[Interval, Interval], Interval]] = {
    "abs": lambda a, f: choose(a.low >= 0, ONE, choose(a.high <= 0, -ONE, Interval(-1.0, 1.0))),
    "sign": lambda a, f: choose(a.holds(0), _RISING, ZERO),
    "sqrt": lambda a, f: Interval.point(0.5) / f,
    "exp": lambda a, f: f,
    "log": lambda a, f: a.reciprocal(),
    "sin": lambda a, f: ELEMENTARY["cos"](a),
    "cos": lambda a, f: -ELEMENTARY["sin"](a),
    "tan": lambda a, f: choose(has_pole(a), EVERYTHING, ONE + f.power(2)),
    "asin": lambda a, f: (ONE - a.power(2)).within(0, 2).power(-0.5),
    "acos": lambda a, f: -(ONE - a.power(2)).within(0, 2).power(-0.5),
    "atan": lambda a, f: (ONE + a.power(2)).reciprocal(),
    "sinh": lambda a, f: ELEMENTARY["cosh"](a),
    "cosh": lambda a, f: ELEMENTARY["sinh"](a),
    "tanh": lambda a, f: ELEMENTARY["cosh"](a).power(-2),
    "erf": lambda a, f: Interval.point(2 / np.sqrt(np.pi)) * ELEMENTARY["exp"](-a.power(2)),
}


def _elementary(node: Expression, a: Enclosure, branching: bool) -> tuple[Interval, Interval, Interval]:
    argument, gap = a.value, np.array(False)
    if node.op in DOMAINS:
        argument, gap = _in_domain(node.args[0], argument, DOMAINS[node.op], branching)
    value = ELEMENTARY[node.op](argument)
    slope = _SLOPES[node.op](argument, value) * a.slope
    if node.op == "log":
        slope = slope.meet(a.growth)
    growth = {
        "exp": a.slope,
        "abs": a.growth,
        "sqrt": Interval.point(0.5) * a.growth,
        "cosh": ELEMENTARY["tanh"](argument) * a.slope,
    }.get(node.op, EVERYTHING)
    return value, choose(gap, EVERYTHING, slope), choose(gap, EVERYTHING, growth)
