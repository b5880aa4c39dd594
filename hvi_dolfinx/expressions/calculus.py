"""Calculus on expressions: derivatives, and the structure that makes a time step cheap."""

import math
from collections.abc import Callable
from itertools import zip_longest
from typing import NamedTuple

from hvi_dolfinx.expressions.tree import CONDITIONS, Expression, apply, number

_MAX_TERMS = 32  # of a separated formula

type _Products = list[tuple[Expression, Expression]]  # Σ factor(t) · shape(x)
type _Series = list[Exponential]  # their sum

# The derivative of a function of one argument, from that argument and the function's own value.
_SLOPES: dict[str, Callable[[Expression, Expression], Expression]] = {
    "abs": lambda a, f: apply("sign", a),
    "sign": lambda a, f: number(0),
    "sqrt": lambda a, f: 0.5 / f,
    "exp": lambda a, f: f,
    "log": lambda a, f: 1 / a,
    "sin": lambda a, f: apply("cos", a),
    "cos": lambda a, f: -apply("sin", a),
    "tan": lambda a, f: 1 + f**2,
    "asin": lambda a, f: (1 - a**2) ** -0.5,
    "acos": lambda a, f: -((1 - a**2) ** -0.5),
    "atan": lambda a, f: 1 / (1 + a**2),
    "sinh": lambda a, f: apply("cosh", a),
    "cosh": lambda a, f: apply("sinh", a),
    "tanh": lambda a, f: 1 - f**2,
    "erf": lambda a, f: 2 / math.sqrt(math.pi) * apply("exp", -(a**2)),
}


def derivative(formula: Expression, name: str) -> Expression:
    """The partial derivative by the variable `name`, wherever the formula is differentiable.

    A condition counts as constant, so jumps are ignored. A Python function that could not be traced is
    differentiated by central differences.
    """

    def visit(node: Expression, derivatives: list[Expression]) -> Expression:
        if name not in node.variables or node.op in CONDITIONS:
            return number(0)
        if node.op == "variable":
            return number(1)
        if node.op == "call":
            terms = (_central_difference(node, i) * inner for i, inner in enumerate(derivatives))
            return sum(terms, number(0))
        if node.op == "where":
            return apply("where", node.args[0], derivatives[1], derivatives[2])
        if len(node.args) == 2:
            return _binary_derivative(node, *derivatives)
        outer = _SLOPES[node.op](node.args[0], node)
        if node.op == "sqrt":
            return _chain_rule(outer, derivatives[0])
        return outer * derivatives[0]

    return formula.fold(visit)


def _binary_derivative(node: Expression, da: Expression, db: Expression) -> Expression:
    """The derivative of op(a, b), from those of a and b."""
    a, b = node.args
    match node.op:
        case "*":
            return da * b + a * db
        case "/":
            return (da - node * db) / b
        case "**":
            return _chain_rule(b * a ** (b - 1), da) + _chain_rule(node * apply("log", a), db)
        case "atan2":
            return (b * da - a * db) / (a**2 + b**2)
        case "min":
            return apply("where", a < b, da, db)
        case "max":
            return apply("where", a > b, da, db)
        case _:  # a sum or a difference
            return apply(node.op, da, db)


def _chain_rule(outer: Expression, inner: Expression) -> Expression:
    """outer · inner with ∞ · 0 = 0, for an infinite outer slope as in sqrt(max(u, 0)) at u < 0."""
    return apply("where", inner, outer * inner, 0)


def _central_difference(call: Expression, i: int) -> Expression:
    """The difference quotient of a Python function in its argument number i."""
    argument = call.args[i]
    step = apply("where", argument, 1e-6 * abs(argument), 1e-9)

    def shifted(shift: Expression) -> Expression:
        args = list(call.args)
        args[i] = argument + shift
        return Expression("call", tuple(args), call.payload)

    return (shifted(step) - shifted(-step)) / (2 * step)


def may_jump(formula: Expression) -> bool:
    """Whether the formula may be discontinuous in u: whether u enters a condition, a sign or a call."""
    return formula.contains(lambda node: node.op in (*CONDITIONS, "sign", "call") and "u" in node.variables)


def separated(formula: Expression) -> _Products:
    """Separate the variables: write the formula as Σ factor(t) · shape(x).

    A shape that is free of t need be assembled only once in a run.

    Returns:
        The pairs (factor, shape). If the formula does not separate, the one pair (1, formula).
    """
    one = number(1)

    def visit(node: Expression, parts: list[_Products]) -> _Products:
        if "t" not in node.variables:
            return [(one, node)]
        if node.variables == {"t"}:
            return [(node, one)]
        terms = _combined_products(node, parts)
        return terms if 0 < len(terms) <= _MAX_TERMS else [(one, node)]

    terms = [(factor, shape) for factor, shape in formula.fold(visit) if not shape.equals(0)]
    if any("t" in shape.variables for _, shape in terms):
        return [(one, formula)]
    return terms


def _combined_products(node: Expression, parts: list[_Products]) -> _Products:
    """The separated form of a node from those of its arguments; empty if its operation allows none."""
    if node.op == "+":
        return parts[0] + parts[1]
    if node.op == "-":
        return parts[0] + [(-factor, shape) for factor, shape in parts[1]]
    if node.op == "*" or (node.op == "/" and len(parts[1]) == 1):
        return [
            (apply(node.op, left_factor, right_factor), apply(node.op, left_shape, right_shape))
            for left_factor, left_shape in parts[0]
            for right_factor, right_shape in parts[1]
        ]
    if node.op == "where" and "t" not in node.args[0].variables:
        condition = node.args[0]
        inside = [(factor, apply("where", condition, shape, 0)) for factor, shape in parts[1]]
        outside = [(factor, apply("where", condition, 0, shape)) for factor, shape in parts[2]]
        return inside + outside
    return []


class Exponential(NamedTuple):
    """amplitude · exp(rate · t). Both are free of t, but may depend on other variables."""

    amplitude: Expression
    rate: Expression


def exponentials(formula: Expression) -> _Series | None:
    """Recognise a Prony series, Σ amplitude · exp(rate · t), however it is written.

    Returns:
        Its terms, or None if the formula is no such sum. Checkpoints store a memory's terms in this order:
        the rates that are numbers, increasing, and then the others as they are written. An amplitude or a
        rate may be undefined where the formula is not, as for `0**t`.
    """
    series = formula.fold(_as_series)
    if series is None:
        return None
    return sorted(series, key=lambda term: term.rate.payload if term.rate.op == "number" else math.inf)


def _as_series(node: Expression, parts: list[_Series | None]) -> _Series | None:
    """The series of a node, from those of its arguments."""
    if "t" not in node.variables:
        return [Exponential(node, number(0))]
    if node.op == "exp":
        return _exponential(node.args[0])
    if node.op == "**" and "t" not in node.args[0].variables:
        return _exponential(node.args[1] * apply("log", node.args[0]))
    if len(parts) < 2:
        return None
    a, b = parts[-2:]
    if a is None or b is None:
        return None
    if node.op == "where" and "t" not in node.args[0].variables:
        return _either(node.args[0], a, b)
    if node.op == "+":
        return _collected(a + b)
    if node.op == "-":
        return _collected(a + [Exponential(-term.amplitude, term.rate) for term in b])
    if node.op == "*":
        return _product(a, b)
    if node.op == "/":
        return _product(a, _power(b, number(-1)))
    if node.op == "**" and "t" not in node.args[1].variables:
        return _power(a, node.args[1])
    return None


def _exponential(exponent: Expression) -> _Series | None:
    """exp(exponent) as a series of one term, if the exponent is affine in t."""
    if exponent.contains(lambda node: node.op in (*CONDITIONS, "sign", "call") and "t" in node.variables):
        return None
    rate = derivative(exponent, "t")
    if "t" in rate.variables:
        return None
    return [Exponential(apply("exp", exponent.substitute(t=0)), rate)]


def _either(condition: Expression, inside: _Series, outside: _Series) -> _Series:
    """where(condition, inside, outside), with as many terms as the longer of the two."""
    nothing = Exponential(number(0), number(0))
    return [
        Exponential(
            apply("where", condition, a.amplitude, b.amplitude), apply("where", condition, a.rate, b.rate)
        )
        for a, b in zip_longest(inside, outside, fillvalue=nothing)
    ]


def _collected(series: _Series) -> _Series:
    """The series with one term for each rate that is a number."""
    amplitudes: dict[float, Expression] = {}
    for amplitude, rate in series:
        if rate.op == "number":
            amplitudes[rate.payload] = amplitudes.get(rate.payload, number(0)) + amplitude
    collected = [Exponential(amplitude, number(rate)) for rate, amplitude in amplitudes.items()]
    return collected + [term for term in series if term.rate.op != "number"]


def _product(a: _Series | None, b: _Series | None) -> _Series | None:
    if a is None or b is None or len(a) * len(b) > _MAX_TERMS**2:
        return None
    return _collected([Exponential(p.amplitude * q.amplitude, p.rate + q.rate) for p in a for q in b])


def _power(series: _Series, exponent: Expression) -> _Series | None:
    """Any power of a single exponential, or a small whole power of a sum."""
    if len(series) == 1:
        return [Exponential(series[0].amplitude ** exponent, series[0].rate * exponent)]
    if exponent.op != "number" or exponent.payload not in range(1, 9):
        return None
    result: _Series | None = series
    for _ in range(int(exponent.payload) - 1):
        result = _product(result, series)
    return result
