"""Proven bounds on a formula and on its slope in u, over boxes of its variables.

The slope is enclosed by forward differentiation in interval arithmetic. It holds every difference quotient
within the box, so a kink contributes both its slopes, and a jump or a pole an infinite one.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import reduce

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
    """Bounds on a function f of u.

    Attributes:
        value: On f.
        slope: On its difference quotients.
        log_slope: On the logarithmic derivative f'/f, which keeps a slope such as that of 1/(1 + eᵘ) finite.
    """

    value: Interval
    slope: Interval
    log_slope: Interval = EVERYTHING


def enclose(formula: Expression, box: Box) -> Enclosure:
    """Bounds on the formula and on its slope in u that hold for all values in the box.

    Args:
        formula: Any formula. A Python function that could not be traced may have any value and slope.
        box: An interval for each variable; arrays of ends give many boxes at once. A variable that is
            missing may have any value.
    """
    has_branches = formula.contains(lambda node: node.op in CONDITIONS)

    def visit(node: Expression, args: list[Enclosure]) -> Enclosure:
        found = _of_operation(node, args, box, has_branches)
        if "u" not in node.variables:
            return Enclosure(found.value, ZERO, ZERO)
        return _tightened(found)

    with np.errstate(all="ignore"):
        return formula.fold(visit)


def _of_operation(node: Expression, args: list[Enclosure], box: Box, has_branches: bool) -> Enclosure:
    """The enclosure of a node, from those of its arguments."""
    match node.op:
        case "number":
            return Enclosure(Interval.point(node.payload), ZERO)
        case "variable":
            return Enclosure(box.get(node.payload, EVERYTHING), ONE)
        case "call":
            return Enclosure(EVERYTHING, EVERYTHING)
        case "+":
            return _sum(*args)
        case "-":
            a, b = args
            return _sum(a, Enclosure(-b.value, -b.slope, b.log_slope))
        case "*":
            return _product(node, *args)
        case "/":
            return _quotient(*args)
        case "**":
            return _power(node, args[0], args[1], has_branches)
        case "where":
            return _where(args[0], args[1], args[2], box.get("u", ZERO))
        case "min" | "max":
            return _min_or_max(node.op, *args)
        case "atan2":
            return _atan2(*args)
        case op if op in CONDITIONS:
            return _condition(op, args)
        case _:
            return _elementary(node, args[0], has_branches)


def _tightened(f: Enclosure) -> Enclosure:
    """Narrow the bounds on f' and on f'/f by each other."""
    # A quotient says nothing of the slope where the value may be exactly zero.
    regular = np.isfinite(f.log_slope.size)
    slope = choose(regular, f.slope.meet(f.value * f.log_slope), f.slope)
    quotient = choose(f.value.holds(0), EVERYTHING, slope / f.value)
    return Enclosure(f.value, slope, f.log_slope.meet(quotient))


def _unbounded_where(gap: np.ndarray, value: Interval, slope: Interval, log_slope: Interval) -> Enclosure:
    """An enclosure that claims nothing of the slope where the graph may have a gap or a pole."""
    return Enclosure(value, choose(gap, EVERYTHING, slope), choose(gap, EVERYTHING, log_slope))


def _sum(a: Enclosure, b: Enclosure) -> Enclosure:
    # Without cancellation, a sum's logarithmic derivative is a weighted mean of its terms'.
    both_positive = (a.value.low >= 0) & (b.value.low >= 0)
    both_negative = (a.value.high <= 0) & (b.value.high <= 0)
    log_slope = choose(both_positive | both_negative, a.log_slope.hull(b.log_slope), EVERYTHING)
    return Enclosure(a.value + b.value, a.slope + b.slope, log_slope)


def _product(node: Expression, a: Enclosure, b: Enclosure) -> Enclosure:
    first, second = node.args
    same_variable = first.op == second.op == "variable" and first.payload == second.payload
    is_square = first is second or same_variable
    value = a.value.power(2) if is_square else a.value * b.value
    slope = a.slope * b.value + a.value * b.slope
    return Enclosure(value, slope, a.log_slope + b.log_slope)


def _quotient(a: Enclosure, b: Enclosure) -> Enclosure:
    value = a.value / b.value
    slope = (a.slope - value * b.slope) / b.value
    slope = choose(b.value.holds(0), EVERYTHING, slope)
    return Enclosure(value, slope, a.log_slope - b.log_slope)


def _in_domain(
    argument: Expression, a: Interval, domain: tuple[float, float], has_branches: bool
) -> tuple[Interval, np.ndarray]:
    """The argument's part in a function's domain, and where leaving out the rest could hide a jump.

    An argument that is affine in u cuts off one end of the formula's range. Any other may leave a gap,
    across which the formula can drop.
    """
    affine = not has_branches and "u" not in derivative(argument, "u").variables
    leaves_domain = (a.low < domain[0]) | (a.high > domain[1])
    return a.within(*domain), leaves_domain & (not affine)


def _power(node: Expression, a: Enclosure, b: Enclosure, has_branches: bool) -> Enclosure:
    """a^b. Only a constant, whole exponent allows a negative base."""
    base_node, exponent_node = node.args
    if exponent_node.op == "number":
        exponent = exponent_node.payload
        base = a.value
        gap = np.array(False)
        if exponent % 1:
            base, gap = _in_domain(base_node, base, (0, np.inf), has_branches)
        pole = base.holds(0) & (exponent < 0)
        slope = b.value * base.power(exponent - 1) * a.slope
        return _unbounded_where(gap | pole, base.power(exponent), slope, b.value * a.log_slope)

    exp = ELEMENTARY["exp"]
    base, gap = _in_domain(base_node, a.value, (0, np.inf), has_branches=True)
    log_base = ELEMENTARY["log"](base)
    value = choose(gap, EVERYTHING, exp(b.value * log_base))
    through_exponent = value * b.slope * log_base
    through_base = b.value * exp((b.value - ONE) * log_base) * a.slope
    log_slope = b.slope * log_base + b.value * a.log_slope
    return _unbounded_where(gap, value, through_exponent + through_base, log_slope)


def _truth(a: Enclosure) -> tuple[np.ndarray, np.ndarray]:
    """Where a value taken as a condition certainly holds, and where it certainly fails."""
    holds = (a.value.low > 0) | (a.value.high < 0)
    fails = a.value.size == 0
    return holds, fails


def _compared(op: str, a: Interval, b: Interval) -> tuple[np.ndarray, np.ndarray]:
    """Where `a op b` certainly holds, and where it certainly fails, for >, >=, == and !=."""
    above = a.low > b.high
    below = a.high < b.low
    if op == ">":
        return above, a.high <= b.low
    if op == ">=":
        return a.low >= b.high, below
    equal = (a.low == b.high) & (a.high == b.low)
    if op == "==":
        return equal, above | below
    return above | below, equal


def _connected(op: str, args: list[Enclosure]) -> tuple[np.ndarray, np.ndarray]:
    """The same for not, and, or."""
    a_holds, a_fails = _truth(args[0])
    if op == "not":
        return a_fails, a_holds
    b_holds, b_fails = _truth(args[1])
    if op == "and":
        return a_holds & b_holds, a_fails | b_fails
    return a_holds | b_holds, a_fails & b_fails


def _condition(op: str, args: list[Enclosure]) -> Enclosure:
    """A condition is a step between 0 and 1. An inequality steps the way its two sides move apart."""
    if op in ("<", "<="):
        return _condition(op.replace("<", ">"), args[::-1])
    if op in COMPARISONS:
        holds, fails = _compared(op, args[0].value, args[1].value)
    else:
        holds, fails = _connected(op, args)
    slope = _RISING * (args[0].slope - args[1].slope) if op in (">", ">=") else EVERYTHING
    constant = reduce(np.logical_and, (each.slope.size == 0 for each in args))
    value = Interval(holds * 1.0, 1.0 - fails)
    return Enclosure(value, choose(holds | fails | constant, ZERO, slope))


def _where(condition: Enclosure, a: Enclosure, b: Enclosure, u: Interval) -> Enclosure:
    """`a` where the condition holds and `b` elsewhere. Where it may switch, the jump adds to the slope."""
    holds, fails = _truth(condition)

    def by_case(if_true: Interval, if_false: Interval, if_undecided: Interval) -> Interval:
        return choose(holds, if_true, choose(fails, if_false, if_undecided))

    jump = a.value - b.value
    # Branches that meet to within rounding are continuous, as at a law's breaks.
    magnitude = a.value.size + b.value.size + (a.slope.size + b.slope.size) * u.size
    rounding = 1e-14 * magnitude + 1e-300
    continuous = (jump.size <= rounding) & np.isfinite(rounding)
    switching = choose(condition.value.low >= 0, condition.slope, condition.slope * EVERYTHING)
    slope_of_jump = choose(continuous, ZERO, _RISING * switching * jump)
    either_slope = a.slope.hull(b.slope) + slope_of_jump
    switches_to_undefined = np.isnan(jump.size) & (switching.size > 0)
    either_slope = choose(switches_to_undefined, EVERYTHING, either_slope)
    value = by_case(a.value, b.value, a.value.hull(b.value))
    return Enclosure(value, by_case(a.slope, b.slope, either_slope))


def _min_or_max(op: str, a: Enclosure, b: Enclosure) -> Enclosure:
    pick = np.minimum if op == "min" else np.maximum
    value = Interval(pick(a.value.low, b.value.low), pick(a.value.high, b.value.high))
    if_a_is_less = a.slope if op == "min" else b.slope
    if_a_is_greater = b.slope if op == "min" else a.slope
    slope = choose(a.value.low > b.value.high, if_a_is_greater, a.slope.hull(b.slope))
    slope = choose(a.value.high < b.value.low, if_a_is_less, slope)
    return Enclosure(value, slope)


def _atan2(a: Enclosure, b: Enclosure) -> Enclosure:
    slope = (b.value * a.slope - a.value * b.slope) / (a.value.power(2) + b.value.power(2))
    on_branch_cut = a.value.holds(0) & (b.value.low <= 0)
    in_right_half_plane = ELEMENTARY["atan"](a.value / b.value)
    value = choose(b.value.low > 0, in_right_half_plane, Interval(-3.1416, 3.1416))
    return Enclosure(value, choose(on_branch_cut, EVERYTHING, slope))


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


def _elementary(node: Expression, a: Enclosure, has_branches: bool) -> Enclosure:
    """A function of one argument, by the chain rule."""
    argument = a.value
    gap = np.array(False)
    if node.op in DOMAINS:
        argument, gap = _in_domain(node.args[0], argument, DOMAINS[node.op], has_branches)
    value = ELEMENTARY[node.op](argument)
    slope = _SLOPES[node.op](argument, value) * a.slope
    log_slope = EVERYTHING
    match node.op:
        case "log":
            slope = slope.meet(a.log_slope)
        case "exp":
            log_slope = a.slope
        case "abs":
            log_slope = a.log_slope
        case "sqrt":
            log_slope = Interval.point(0.5) * a.log_slope
        case "cosh":
            log_slope = ELEMENTARY["tanh"](argument) * a.slope
    return _unbounded_where(gap, value, slope, log_slope)
